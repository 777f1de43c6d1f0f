"""The stand-in beside Percolator 3.08: under pipelines' command lines, and under the pipelines themselves."""

from __future__ import annotations

import gzip
import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from harness import Bench
from lxml import etree

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import callers

STAND_IN = Path(sys.executable).with_name("percogrid-percolator")
OUTSIDE = Path(__file__).parent / "outside"
_PIN = "../cases/control_base.pin.gz"
_FASTA = "fasta/human_target_decoy.fasta.gz"

Counts = dict[str, int]


def command_lines(bench: Bench) -> None:
    """Status, files, columns and counts under each pipeline's command line"""
    real = bench.program("percolator")
    if not real:
        return
    ours = callers.shapes([STAND_IN], bench.data.joinpath)
    theirs = callers.shapes([real, "--no-analytics"], bench.data.joinpath)
    for name in callers.CASES:
        found = callers.differences(ours[name], theirs[name])
        for line in found:
            print(f"    {line}")
        pairs = callers.count_pairs(ours[name], theirs[name])
        gaps = [abs(count / reference - 1) for count, reference in pairs if reference]
        bench.report(f"{name}: differences (counts within {max(gaps, default=0):.1%})", len(found), most=0)
    stale = callers.differences(json.loads(callers.RECORDED.read_text()), theirs)
    bench.report("differences between the shapes that the tests hold and this Percolator's", len(stale), most=0)


def same_weights(bench: Bench) -> None:
    """q-values, PEPs and picked proteins when both programs apply one file of weights, written by either"""
    real = bench.program("percolator")
    if not real:
        return
    pin = _unpacked(bench, _PIN)
    fasta = _unpacked(bench, _FASTA)
    weights = bench.work / "model.weights"
    for writer, path, flags in (
        ("Percolator", real, ["-Y", "-f", fasta, "-g", "-c"]),
        ("percogrid", None, ["-y", "-f", "auto"]),
    ):
        _Call(bench.fresh("client"), path, 1)("percolator", "-w", weights, pin)
        tables = []
        for program in (None, real):
            call = _Call(bench.fresh("client"), program, 1)
            call("percolator", "--static", "-W", weights, *flags, "-m", "PSMs", "-r", "peptides", "-l", "proteins", pin)
            tables.append({name: _confidence(call.folder / name) for name in ("PSMs", "peptides", "proteins")})
        our_tables, their_tables = tables
        for name, ours in our_tables.items():
            theirs = their_tables[name]
            what = f"{writer}'s weights, {flags[0]}, {name}"
            shared = ours.keys() & theirs.keys()
            bench.report(f"{what}: share that only one lists", 1 - len(shared) / len(ours | theirs), most=0.001)
            q, pep = np.abs(np.array([ours[key] for key in shared]) - [theirs[key] for key in shared]).mean(axis=0)
            bench.report(f"{what}: mean gap in q-value", q, most=0.005)
            bench.report(f"{what}: mean gap in PEP", pep, most=0.02)


def _confidence(path: Path) -> dict[str, tuple[float, float]]:
    """The q-value and the PEP of each row of a table, by its id."""
    rows = [line.split("\t") for line in path.read_text().splitlines()[1:]]
    return {row[0]: (float(row[2]), float(row[3])) for row in rows}


def clients(bench: Bench) -> None:
    """OpenMS, MS2Rescore and msstitch, each calling the stand-in and Percolator through a link named percolator"""
    pin = _unpacked(bench, _PIN)
    fasta = _unpacked(bench, _FASTA)
    idxml = _unpacked(bench, "../cases/msfragger.idXML.gz")
    adapter = bench.program("percolator-adapter")
    if adapter:
        for level in ("PSM", "peptide", "protein"):
            client = partial(_openms, adapter=adapter, idxml=idxml, level=level)
            _compare(bench, f"OpenMS, {level} level", client, seeds=20 if level == "protein" else 5)
    python = bench.program("ms2rescore-python")
    if python:
        for name, files in (("without", [pin]), ("with", [pin, fasta])):
            _compare(bench, f"MS2Rescore, {name} a FASTA", partial(_ms2rescore, python=python, files=files))
    msstitch = bench.program("msstitch")
    if msstitch:
        _compare(bench, "msstitch splitperco", partial(_msstitch, msstitch=msstitch, pin=pin))


