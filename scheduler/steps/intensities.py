"""Read a dataset's tables of intensities, and settle its design, before any model is trained.

The readers are in `engine/formats/intensities/`. In `engine/quantification/`, `sources.py` gives each run its table,
and `design.py` says which runs and channels are which sample.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, about, warning
from percogrid.engine.naming.files import run_key
from percogrid.engine.quantification.design import Design, isobaric_design, label_free_design, rows_of_runs
from percogrid.engine.quantification.sources import Assignment, Quantification, assign_tables
from percogrid.engine.study.sample_columns import is_blank
from percogrid.engine.study.samples import KnownRun
from percogrid.engine.study.wording import some_of
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.tasks.intensities import RunRows, StoredIntensities, ingest_intensities
from percogrid.scheduler.planning.datasets import Dataset
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.dispatch import DatasetRefused, Steps

LACKS_RUNS = "there are no intensities for"  # by which a server knows that the tables themselves are sound


@dataclass(frozen=True, kw_only=True)
class StudyIntensities:
    """A dataset's design, and where the intensities of each run are."""

    asked: Quantification
    design: Design
    tables: list[StoredIntensities]  # those that are used
    rows: dict[str, RunRows]  # by run, as are the next two
    purity: dict[str, RunRows]
    spectra: dict[str, Path]
    findings: list[Finding]


def _known_run(dataset: str, name: str, searches: Sequence[ParsedRun]) -> KnownRun:
    files = [file["path"] for search in searches for file in search.inputs]
    for search in searches:
        files += [
            search.name,
            search.contents["spectrum_file"],
            search.contents["understanding"]["spectrum_file"] or "",
        ]
    return KnownRun(dataset, name, tuple(dict.fromkeys(filter(None, files))))


def read_intensities(steps: Steps, dataset: Dataset, runs: Sequence[ParsedRun]) -> list[StoredIntensities]:
    """Read the tables that may serve some of these runs. A folder may hold those of many other datasets."""
    if not dataset.quantification:
        return []
    keys = {run_key(name) for run in runs for name in _known_run(dataset.name, run.name, [run]).files}
    files = [
        file
        for file in dataset.quantification.files
        if file.kind == "ions" or file.runs is None or not keys.isdisjoint(map(run_key, file.runs))
    ]
    tasks = [
        Task("intensities", file.path.name, partial(ingest_intensities, steps.store, file, steps.budget))
        for file in files
    ]
    tables = steps.run_or_refuse("Reading the intensities", tasks)
    steps.cached += [table.stage for table in tables]
    return tables


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise DatasetRefused(str(error)) from None


def design_study(
    dataset: Dataset, layout: SearchLayout, tables: Sequence[StoredIntensities], failed: Iterable[str]
) -> StudyIntensities | None:
    """Give each run its intensities and its samples, if the dataset is quantified. `failed` runs are left out."""
    asked = dataset.quantification
    if not asked:
        return None
    runs = [_known_run(dataset.name, name, layout.at(positions)) for name, positions in layout.by_run.items()]
    with _refusing():
        described = rows_of_runs(runs, dataset.samples)
        if asked.source == "spectra":
            design = isobaric_design(described, asked.reference)
            spectra = _spectrum_files(layout, design)
            return StudyIntensities(
                asked=asked, design=design, tables=[], rows={}, purity={}, spectra=spectra, findings=design.findings
            )

        runs_of_sample = {}
        if tables and all(table.file.kind != "reporters" for table in tables):
            runs_of_sample = {group.name: group.runs for group in label_free_design(described, None).groups}
        known = [*runs, *(KnownRun(dataset.name, name, files=()) for name in failed)]
        assigned = assign_tables([(table.file, table.runs) for table in tables], known, runs_of_sample)
        unused = _unused(asked, tables, assigned)
        # A table of ions has no row for a run in which its program found nothing.
        may_lack = runs_of_sample and assigned.intensities
        served = [name for name in layout.by_run if not (may_lack and is_blank(name, described[name][0].cells))]
        _check_all_served(served, assigned, unused, asked)
        rows = {
            name: tables[table].rows_of(run) for name, (table, run) in assigned.intensities.items() if name in described
        }
        kinds = {source.file.kind: source.file for source in rows.values()}
        if len(kinds) > 1:
            first, second, *_ = kinds.values()
            raise InputError(f"{first.path} holds {first.kind}, but {second.path} {second.kind}; they cannot be joined")
        design = (isobaric_design if "reporters" in kinds else label_free_design)(described, asked.reference)

    findings = list(design.findings)
    if unused and not asked.is_shared:
        message = f"The intensities of {len(unused):,} runs that are not in the result are left out: {some_of(unused)}."
        findings.append(warning("unused-intensities", message))
    purity = {name: tables[table].rows_of(run) for name, (table, run) in assigned.purity.items() if name in described}
    files = {source.file for source in (*rows.values(), *purity.values())}
    used = [table for table in tables if table.file in files]
    findings += [about(table.file.path.name, finding) for table in used for finding in table.contents["findings"]]
    return StudyIntensities(
        asked=asked,
        design=design,
        tables=used,
        rows=rows,
        purity=purity,
        spectra={},
        findings=findings,
    )


def _unused(asked: Quantification, tables: Sequence[StoredIntensities], assigned: Assignment) -> list[str]:
    """The runs that have intensities and are not the dataset's, whether or not their tables were read."""
    read = {table.file for table in tables}
    of_unread = [name for file in asked.files if file not in read for name in file.runs or ()]
    return list(dict.fromkeys([*assigned.unused, *of_unread]))


def _check_all_served(runs: Sequence[str], assigned: Assignment, unused: Sequence[str], asked: Quantification) -> None:
    bare = [name for name in runs if name not in assigned.intensities]
    if bare:
        source = some_of([str(file.path) for file in asked.files], most=1)
        others = f" Those of {some_of(unused)} belong to no run of the dataset." if unused else ""
        raise InputError(
            f"{source}: {LACKS_RUNS} {len(bare):,} of the {len(runs):,} runs: {some_of(bare)}.{others} "
            "A table must name each run as its search does, in a column or by the name of its file. A run that "
            "the sample table calls a blank needs none"
        )


def _spectrum_files(layout: SearchLayout, design: Design) -> dict[str, Path]:
    """The spectra that each run was rescored with, which are its last input."""
    if any(channel.isdigit() and len(channel) < 3 for channel in design.channels):
        raise InputError("to find the reporter ions in spectra, the sample table must name each channel, as in 127N")
    files = {}
    for name, positions in layout.by_run.items():
        with_spectra = [search for search in layout.at(positions) if search.contents["fragment_tolerance"]]
        if not with_spectra or len(with_spectra[0].inputs) < 2:
            raise InputError(f"--quantify spectra: the run {name} has no spectra; give them with --spectra")
        files[name] = Path(with_spectra[0].inputs[-1]["path"])
    return files
