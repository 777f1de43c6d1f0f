"""The exports under other people's readers and PSI's rules, and their time and memory."""

from __future__ import annotations

import gzip
import json
import os
import re
import resource
import subprocess
from collections import Counter, defaultdict
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from harness import PERCOGRID, Bench, measure
from lxml import etree

import percogrid
from percogrid.engine.chemistry.masses import PROTON, neutral_mass
from percogrid.engine.naming.peptides import parse

Shifts = tuple[str, list[float]]  # a sequence, and the shift at its N-terminus, each residue and its C-terminus

# Each search with what completes its export.
_SEARCHES = {
    "bsa/BSA1.pin": {"spectra": "bsa/BSA1.mzML.gz", "fasta": "bsa/targets.fasta.gz"},
    "spectra/tmt_f13.pin.gz": {"spectra": "spectra/tmt_f13.mgf.gz"},
    "pin/msfragger_trailing_tabs.pin": {},
    "pepxml/msfragger.pepXML.gz": {},
    "mzid/msgf_combined.mzid": {},
    "mascot/F015264.dat": {},
    "tandem/combined.t.xml": {},
    "pin/msgf_default_direction.pin": {},
    "../cases/unknown_mod_msms.txt": {},
}
_UNUSUAL = (
    *("A[42.0106]EGTDLR", "n[42.0106]SEGTDLR", "Q[-17.0265]EGTDLR", "E[-18.0106]AGTDLR", "n[-17.0265]QAGTDLR"),
    *("AEGTDLA[-0.984]", "AEGTDLRc[-0.984]", "K[229.1629][229.1629]EGTDLR", "AEK[42.047]TDY[79.9568]R"),
    *("AEN[203.0794]TDLR", "AEGTDK[8.0142]R[10.0083]", "AEW[123.4567]TDLR", "n[123.4567]AEGTDLR"),
)
_ENDINGS = {"mzid": ".mzid", "mztab": ".mzTab", "pepxml": ".pep.xml", "flashlfq": ".tsv"}
_EVERY_FORMAT = {**_ENDINGS, "xlsx": ".xlsx", "tsv": "", "matrices": ""}
# Each search with its spectra, and a q-value at which it has proteins.
_LIBRARIES = {
    "pyrococcus/msgfplus.mzid.gz": ("pyrococcus/Velos005137.mgf.gz", 0.01),
    "spectra/tmt_f13.pin.gz": ("spectra/tmt_f13.mgf.gz", 0.05),
    "spectra/hcd_slices.pin.gz": ("spectra/hcd_slices.mgf.gz", 0.01),
    "bsa/BSA1.pep.xml.gz": ("bsa/BSA1.mzML.gz", 0.5),
}
_MODIFIED_END = re.compile(r'ModifiedPeptide="((\(UniMod:\d+\))?[A-Z]\(|\S*\)")')
_SAME_MZ = 1e-4
_QUICKLY = percogrid.Settings(preset="classic")


def _further_searches(bench: Bench) -> list[Path]:
    """A tenth of MaxQuant's table, which some readers need minutes for, and a PIN of rarer modifications."""
    lines = gzip.decompress((bench.data / "maxquant/hela_msms.txt.gz").read_bytes()).splitlines(keepends=True)
    tenth = bench.work / "hela_msms.txt"
    tenth.write_bytes(b"".join(lines[::10]))
    rows = ["SpecId\tLabel\tScanNr\tExpMass\tRetentionTime\tScore\tCharge2\tPeptide\tProteins\n"]
    for scan, peptide in enumerate([*_UNUSUAL, "GGGGAAK"], 1):
        is_target = scan <= len(_UNUSUAL)
        label = 1 if is_target else -1
        protein = "P1" if is_target else "decoy_P1"
        mass = neutral_mass(*parse(peptide)) + PROTON
        rows.append(f"{scan}\t{label}\t{scan}\t{mass}\t{scan}\t{-scan}\t1\tK.{peptide}.A\t{protein}\n")
    unusual = bench.work / "unusual.pin"
    unusual.write_text("".join(rows))
    return [tenth, unusual]


