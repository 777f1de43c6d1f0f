"""The summary's record of each run, made from those of its one or more searches."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping, Sequence

from percogrid.engine.combining.spellings import united_mark
from percogrid.engine.formats.writers.spectrum_links import stem_and_suffix
from percogrid.engine.summary import Counts, DerivedFeatures, Ledger, RunRecord, SearchRecord, SearchSettings
from percogrid.nodes.store.parts import ParsedRun, RunContents
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.estimate import Contribution
from percogrid.scheduler.steps.score import Scored, ScoredRun
from percogrid.scheduler.steps.tabulate import PsmTable
from percogrid.scheduler.steps.train import Trained

_OF_THE_RUN = ("counts", "name")  # and not of each search


def distinct_settings(layout: SearchLayout) -> dict[str, SearchSettings]:
    """The settings that the inputs state, each once, by their text."""
    stated = filter(None, (search.contents["search_settings"] for search in layout.parsed))
    return {_text_of(settings): settings for settings in stated}


def _text_of(settings: SearchSettings) -> str:
    return json.dumps(settings, sort_keys=True)


def run_records(layout: SearchLayout, models: Sequence[Trained], scored: Scored, psms: PsmTable) -> list[RunRecord]:
    """A record for each run. Where searches are combined, it holds one of each of them too."""
    has_several_models = len({model.stage for model in models}) > 1
    marks = layout.decoy_marks
    numbers = {text: number for number, text in enumerate(distinct_settings(layout))}
    records = []
    for (name, positions), run, written in zip(layout.by_run.items(), scored.runs, psms.runs, strict=True):
        searches = [
            _search_record(layout.parsed[at], written["counts"], winners, models[at], has_several_models)
            for at, winners in zip(positions, run.scores["winners"], strict=True)
        ]
        record = searches[0].copy()
        for search, parsed in zip(searches if layout.is_combined else [record], layout.at(positions), strict=True):
            if parsed.contents["search_settings"]:
                search["search_settings"] = numbers[_text_of(parsed.contents["search_settings"])]
        record["name"] = name
        if layout.is_combined:
            _unite(record, searches, run)
            if marks:
                record["decoy_mark"] = united_mark(marks).record()
        records.append(record)
    return records


def search_records(
    layout: SearchLayout, scored: Scored, contributions: Mapping[str, Contribution]
) -> list[SearchRecord]:
    """A record for each of the searches that were combined, over all its runs."""
    input_names = [name for run in scored.runs for name in run.search_names]
    records = []
    for name, contribution in contributions.items():
        positions = layout.by_search[name]
        parsed = layout.at(positions)
        alone = contribution.alone
        record = SearchRecord(
            name=name,
            engine=parsed[0].contents["understanding"]["engine"],
            inputs=list(dict.fromkeys(input_names[at] for at in positions)),
            runs=len(parsed),
            spectra=sum(run.contents["spectra"] for run in parsed),
            alone={"psms": alone.psms.summary["accepted"], "peptides": alone.peptides.summary["accepted"]},
            psms=contribution.won,
            psms_only=contribution.only,
        )
        records.append(record)
    return records


def _search_record(
    run: ParsedRun, counts: dict[str, Counts], winners: int, model: Trained, shows_model: bool
) -> RunRecord:
    """The record of one search of a run. `counts` are those of the whole run."""
    contents = run.contents
    read = contents["understanding"]
    unwanted = set(map(str.casefold, run.ignored))
    ignored = {name: "--ignore-feature" for name in contents["features"] if name.casefold() in unwanted}
    record: RunRecord = {
        "name": run.name,
        "inputs": run.inputs,
        "format": read["format"],
        "engine": read["engine"],
        "retention_unit": read["retention_unit"],
        "spectrum_file": _spectrum_file(contents),
        "spectrum_is": read["spectrum_is"],
        "decoys_told_by": read["decoys_told_by"],
        "has_proteins": read["has_proteins"],
        "adjustments": read["adjustments"],
        "left_out": read["left_out"] | ignored,
        "psms_read": contents["psms"],
        "decoys_read": contents["decoys"],
        "spectra": contents["spectra"],
        "decoy_mark": contents["decoy_mark"],
        "fragment_tolerance": contents["fragment_tolerance"],
        "derived_features": _derived_features(run),
        "leaks": list(run.leaks),
        "rows": _ledger(run, winners),
        "counts": counts,
    }
    if shows_model:
        record["model"] = model.summary
    unfair = model.unfair_decoys(run)
    if unfair:
        record["unfair_decoys"] = unfair
    return record


def _spectrum_file(contents: RunContents) -> str | None:
    """The file that was searched. The rows of a whole input count only if they give its ending too."""
    of_rows = contents["spectrum_file"]
    if contents["is_cut"]:
        return of_rows
    return contents["understanding"]["spectrum_file"] or (of_rows if stem_and_suffix(of_rows)[1] else None)


def _unite(record: RunRecord, searches: Sequence[RunRecord], run: ScoredRun) -> None:
    """Turn a copy of the first search's record into that of the run, with what all its searches read."""
    results = []
    spectrum_files = []  # which come last among the inputs
    dropped: Counter[str] = Counter()
    for search in searches:
        count = len(search["inputs"]) - 1 if search["fragment_tolerance"] else len(search["inputs"])
        results += search["inputs"][:count]
        spectrum_files += search["inputs"][count:]
        dropped.update(search["rows"]["dropped"])
    record["inputs"] = list({file["path"]: file for file in results + spectrum_files}.values())
    record["engine"] = " and ".join(sorted({search["engine"] for search in searches if search["engine"]})) or None
    record["retention_unit"] = searches[run.scores["timed_by"]]["retention_unit"]
    record["spectrum_file"] = next(filter(None, (search["spectrum_file"] for search in searches)), None)
    record["fragment_tolerance"] = next(filter(None, (search["fragment_tolerance"] for search in searches)), None)
    record["has_proteins"] = any(search["has_proteins"] for search in searches)
    record["psms_read"] = sum(search["psms_read"] for search in searches)
    record["decoys_read"] = sum(search["decoys_read"] for search in searches)
    record["spectra"] = run.scores["spectra"]
    record["leaks"] = [leak for search in searches for leak in search["leaks"]]
    record["rows"] = {
        "read": sum(search["rows"]["read"] for search in searches),
        "kept": sum(search["rows"]["kept"] for search in searches),
        "dropped": dict(sorted(dropped.items())),
    }
    record["searches"] = {
        name: {key: value for key, value in search.items() if key not in _OF_THE_RUN}
        for name, search in zip(run.search_names, searches, strict=True)
    }


def _ledger(run: ParsedRun, kept: int) -> Ledger:
    """What became of each row. Those read are counted as they are read, and those kept as they win."""
    dropped = {**run.contents["dropped"], "lost competition": run.contents["psms"] - kept}
    read = run.contents["psms"] + sum(run.contents["dropped"].values())
    return {
        "read": read,
        "kept": kept,
        "dropped": {reason: count for reason, count in sorted(dropped.items()) if count},
    }


def _derived_features(run: ParsedRun) -> DerivedFeatures | None:
    if run.derivation is None:
        return None
    outcome = run.derivation["outcome"]
    unfair = {leak["feature"] for leak in run.leaks}
    used = [name for name in outcome["used"] if name not in unfair]
    return {**outcome, "used": used, "unfair": [name for name in outcome["used"] if name in unfair]}
