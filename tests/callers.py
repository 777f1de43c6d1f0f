"""The command lines that pipelines give Percolator, and the shape of what a program makes of them.

`fixtures/percolator-3.08.json` has the shapes that the real program gives. The benchmark `callers` runs both
programs side by side, and says if that file no longer holds. `python tests/callers.py PERCOLATOR` prints it afresh.
"""

import gzip
import hashlib
import json
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean

from lxml import etree

RECORDED = Path(__file__).parent / "fixtures" / "percolator-3.08.json"
TOLERANCE = 0.04

_COUNTS = ("accepted", "about")
_BASE, _YEAST = "../cases/control_base.pin.gz", "pin/yeast_entrapment.pin"
_FRAGGER, _FASTA = "pin/msfragger_trailing_tabs.pin", "fasta/human_target_decoy.fasta.gz"
_FRAGPIPE = (
    "--only-psms --no-terminate --post-processing-tdc --num-threads 2 --results-psms target.tsv "
    "--decoy-results-psms decoy.tsv --protein-decoy-pattern rev_"
)
_MS2RESCORE = (
    "--results-psms psms.tsv --decoy-results-psms decoy.psms.tsv --results-peptides peptides.tsv "
    "--decoy-results-peptides decoy.peptides.tsv --results-proteins proteins.tsv --decoy-results-proteins "
    "decoy.proteins.tsv --weights model.weights --verbose 1 --num-threads 2 --post-processing-tdc"
)
_OPENMS = "-m target.tsv -M decoy.tsv -Y"
_OKTOBERFEST = (
    "--weights model.weights --num-threads 3 --subset-max-train 500000 --post-processing-tdc --testFDR 0.01 "
    "--trainFDR 0.01 --results-psms psms.tsv --results-peptides peptides.tsv"
)
_ENCYCLOPEDIA = (
    "--results-peptides peptides.tsv --weights model.weights --decoy-results-peptides decoy.tsv -y --no-terminate "
    "-N 500000 --testFDR 0.01 --trainFDR 0.0"
)
_LOG_LINES = {
    "version": r"(?m)^Percolator version (.+),",
    "pi0": r"(?m)^Selecting pi_0=[\d.e-]+$",
    "final count": r"(?m)final list yields \d+ target (PSMs|peptides) with q<0.01\.$|^Final list yields \d+ target",
}


@dataclass(frozen=True)
class Case:
    source: str | None  # becomes in.pin
    commands: list[str]  # run one after the other in one folder
    fasta: str | None = None  # becomes db.fasta
    renamed: dict[str, str] = field(default_factory=dict)  # columns
    seeds: int = 1  # a small input's counts differ by several percent between seeds, so their means are compared


CASES = {
    "FragPipe": Case(_FRAGGER, [f"{_FRAGPIPE} --weights model.weights in.pin"], seeds=5),
    "FragPipe, second pass": Case(
        _BASE,
        [
            f"{_FRAGPIPE} --weights model.weights in.pin",
            f"{_FRAGPIPE} --init-weights model.weights --static --override in.pin",
        ],
    ),
    "FragPipe, no PSMs": Case("../cases/header_only.pin", [f"{_FRAGPIPE} in.pin"]),
    "FragPipe, no decoys": Case("../cases/five_targets.pin", [f"{_FRAGPIPE} --weights model.weights in.pin"]),
    "MS2Rescore": Case(_BASE, [f"{_MS2RESCORE} in.pin"]),
    "MS2Rescore, FASTA": Case(_BASE, [f"{_MS2RESCORE} --picked-protein db.fasta in.pin"], _FASTA),
    "OpenMS, version": Case(None, ["-h"]),
    "OpenMS, PSMs": Case(_BASE, [f"-U {_OPENMS} --num-threads 3 in.pin"]),
    "OpenMS, peptides": Case(_BASE, ["-r target.tsv -B decoy.tsv -Y --train-best-positive -S 4711 in.pin"]),
    "OpenMS, proteins": Case(
        _BASE, [f"-U {_OPENMS} -l proteins.tsv -L decoy.proteins.tsv -f auto -z trypsin -P decoy_ in.pin"]
    ),
    "Oktoberfest, a feature RT": Case(
        "../cases/feature_named_rt.pin.gz",
        [f"{_OKTOBERFEST} in.pin"],
        seeds=5,
    ),
    "Oktoberfest, ; between proteins": Case(
        "../cases/semicolon_proteins.pin.gz", ["-Y -m psms.tsv -M decoy.tsv -r peptides.tsv in.pin"], seeds=5
    ),
    "msstitch": Case(_BASE, ["-j in.pin -X out.xml -N 500000 --decoy-xml-output -Y"]),
    "EncyclopeDIA": Case(
        _BASE,
        [
            f"{_ENCYCLOPEDIA} in.pin",
            f"{_ENCYCLOPEDIA.replace('model', 'next')} --init-weights model.weights --maxiter 0 in.pin",
        ],
        renamed={"SpecId": "id", "Peptide": "sequence"},
    ),
    "any, -U with -r": Case(_BASE, ["-U -r target.tsv -B decoy.tsv --irls-pep -S=2 in.pin"]),
    "any, separate searches": Case(_YEAST, ["-U -M decoy.tsv in.pin"], seeds=5),
    "any, optional columns and files": Case(
        _FRAGGER, ["-RT -m psms.tsv -J again.pin -f auto --spectral-counting-fdr 0.01 -l proteins.tsv in.pin"], seeds=10
    ),
    "any, no decoys and no --no-terminate": Case("../cases/five_targets.pin", ["-U in.pin"]),
}


