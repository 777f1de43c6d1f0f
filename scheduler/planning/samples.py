"""One table of samples for all datasets of a job."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.tables.samples import SampleRow, SampleTable, read_samples
from percogrid.engine.study.samples import KnownRun, runs_meant, unused_rows
from percogrid.engine.study.wording import some_of
from percogrid.scheduler.planning.datasets import Dataset


def described(datasets: Sequence[Dataset], path: Path, problems: list[str]) -> list[Dataset]:
    """Each dataset with the rows that can mean its runs. Some runs get their names only when a table is cut."""
    table = read_samples(path, problems)
    if table is None:
        return list(datasets)
    runs = [KnownRun(one.name, run.name, tuple(map(str, run.paths))) for one in datasets for run in one.runs]
    rows = defaultdict[str, list[SampleRow]](list)
    unsure = defaultdict[str, list[str]](list)
    known = {one.name for one in datasets}
    for row, found in runs_meant(table.rows, runs).items():
        owners = {row.dataset} if row.dataset in known else {runs[at].dataset for at in found}
        if len(owners) > 1 and len({runs[at].files[0] for at in found}) > 1:
            for owner in owners:
                unsure[owner].append(row.run)
        else:
            for owner in owners or [""]:
                rows[owner].append(row)

    def share_of(dataset: str) -> SampleTable:
        names = list(dict.fromkeys(unsure[dataset]))
        ambiguous = warning(
            "ambiguous-sample-rows",
            f"{path.name}: rows that fit runs of several datasets are used for none of them: {some_of(names)}.",
            "Give each run a row, with its dataset's name in a column headed “dataset”.",
        )
        own = sorted(rows[dataset] + rows[""], key=lambda row: row.line)
        return replace(table, rows=tuple(own), findings=(*table.findings, ambiguous) if names else table.findings)

    return [
        replace(one, samples=replace(one.samples, table=share_of(one.name), is_shared=len(datasets) > 1))
        for one in datasets
    ]


def left_over(datasets: Sequence[Dataset], read: Iterable[KnownRun] = ()) -> list[Finding]:
    """The finding on rows that no dataset of the job has a run for. A lone dataset makes it itself.

    `read` are the runs under the names that they have once their inputs have been read.
    """
    tables = [one.samples.table for one in datasets if one.samples.table and one.samples.is_shared]
    if not tables:
        return []
    runs = [KnownRun(one.name, run.name, tuple(map(str, run.paths))) for one in datasets for run in one.runs]
    return unused_rows(tables[0], runs_meant({row: None for table in tables for row in table.rows}, [*runs, *read]))
