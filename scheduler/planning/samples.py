"""One table of samples for all datasets of a job."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.tables.samples import SampleRow, read_samples
from percogrid.engine.study.samples import KnownRun, runs_meant, unused_rows
from percogrid.engine.study.wording import some_of
from percogrid.scheduler.planning.datasets import Dataset


def with_samples(datasets: Sequence[Dataset], path: Path, problems: list[str]) -> list[Dataset]:
    """The datasets, each with the rows that can mean its runs. Some runs get their names only when a table is cut."""
    table = read_samples(path, problems)
    if table is None:
        return list(datasets)
    runs = _known_runs(datasets)
    names = {dataset.name for dataset in datasets}
    rows = defaultdict[str, list[SampleRow]](list)
    unclaimed: list[SampleRow] = []  # every dataset gets these
    ambiguous = defaultdict[str, list[str]](list)
    for row, found in runs_meant(table.rows, runs).items():
        owners = {row.dataset} if row.dataset in names else {runs[at].dataset for at in found}
        if not owners:
            unclaimed.append(row)
        elif len(owners) > 1 and len({runs[at].files[0] for at in found}) > 1:
            for owner in owners:
                ambiguous[owner].append(row.run)
        else:
            for owner in owners:
                rows[owner].append(row)

    described = []
    for dataset in datasets:
        findings = list(table.findings)
        if ambiguous[dataset.name]:
            findings.append(_ambiguous_rows(path, ambiguous[dataset.name]))
        in_order = sorted(rows[dataset.name] + unclaimed, key=lambda row: row.line)
        share = replace(table, rows=tuple(in_order), findings=tuple(findings))
        samples = replace(dataset.samples, table=share, is_shared=len(datasets) > 1)
        described.append(replace(dataset, samples=samples))
    return described


def _ambiguous_rows(path: Path, runs: Sequence[str]) -> Finding:
    names = list(dict.fromkeys(runs))
    return warning(
        "ambiguous-sample-rows",
        f"{path.name}: rows that fit runs of several datasets are used for none of them: {some_of(names)}.",
        "Give each run a row, with its dataset's name in a column headed “dataset”.",
    )


def _known_runs(datasets: Sequence[Dataset]) -> list[KnownRun]:
    return [
        KnownRun(dataset.name, run.name, tuple(map(str, run.paths))) for dataset in datasets for run in dataset.runs
    ]


def left_over(datasets: Sequence[Dataset], read: Iterable[KnownRun] = ()) -> list[Finding]:
    """The finding on rows that no dataset of the job has a run for. A lone dataset makes it itself.

    `read` are the runs under the names that they have once their inputs have been read.
    """
    tables = [dataset.samples.table for dataset in datasets if dataset.samples.table and dataset.samples.is_shared]
    if not tables:
        return []
    rows = dict.fromkeys(row for table in tables for row in table.rows)
    return unused_rows(tables[0], runs_meant(rows, [*_known_runs(datasets), *read]))