def _unpacked(bench: Bench, name: str) -> Path:
    path = bench.work / Path(name).stem
    path.write_bytes(gzip.decompress((bench.data / name).read_bytes()))
    return path


class _Call:
    """Runs commands in an empty folder, with one program on the PATH as `percolator`."""

    def __init__(self, folder: Path, real: Path | None, seed: int) -> None:
        self.folder = folder
        self.seed = seed
        self.percolator = folder / "bin" / "percolator"
        self.percolator.parent.mkdir(parents=True)
        if real:
            self.percolator.write_text(f'#!/bin/sh\nexec "{real.absolute()}" --no-analytics "$@"\n')
            self.percolator.chmod(0o755)
        else:
            self.percolator.symlink_to(STAND_IN)

    def __call__(self, *command: object) -> str:
        environment = {
            **os.environ,
            "PATH": f"{self.percolator.parent}{os.pathsep}{os.environ['PATH']}",
            "OPENMS_HOME_PATH": str(self.folder),
            "OPENMS_DISABLE_UPDATE_CHECK": "ON",
        }
        done = subprocess.run(list(map(str, command)), cwd=self.folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{command} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        return done.stdout


def _compare(bench: Bench, name: str, client: Callable[[_Call], Counts], seeds: int = 1) -> None:
    """Report what a client finds with the stand-in and with Percolator.

    The counts of a small input differ by several percent between seeds, so there their means are compared.
    """

    def mean_counts(real: Path | None) -> dict[str, float]:
        found = [client(_Call(bench.fresh("client"), real, seed)) for seed in range(1, seeds + 1)]
        return {what: sum(counts[what] for counts in found) / seeds for what in found[0]}

    ours = mean_counts(None)
    real = bench.program("percolator")
    theirs = mean_counts(real) if real else {}
    for what, count in ours.items():
        bench.report(f"{name}: {what}", count, least=1)
        if theirs:
            gap = abs(count / theirs[what] - 1)
            bench.report(
                f"{name}: {what}, share by which Percolator's {theirs[what]:,.0f} differ", gap, most=callers.TOLERANCE
            )


def _openms(call: _Call, adapter: Path, idxml: Path, level: str) -> Counts:
    flags = {
        "PSM": [],
        "peptide": ["-peptide_level_fdrs"],
        "protein": ["-protein_level_fdrs", "-decoy_pattern", "rev_"],
    }
    files = ["-in", idxml, "-out", "out.idXML"]
    call(adapter, *files, "-percolator_executable", call.percolator, "-seed", call.seed, *flags[level])
    hits = etree.parse(call.folder / "out.idXML").iter("ProteinHit" if level == "protein" else "PeptideHit")
    targets = [hit for hit in hits if not hit.xpath("UserParam[@name='target_decoy' and @value='decoy']")]
    return {"hits at q <= 0.01": sum(float(hit.get("score")) <= 0.01 for hit in targets)}


def _ms2rescore(call: _Call, python: Path, files: list[Path]) -> Counts:
    printed = call(python, OUTSIDE / "ms2rescore_engine.py", *files)
    return json.loads(printed.splitlines()[-1])


def _msstitch(call: _Call, msstitch: Path, pin: Path) -> Counts:
    call("percolator", "-j", pin, "-X", "out.xml", "-N", 500_000, "--decoy-xml-output", "-Y")
    call(msstitch, "splitperco", "-i", "out.xml", "--protheaders", "known:^sp", "^decoy_")
    trees = [etree.parse(path) for path in sorted(call.folder.glob("out.xml_*"))]
    return {
        "files": len(trees),
        **{f"{kind}s in the first": len(trees[0].findall(f".//{{*}}{kind}")) for kind in ("psm", "peptide")},
    }


BENCHMARKS = (command_lines, same_weights, clients)
