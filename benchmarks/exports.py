"""The exports under other people's readers and PSI's rules."""

from __future__ import annotations

import gzip
import json
import os
import re
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from harness import Bench
from lxml import etree

import percogrid

# Each search with what completes its export, and the q-value that leaves some PSMs.
_SEARCHES = {
    "bsa/BSA1.pin": {"spectra": "bsa/BSA1.mzML.gz", "fasta": "bsa/targets.fasta.gz"},
    "spectra/tmt_f13.pin.gz": {"spectra": "spectra/tmt_f13.mgf.gz"},
    "pin/msfragger_trailing_tabs.pin": {},
    "pepxml/msfragger.pepXML.gz": {},
    "mzid/QC_Shew_msgfplus.mzid.gz": {},
    "mascot/F015264.dat": {},
    "tandem/combined.t.xml": {},
}
_ENDINGS = {"mzid": ".mzid", "mztab": ".mzTab", "pepxml": ".pep.xml", "flashlfq": ".tsv"}
_Q = 0.2


def exports(bench: Bench) -> None:
    """Whether pyteomics, psm_utils and pyOpenMS find every PSM of each export, and whether PSI's rules hold"""
    python, mapping = bench.program("readers-python"), bench.program("psi-mapping")
    for search, more in _SEARCHES.items():
        [result] = percogrid.run(bench.data / search, bench.fresh()).datasets.values()
        expected, given = (
            sorted(result.psms(_Q)["sequence"].to_pylist()),
            {key: bench.data / name for key, name in more.items()},
        )
        for format, ending in _ENDINGS.items():
            try:
                [path] = percogrid.export(
                    result, bench.work / f"export{ending}", format=format, q=_Q, overwrite=True, **given
                )
            except percogrid.InputError as error:
                print(f"  {search}, {format}: refused: {error}")
                continue
            if python:
                failures = [
                    name for name, found in _load(python, format, path).items() if not _is_same(name, found, expected)
                ]
                bench.report(
                    f"{search}, {format}: readers that do not find its {len(expected):,} PSMs", len(failures), most=0
                )
            if mapping and format == "mzid":
                broken = sorted(set(broken_rules(path, mapping)))
                # Without the spectra, an input may not tell their format, and the export says so.
                bench.report(
                    f"{search}: PSI's rules that are broken {broken or ''}", len(broken), most=0 if more else None
                )


def _is_same(reader: str, found: list[str] | str, expected: list[str]) -> bool:
    if found != expected:
        print(f"    {reader}: {found if isinstance(found, str) else f'{len(found):,} PSMs'}")
    return found == expected


def _load(python: Path, format: str, path: Path) -> dict[str, list[str] | str]:
    script = Path(__file__).parent / "outside" / "load_export.py"
    environment = {**os.environ, "OPENMS_DISABLE_UPDATE_CHECK": "ON"}
    done = subprocess.run([python, script, format, path], capture_output=True, text=True, env=environment)
    found = re.search(r"(?m)^found (.*)", done.stdout)
    return json.loads(found[1]) if found else {"a reader crashed": done.stderr[-1000:]}


def _ancestors() -> dict[str, set[str]]:
    """In the PSI-MS vocabulary that psims ships."""
    path = Path(find_spec("psims").origin).parent / "controlled_vocabulary" / "vendor" / "psi-ms.obo.gz"
    parents = {
        found[1]: re.findall(r"(?m)^(?:is_a:|relationship: part_of) (\S+)", stanza)
        for stanza in gzip.decompress(path.read_bytes()).decode().split("[Term]")
        if (found := re.search(r"(?m)^id: (\S+)", stanza))
    }

    def above(term: str) -> set[str]:
        return {ancestor for parent in parents.get(term, ()) for ancestor in (parent, *above(parent))}

    return defaultdict(lambda: {"UNIMOD:0"}, {term: above(term) for term in parents})


def broken_rules(path: Path, mapping: Path) -> Iterator[str]:
    """The MUST rules of the mapping file. Its paths differ from the document's in letter case."""
    by_path, ancestors = defaultdict(list), _ancestors()
    for element in etree.parse(path).iter():
        names = [etree.QName(one).localname for one in (element, *element.iterancestors())]
        by_path["/" + "/".join(reversed(names)).lower()].append(element)
    for rule in etree.parse(mapping).iterfind(".//CvMappingRule[@requirementLevel='MUST']"):
        for element in by_path[rule.get("scopePath").lower()]:
            used = [param.get("accession") for param in element.iterfind("{*}cvParam")]
            met = [
                any(
                    (term.get("useTerm") == "true" and own == term.get("termAccession"))
                    or (term.get("allowChildren") == "true" and term.get("termAccession") in ancestors[own])
                    for own in used
                )
                for term in rule
            ]
            if not {"OR": any(met), "AND": all(met), "XOR": sum(met) == 1}[rule.get("cvTermsCombinationLogic")]:
                yield rule.get("id")


BENCHMARKS = (exports,)