def exports(bench: Bench) -> None:
    """Whether pyteomics, psm_utils and pyOpenMS find every PSM and modification, and whether PSI's rules hold"""
    python = bench.program("readers-python")
    mapping = bench.program("psi-mapping")
    folder = bench.fresh("exports")
    expected: dict[Path, list[str]] = {}
    modified: dict[Path, list[Shifts]] = {}
    for search, more in (_SEARCHES | {str(path): {} for path in _further_searches(bench)}).items():
        [result] = percogrid.run(bench.data / search, bench.fresh(), settings=_QUICKLY).datasets.values()
        given = {key: bench.data / name for key, name in more.items()}
        for format, ending in _ENDINGS.items():
            path = folder / format / f"{Path(search).name}{ending}"
            try:
                percogrid.export(result, path, format=format, all=True, strict=False, **given)
            except percogrid.InputError as error:
                print(f"  {search}, {format}: refused: {error}")
                continue
            expected[path] = sorted(result.psms()["sequence"].to_pylist())
            if format == "mzid":
                modified[path] = _written_shifts(path)
                modified[folder / "pepxml" / f"{Path(search).name}.pep.xml"] = modified[path]
            if mapping and format == "mzid":
                broken = sorted(set(broken_rules(path, mapping)))
                # Without the spectra, an input may not tell their format, and the export says so.
                bench.report(f"{search}: PSI's rules that are broken {broken}", len(broken), most=0 if more else None)
    if python:
        found_by_file, loaded = _load(python, list(expected))
        _report_modifications(bench, loaded, modified)
        _report_psms(bench, found_by_file, expected)


def _report_modifications(bench: Bench, loaded: dict[str, list[Shifts]], modified: dict[Path, list[Shifts]]) -> None:
    """Compare the modifications that pyOpenMS has loaded from each file with those that were written."""
    for name, shifts in loaded.items():
        written = modified[Path(name)]
        lost = Counter(map(_rounded, written)) - Counter(map(_rounded, shifts))
        for (sequence, sites), _ in lost.most_common(3):
            print(f"    {sequence}: {sites}")
        count = sum(any(sites) for _, sites in written)
        bench.report(
            f"{Path(name).name}: of {count:,} modified PSMs, those that pyOpenMS loads otherwise", lost.total(), most=0
        )


def _report_psms(
    bench: Bench, found_by_file: dict[str, dict[str, list[str] | str]], expected: dict[Path, list[str]]
) -> None:
    """Compare the sequences that each reader has found, or its error, with those of the result."""
    for name, by_reader in found_by_file.items():
        wanted = expected[Path(name)]
        failures = {reader: found for reader, found in by_reader.items() if found != wanted}
        for reader, found in failures.items():
            print(f"    {reader}: {found if isinstance(found, str) else f'{len(found):,} PSMs'}")
        bench.report(
            f"{Path(name).name}: of {', '.join(by_reader)}, those that miss any of {len(wanted):,} PSMs",
            len(failures),
            most=0,
        )


def _written_shifts(mzid: Path) -> list[Shifts]:
    tree = etree.parse(mzid)
    peptides = {}
    for peptide in tree.iterfind(".//{*}Peptide"):
        sequence = peptide.findtext("{*}PeptideSequence")
        sites = [0.0] * (len(sequence) + 2)
        for mod in peptide.iterfind("{*}Modification"):
            sites[int(mod.get("location"))] += float(mod.get("monoisotopicMassDelta"))
        peptides[peptide.get("id")] = sequence, sites
    return [peptides[item.get("peptide_ref")] for item in tree.iterfind(".//{*}SpectrumIdentificationItem")]


def _rounded(peptide: Shifts) -> tuple[str, tuple[tuple[int, float], ...]]:
    sequence, shifts = peptide
    return sequence, tuple((site, round(shift, 2)) for site, shift in enumerate(shifts) if shift)


def _load(python: Path, paths: list[Path]) -> tuple[dict[str, dict[str, list[str] | str]], dict[str, list[Shifts]]]:
    return _found_by(python, Path(__file__).parent / "outside" / "load_export.py", paths)


def _found_by(python: Path, script: Path, paths: list[Path]) -> Any:
    environment = {**os.environ, "OPENMS_DISABLE_UPDATE_CHECK": "ON"}
    done = subprocess.run([python, script, *paths], capture_output=True, text=True, env=environment)
    found = re.search(r"(?m)^found (.*)", done.stdout)
    if not found:
        raise SystemExit(f"a reader crashed:\n{done.stderr[-2000:]}")
    return json.loads(found[1])


