"""Give each run its rows of a table of samples, and say what does not fit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.tables.samples import SampleRow, SampleTable
from percogrid.engine.naming.files import likeness, path_parts, plain_name, run_key
from percogrid.engine.study.outliers import flag_runs, run_figures
from percogrid.engine.study.sample_columns import SEVERAL, Sample, in_natural_order, near_twins
from percogrid.engine.study.wording import some_of
from percogrid.engine.summary import RunRecord, SampleSource, Summary


@dataclass(frozen=True)
class Samples:
    """All that a job was told of one dataset's samples."""

    table: SampleTable | None = None
    by_input: Mapping[str, Sample] = field(default_factory=dict)  # a manifest's further columns, by the search's path
    is_shared: bool = False  # the table describes other datasets too, so the job finds the rows that are left over


@dataclass(frozen=True)
class KnownRun:
    """The names by which a row can mean a run."""

    dataset: str
    name: str
    files: tuple[str, ...]  # that are its own

    @classmethod
    def all_of(cls, summary: Mapping[str, Any]) -> list[KnownRun]:
        """Its runs in their order, and then those that failed."""
        runs = [
            cls(
                summary["dataset"], run["name"], (*(file["path"] for file in run["inputs"]), run["spectrum_file"] or "")
            )
            for run in summary["runs"]
        ]
        return runs + [cls(summary["dataset"], run["name"], ()) for run in summary["missing_runs"]]


class _Fit(NamedTuple):
    """How well a row fits a run. The greater is the better."""

    is_its_name: bool
    is_in_folder: bool  # that the row gives
    shared: int  # as in `Likeness`
    is_its_plain_name: bool


def _folders(path: str) -> list[str]:
    return [part.casefold() for part in path_parts(path)[:-1] if part not in ("", ".")]


def _fit(row: SampleRow, run: KnownRun) -> _Fit:
    folders = _folders(row.run)
    alike = {name: fit for name in (run.name, *run.files) if (fit := likeness(row.run, name))}
    return _Fit(
        is_its_name=run.name == row.run,
        is_in_folder=bool(folders) and any(_folders(name)[-len(folders) :] == folders for name in alike),
        shared=max(fit.shared for fit in alike.values()),
        is_its_plain_name=run.name == plain_name(row.run),
    )


def runs_meant(rows: Iterable[SampleRow], runs: Sequence[KnownRun]) -> dict[SampleRow, list[int]]:
    """For each row, the runs that it fits best: by their very name, or else by a file's name in any case and ending."""
    by_key = defaultdict[str, dict[int, None]](dict)
    for at, run in enumerate(runs):
        for name in filter(None, (run.name, *run.files)):
            by_key[run_key(name)][at] = None
    datasets = {run.dataset for run in runs}
    best_fits: dict[SampleRow, dict[int, _Fit]] = {}
    longest = defaultdict[int, int](int)
    for row in rows:
        fits = {
            at: _fit(row, runs[at])
            for at in by_key.get(run_key(row.run), ())
            if row.dataset not in datasets or row.dataset == runs[at].dataset
        }
        best = max(fits.values(), default=None)
        best_fits[row] = {at: fit for at, fit in fits.items() if fit == best}
        for at, fit in best_fits[row].items():
            longest[at] = max(longest[at], fit.shared)
    # Where the run `cells_edited` has a row of that name, the row `cells` is of another sample.
    return {row: [at for at, fit in fits.items() if fit.shared == longest[at]] for row, fits in best_fits.items()}


def with_samples(summary: Summary, samples: Samples) -> tuple[Summary, list[Finding]]:
    """The summary with these samples and with the runs that then stand out; and what did not fit."""
    findings: list[Finding] = []
    runs = summary["runs"]
    described = [
        {
            name: text
            for file in reversed(run["inputs"])
            for name, text in samples.by_input.get(file["path"], {}).items()
        }
        for run in runs
    ]
    if samples.table:
        listed = _from_table(summary, samples.table, samples.is_shared, findings)
        overruled = {
            name
            for own, row in zip(described, listed, strict=True)
            for name, text in row.items()
            if own.get(name) and own[name] != text
        }
        if overruled:
            message = (
                f"The manifest and {samples.table.path.name} disagree in {some_of(sorted(overruled))}. "
                "The sample table is followed."
            )
            findings.append(warning("conflicting-samples", message))
        described = [own | row for own, row in zip(described, listed, strict=True)]
    findings += near_twins(described)
    records: list[RunRecord] = [{**run, "sample": own} for run, own in zip(runs, described, strict=True)]
    for run, words in zip(records, flag_runs(run_figures({"runs": records})), strict=True):
        run["outlier"] = words
    source = SampleSource(path=str(samples.table.path) if samples.table else None)
    return {**summary, "runs": records, "samples": source}, findings


def _from_table(summary: Summary, table: SampleTable, is_shared: bool, findings: list[Finding]) -> list[Sample]:
    runs = KnownRun.all_of(summary)
    file = table.path.name
    meant = runs_meant(table.rows, runs)
    own = defaultdict[int, list[SampleRow]](list)
    for row, found in meant.items():
        if len(found) == 1:
            own[found[0]].append(row)
    findings += table.findings
    unsure = {row.run: found for row, found in meant.items() if len(found) > 1}
    if unsure:
        fits = [f"{name} ({some_of([runs[at].name for at in found])})" for name, found in unsure.items()]
        message = f"{file}: rows that fit several runs are used for none of them: {some_of(fits)}."
        findings.append(warning("ambiguous-sample-rows", message, "Name each run as the result does."))
    rivals = {at: rows for at, rows in own.items() if not _is_one_run(rows, table.is_multiplexed)}
    if rivals:
        lines = [f"{runs[at].name} (lines {some_of([str(row.line) for row in rows])})" for at, rows in rivals.items()]
        message = f"{file}: runs that several differing rows fit have no sample: {some_of(lines)}."
        findings.append(warning("ambiguous-sample-rows", message))
    count = len(summary["runs"])
    doubtful = {at for found in unsure.values() for at in found}
    bare = [runs[at].name for at in range(count) if at not in own and at not in doubtful]
    if bare:
        message = f"{file} has no row for {len(bare):,} of the {count:,} runs: {some_of(bare)}."
        findings.append(warning("runs-without-sample", message))
    if not is_shared:
        findings += unused_rows(table, meant)
    return [_merged(own[at]) if at not in rivals else {} for at in range(count)]


def unused_rows(table: SampleTable, meant: Mapping[SampleRow, list[int]]) -> list[Finding]:
    names = list(dict.fromkeys(row.run for row, found in meant.items() if not found))
    runs = "a run that is" if len(names) == 1 else f"{len(names):,} runs that are"
    message = f"{table.path.name} names {runs} not in the result: {some_of(names)}."
    return [warning("unused-sample-rows", message)] if names else []


def _is_one_run(rows: Sequence[SampleRow], is_multiplexed: bool) -> bool:
    """The channels of one file are, but a/x.raw and b/x.raw are two files."""
    return len({row.cells for row in rows}) == 1 or (is_multiplexed and len({row.run.casefold() for row in rows}) == 1)


def _merged(rows: Iterable[SampleRow]) -> Sample:
    """A column holds each of its values once."""
    values = defaultdict[str, set[str]](set)
    for row in rows:
        for name, text in row.cells:
            values[name].add(text)
    return {name: SEVERAL.join(in_natural_order(texts - {""})) for name, texts in values.items()}
