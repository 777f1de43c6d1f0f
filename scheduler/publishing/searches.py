"""What the summary says of a dataset whose searches were combined."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from percogrid.engine.combining.spellings import united_mark
from percogrid.engine.confidence.checks import OF_DECOY_COUNTS
from percogrid.engine.findings import about, failure, warning
from percogrid.engine.summary import RunRecord, SearchRecord, Summary
from percogrid.nodes.tasks.tabulate import PublishedRun
from percogrid.scheduler.steps.combine import Combination, Contribution, marks_of
from percogrid.scheduler.steps.compare import Lineup
from percogrid.scheduler.steps.estimate import Level

_OF_THE_RUN = ("counts", "name")  # and not of each search


def by_input(combination: Combination, published: Sequence[PublishedRun]) -> list[PublishedRun]:
    """What was published of each spectrum file, for each of its searches."""
    return [
        {**own, "rows": kept, "lopsided": lopsided}
        for file, own in zip(combination.files, published, strict=True)
        for kept, lopsided in zip(file["kept"], file["lopsided"], strict=True)
    ]


def judged_by_searches(psms: Level, lineup: Lineup, shares: Sequence[Contribution]) -> Level:
    """The checks of each search by itself. Searches whose decoys differ skew those of the combination."""
    alone = [share.alone.psms for share in shares]
    pairs = zip(lineup.searches, alone, strict=True)
    findings = [finding for finding in psms.findings if finding["code"] not in OF_DECOY_COUNTS]
    for name, level in pairs:
        findings += [about(f"In the search {name}", one) for one in level.findings if one["code"] in OF_DECOY_COUNTS]
    ratio, *others = {own.summary.get("decoy_ratio_shown") for own in alone}
    return replace(psms, findings=findings, summary={**psms.summary, "decoy_ratio_shown": None if others else ratio})


def add_searches(summary: Summary, lineup: Lineup, combination: Combination, shares: Sequence[Contribution]) -> None:
    """The summary comes with a record of each search of a spectrum file, and those become one."""
    records = summary["runs"]
    summary["searches"] = [
        SearchRecord(
            name=name,
            engine=records[own[0]]["engine"],
            inputs=list(dict.fromkeys(combination.inputs[at] for at in own)),
            runs=len(own),
            spectra=sum(records[at]["spectra"] for at in own),
            alone={"psms": share.alone.psms.summary["accepted"], "peptides": share.alone.peptides.summary["accepted"]},
            psms=share.won,
            psms_only=share.only,
        )
        for (name, own), share in zip(lineup.searches.items(), shares, strict=True)
    ]
    summary["runs"] = []
    for (name, file), own in zip(lineup.files.items(), combination.files, strict=True):
        spectra = own["spectra"]
        timed = own["timed_by"]
        record = _as_one([records[at] for at in file], [combination.inputs[at] for at in file])
        unit = records[file[timed]]["retention_unit"]
        summary["runs"].append({**record, "name": name, "spectra": spectra, "retention_unit": unit})
    marks = marks_of(lineup.runs)
    if marks:
        for run in summary["runs"]:
            run["decoy_mark"] = united_mark(marks).record()
    # A peptide that only one search finds would make each of a protein's names a group of its own.
    finding = failure if "proteins" in summary["counts"] else warning
    summary["findings"] += [
        finding(
            "unmatched-accessions",
            f"The searches {first} and {second} find the same peptides, but name hardly any protein alike. Nothing "
            "tells which accessions are one protein, so it would be listed under two names.",
            "Search the same FASTA with both engines, or give --no-proteins.",
        )
        for first, second in combination.strangers
    ]


def _as_one(records: Sequence[RunRecord], names: Sequence[str]) -> RunRecord:
    """The first search's record, with what all of them read. Spectrum files come last among the inputs."""
    files = [
        (own["fragment_tolerance"] and file is own["inputs"][-1], file) for own in records for file in own["inputs"]
    ]
    inputs = {file["path"]: file for _, file in sorted(files, key=lambda pair: bool(pair[0]))}
    ledgers = [own["rows"] for own in records]
    engines = sorted({own["engine"] for own in records if own["engine"]})
    return {
        **records[0],
        "inputs": list(inputs.values()),
        "engine": " and ".join(engines) or None,
        "spectrum_file": next(filter(None, (own["spectrum_file"] for own in records)), None),
        "fragment_tolerance": next(filter(None, (own["fragment_tolerance"] for own in records)), None),
        "has_proteins": any(own["has_proteins"] for own in records),
        "psms_read": sum(own["psms_read"] for own in records),
        "decoys_read": sum(own["decoys_read"] for own in records),
        "leaks": [leak for own in records for leak in own["leaks"]],
        "rows": {
            "read": sum(own["read"] for own in ledgers),
            "kept": sum(own["kept"] for own in ledgers),
            "dropped": dict(sorted(sum((Counter(own["dropped"]) for own in ledgers), Counter[str]()).items())),
        },
        "searches": {
            name: {key: value for key, value in own.items() if key not in _OF_THE_RUN}
            for name, own in zip(names, records, strict=True)
        },
    }
