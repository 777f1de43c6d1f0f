"""Give each run its rows of a table of samples, and say what does not fit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.tables.samples import SampleRow, SampleTable
from percogrid.engine.naming.files import likeness, path_parts, plain_name, run_key
from percogrid.engine.study.outliers import figures_of, flag_runs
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
    files: tuple[str, ...]  # its inputs, and the spectrum file that they name

    @classmethod
    def all_of(cls, summary: Summary) -> list[KnownRun]:
        """A dataset's runs in their order, and then those that failed."""
        dataset = summary["dataset"]
        runs = []
        for run in summary["runs"]:
            inputs = [file["path"] for file in run["inputs"]]
            runs.append(cls(dataset, run["name"], files=(*inputs, run["spectrum_file"] or "")))
        return runs + [cls(dataset, run["name"], files=()) for run in summary["missing_runs"]]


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
    likenesses = {name: likeness(row.run, name) for name in (run.name, *run.files)}
    alike = {name: fit for name, fit in likenesses.items() if fit}
    return _Fit(
        is_its_name=run.name == row.run,
        is_in_folder=bool(folders) and any(_folders(name)[-len(folders) :] == folders for name in alike),
        shared=max(fit.shared for fit in alike.values()),
        is_its_plain_name=run.name == plain_name(row.run),
    )


def runs_meant(rows: Iterable[SampleRow], runs: Sequence[KnownRun]) -> dict[SampleRow, list[int]]:
    """The runs that each row fits best: by their very name, or else by a file's name in any case and ending."""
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
    described = [_from_manifest(run, samples) for run in runs]
    if samples.table:
        listed = _from_table(summary, samples.table, samples.is_shared, findings)
        findings += _conflicts(described, listed, samples.table)
        described = [of_manifest | of_table for of_manifest, of_table in zip(described, listed, strict=True)]
    findings += near_twins(described)
    records: list[RunRecord] = [{**run, "sample": sample} for run, sample in zip(runs, described, strict=True)]
    flags = flag_runs([figures_of(run) for run in records])
    for run, words in zip(records, flags, strict=True):
        run["outlier"] = words
    source = SampleSource(path=str(samples.table.path) if samples.table else None)
    return {**summary, "runs": records, "samples": source}, findings


def _from_manifest(run: RunRecord, samples: Samples) -> Sample:
    """The manifest's columns for a run's inputs. Where those differ, the first input counts."""
    sample: Sample = {}
    for file in reversed(run["inputs"]):
        sample |= samples.by_input.get(file["path"], {})
    return sample


def _conflicts(of_manifest: Sequence[Sample], of_table: Sequence[Sample], table: SampleTable) -> list[Finding]:
    overruled = {
        name
        for earlier, row in zip(of_manifest, of_table, strict=True)
        for name, text in row.items()
        if earlier.get(name) and earlier[name] != text
    }
    if not overruled:
        return []
    columns = some_of(sorted(overruled))
    message = f"The manifest and {table.path.name} disagree in {columns}. The sample table is followed."
    return [warning("conflicting-samples", message)]


def _from_table(summary: Summary, table: SampleTable, is_shared: bool, findings: list[Finding]) -> list[Sample]:
    """Each run's sample by the table. What does not fit is added to `findings`."""
    runs = KnownRun.all_of(summary)
    file = table.path.name
    meant = runs_meant(table.rows, runs)
    rows_of_run = defaultdict[int, list[SampleRow]](list)
    for row, found in meant.items():
        if len(found) == 1:
            rows_of_run[found[0]].append(row)
    findings += table.findings

    unsure = {row.run: found for row, found in meant.items() if len(found) > 1}
    if unsure:
        fits = [f"{name} ({some_of([runs[at].name for at in found])})" for name, found in unsure.items()]
        message = f"{file}: rows that fit several runs are used for none of them: {some_of(fits)}."
        findings.append(warning("ambiguous-sample-rows", message, "Name each run as the result does."))

    rivals = {at: rows for at, rows in rows_of_run.items() if not _is_one_run(rows, table.is_multiplexed)}
    if rivals:
        lines = [f"{runs[at].name} (lines {some_of([str(row.line) for row in rows])})" for at, rows in rivals.items()]
        message = f"{file}: runs that several differing rows fit have no sample: {some_of(lines)}."
        findings.append(warning("ambiguous-sample-rows", message))

    count = len(summary["runs"])
    doubtful = {at for found in unsure.values() for at in found}
    bare = [runs[at].name for at in range(count) if at not in rows_of_run and at not in doubtful]
    if bare:
        message = f"{file} has no row for {len(bare):,} of the {count:,} runs: {some_of(bare)}."
        findings.append(warning("runs-without-sample", message))
    if not is_shared:
        findings += unused_rows(table, meant)
    return [{} if at in rivals else _merged(rows_of_run[at]) for at in range(count)]


def unused_rows(table: SampleTable, meant: Mapping[SampleRow, list[int]]) -> list[Finding]:
    names = list(dict.fromkeys(row.run for row, found in meant.items() if not found))
    runs = "a run that is" if len(names) == 1 else f"{len(names):,} runs that are"
    message = f"{table.path.name} names {runs} not in the result: {some_of(names)}."
    return [warning("unused-sample-rows", message)] if names else []


def _is_one_run(rows: Sequence[SampleRow], is_multiplexed: bool) -> bool:
    """Whether rows describe one run. The channels of one file do, but a/x.raw and b/x.raw are two files."""
    return len({row.cells for row in rows}) == 1 or (is_multiplexed and len({row.run.casefold() for row in rows}) == 1)


def _merged(rows: Iterable[SampleRow]) -> Sample:
    """The rows of a run as one sample, in which a column holds each of its values once."""
    values = defaultdict[str, set[str]](set)
    for row in rows:
        for name, text in row.cells:
            values[name].add(text)
    return {name: SEVERAL.join(in_natural_order(texts - {""})) for name, texts in values.items()}