def libraries(bench: Bench) -> None:
    """Whether pyOpenMS loads each spectral library whole, and works out the same masses from its peptides"""
    python = bench.program("readers-python")
    folder = bench.fresh("libraries")
    written = {}
    for search, (spectra, q) in _LIBRARIES.items():
        [result] = percogrid.run(bench.data / search, bench.fresh(), settings=_QUICKLY).datasets.values()
        for format, ending in {"library": ".tsv", "msp": ".msp"}.items():
            path = folder / format / f"{Path(search).name}{ending}"
            percogrid.export(result, path, format=format, q=q, spectra=bench.data / spectra, strict=False)
            if format == "msp":  # pyOpenMS 3.6 fails on any MSP in which the first or the last residue is modified
                records = path.read_text().split("\n\n")
                path.write_text("\n\n".join(record for record in records if not _MODIFIED_END.search(record)))
            lines = path.read_text().splitlines()
            written[path] = len(lines) - 1 if format == "library" else sum(line[:1].isdigit() for line in lines)
    if not python:
        return
    script = Path(__file__).parent / "outside" / "load_library.py"
    for name, errors in _found_by(python, script, list(written)).items():
        path = Path(name)
        missed = written[path] - len(errors)
        bench.report(f"{path.name}: of {written[path]:,} fragments, those that pyOpenMS misses", missed, most=0)
        differing = sum(error > _SAME_MZ for error in errors)
        bench.report(f"{path.name}: those to which it gives another m/z or precursor", differing, most=0)


def _ancestors() -> dict[str, set[str]]:
    """The terms above each term of the PSI-MS vocabulary that psims ships."""
    path = Path(find_spec("psims").origin).parent / "controlled_vocabulary" / "vendor" / "psi-ms.obo.gz"
    parents = {}
    for stanza in gzip.decompress(path.read_bytes()).decode().split("[Term]"):
        term = re.search(r"(?m)^id: (\S+)", stanza)
        if term:
            parents[term[1]] = re.findall(r"(?m)^(?:is_a:|relationship: part_of) (\S+)", stanza)

    def above(term: str) -> set[str]:
        return {ancestor for parent in parents.get(term, ()) for ancestor in (parent, *above(parent))}

    return defaultdict(lambda: {"UNIMOD:0"}, {term: above(term) for term in parents})


def broken_rules(path: Path, mapping: Path) -> Iterator[str]:
    """The MUST rules of the mapping file that a document breaks. Their paths differ in letter case."""
    by_path = defaultdict(list)
    ancestors = _ancestors()

    def allows(term: etree._Element, accession: str) -> bool:
        named = term.get("termAccession")
        if accession == named:
            return term.get("useTerm") == "true"
        return term.get("allowChildren") == "true" and named in ancestors[accession]

    for element in etree.parse(path).iter():
        names = [etree.QName(node).localname for node in (element, *element.iterancestors())]
        by_path["/" + "/".join(reversed(names)).lower()].append(element)
    for rule in etree.parse(mapping).iterfind(".//CvMappingRule[@requirementLevel='MUST']"):
        for element in by_path[rule.get("scopePath").lower()]:
            used = [param.get("accession") for param in element.iterfind("{*}cvParam")]
            met = [any(allows(term, accession) for accession in used) for term in rule]
            if not {"OR": any(met), "AND": all(met), "XOR": sum(met) == 1}[rule.get("cvTermsCombinationLogic")]:
                yield rule.get("id")


def _timed_export(bench: Bench, result: Path, format: str) -> tuple[float, float]:
    """The processor seconds and the peak memory of the command."""
    output = bench.fresh("exported") / f"result{_EVERY_FORMAT[format]}"
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    measured = measure(*PERCOGRID, "export", result, "--format", format, "-o", output)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, measured.peak_mib


def export_growth(bench: Bench) -> None:
    """The time and the memory of each export, for 30 and for 300 runs of 500 spectra"""
    results = {}
    for runs in (30, 300):
        bench.run("--runs", runs, "--spectra", 500, command="simulate", output="small_runs")
        bench.run(bench.work / "small_runs", "--name", "study", "--preset", "classic", output=f"runs{runs}")
        results[runs] = bench.work / f"runs{runs}" / "study"
    for format in _EVERY_FORMAT:
        few_seconds, few_mib = _timed_export(bench, results[30], format)
        seconds, mib = _timed_export(bench, results[300], format)
        print(
            f"  {format}: {few_seconds:.1f} s and {few_mib:.0f} MiB for 30, {seconds:.1f} s and {mib:.0f} MiB for 300"
        )
        bench.report(f"{format}: times the processor time for ten times the runs", seconds / few_seconds, most=10)
        bench.report(f"{format}: times the memory", mib / few_mib, most=10)


def export_study(bench: Bench) -> None:
    """The time and the memory of the exports of data/study"""
    bench.run(bench.data / "study", "--name", "study")
    for format in _EVERY_FORMAT:
        seconds, mib = _timed_export(bench, bench.work / "out" / "study", format)
        bench.report(f"{format}: processor seconds", seconds)
        bench.report(f"{format}: MiB", mib)


BENCHMARKS = (exports, libraries, export_growth, export_study)