def by_program(*program):
    """A way to run a command line in a folder."""
    return lambda arguments, folder: subprocess.run([*program, *arguments], cwd=folder, capture_output=True, text=True)


def shape_of(case, run, folder, data):
    """Run a case in an empty folder. `data` gives the path of a file of the public data."""
    for name, source in (("in.pin", case.source), ("db.fasta", case.fasta)):
        if source:
            content = data(source).read_bytes()
            header, rest = (gzip.decompress(content) if source.endswith(".gz") else content).split(b"\n", 1)
            names = [case.renamed.get(column, column) for column in header.decode().split("\t")]
            (folder / name).write_bytes("\t".join(names).encode() + b"\n" + rest)
    for command in case.commands:
        done = run(command.split(), folder)
    if done.returncode:
        return {"succeeds": False}
    shape = {"succeeds": True, "log": [name for name, line in _LOG_LINES.items() if re.search(line, done.stderr)]}
    if case.source is None:
        return shape
    given = [line.rstrip().split("\t") for line in (folder / "in.pin").read_text().splitlines()]
    written = {path.name: path.read_text() for path in folder.iterdir() if path.name not in ("in.pin", "db.fasta")}
    written |= {"standard output": done.stdout} if done.stdout else {}
    return shape | {"files": {name: _file_shape(name, text, given) for name, text in sorted(written.items())}}


def _file_shape(name, text, given):
    """What must be equal, and under "accepted" and "about" the counts that must be near."""
    if name.endswith(".xml"):
        root = etree.fromstring(text.encode())
        paths = {f"{etree.QName(e.getparent()).localname}/{etree.QName(e).localname}" for e in root.iterdescendants()}
        counts = {kind: int(root.findtext(f".//{{*}}{kind}s_qlevel")) for kind in ("psm", "peptide")}
        attributes = {etree.QName(key).localname for element in root.iter() for key in element.attrib}
        return {
            "namespaces": sorted(filter(None, root.nsmap)),
            "elements": sorted(paths),
            "attributes": sorted(attributes),
            "rows": len(root.findall(".//{*}psm")),
            "accepted": counts["psm"],
            "about": counts["peptide"],
        }
    header, *rows = [line.split("\t") for line in text.splitlines() if not line.startswith("#")]
    shape = {"columns": header}
    if name.endswith(".weights"):
        return shape | {"comments": text.count("#"), "widths": [len(row) for row in rows]}
    if "q-value" not in header:
        return shape | {"rows": len(rows)}
    is_decoy = "decoy" in name
    shape |= {} if is_decoy else {"accepted": sum(float(row[header.index("q-value")]) <= 0.01 for row in rows)}
    if header[0] == "ProteinId":
        return shape | {"about": len(rows), "widths": sorted({len(row) for row in rows})}
    at, own = header.index("peptide"), [column.lower() for column in given[0]].index("proteins") - 1
    spelled = {(row[0], *row[own:]) for row in given[1:]}
    ends = -1 if header[-1] == "rt" else None
    shape["spelled as given"] = all((row[0], *row[at:ends]) in spelled for row in rows)
    # Which match of a spectrum wins, or stands for a peptide, depends on the scores; which peptides there are does not.
    peptides = sorted(row[at][2:-2] for row in rows)
    return shape | {"rows": len(rows), "peptides": hashlib.sha256(" ".join(peptides).encode()).hexdigest()[:12]}


def differences(ours, theirs, place="", tolerance=TOLERANCE):
    """Each as a line of text."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and ours.keys() == theirs.keys():
        return [line for key in ours for line in differences(ours[key], theirs[key], f"{place}/{key}", tolerance)]
    is_near = place.rpartition("/")[2] in _COUNTS and abs(ours - theirs) <= tolerance * theirs
    return [] if is_near or ours == theirs else [f"{place}: {ours} here, {theirs} from Percolator"]


def count_pairs(ours, theirs):
    for name, file in ours.get("files", {}).items():
        other = theirs.get("files", {}).get(name, {})
        yield from ((file[key], other[key]) for key in _COUNTS if key in file and key in other)


def shapes(program, data):
    """Of every case, with the counts averaged over its seeds."""
    found = {}
    for name, case in CASES.items():
        seeded = []
        for seed in range(1, case.seeds + 1):
            with tempfile.TemporaryDirectory() as folder:
                seeded.append(shape_of(case, by_program(*program, "-S", str(seed)), Path(folder), data))
        for file, shape in seeded[0].get("files", {}).items():
            shape |= {key: mean(own["files"][file][key] for own in seeded) for key in _COUNTS if key in shape}
        found[name] = seeded[0]
    return found


if __name__ == "__main__":
    from support import data

    real = shapes([sys.argv[1], "--no-analytics"], data)
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(shape)}" for name, shape in real.items()) + "\n}")
