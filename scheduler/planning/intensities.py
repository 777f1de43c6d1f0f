"""Find the tables that --quantify means, and check their headers."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple, cast

from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import InputError
from percogrid.engine.formats.intensities.detect import open_intensities, run_of_file
from percogrid.engine.formats.intensities.records import NoIntensities
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.quantification.sources import IntensityFile, Quantification, SourceKind
from percogrid.engine.study.wording import some_of
from percogrid.nodes.store import shared
from percogrid.scheduler.planning.arguments import SOURCE_WORDS, JobArguments, PathLike
from percogrid.scheduler.planning.datasets import Dataset, absolute

_RANKS_PER_AGE = 100  # more than any format's rank


def source_text(source: PathLike) -> str:
    """A source as a run keeps it: one of the two words, or an absolute path. `./spectra` is a folder."""
    return source if isinstance(source, str) and source in SOURCE_WORDS else os.fspath(absolute(source))


class EarlierTables(NamedTuple):
    """The tables that one source gave an earlier job."""

    paths: tuple[Path, ...]
    inputs: tuple[str, ...]  # the searches that a manifest gave them for; if none, they serve any run
    age: int  # how many jobs ago


def with_earlier_tables(
    datasets: Sequence[Dataset], earlier: Sequence[EarlierTables], within: Confinement, problems: list[str]
) -> list[Dataset]:
    """The datasets with the tables of earlier jobs, the newest first. `with_intensities` adds the job's own."""
    of_all: list[IntensityFile] = []
    of_search = defaultdict[str, list[int]](list)
    files = []
    for number, group in enumerate(earlier):
        files.append(_outlines_of(group, within, problems))
        if not group.inputs:
            of_all += files[-1]
        for search in group.inputs:
            of_search[search].append(number)

    planned = []
    for dataset in datasets:
        served = defaultdict[int, list[str]](list)
        for run in dataset.runs:
            for number in of_search[str(run.target)]:
                served[number].append(str(run.target))
        of_some = [replace(file, of_inputs=tuple(served[number])) for number in served for file in files[number]]
        tables = tuple(sorted([*of_all, *of_some], key=lambda file: file.rank))
        quantification = Quantification("tables", tables, reference=None, normalise=True, is_shared=False)
        planned.append(replace(dataset, quantification=quantification if tables else None))
    return planned


def _outlines_of(group: EarlierTables, within: Confinement, problems: list[str]) -> list[IntensityFile]:
    """The tables, ranked so that any newer one goes before them."""
    files = []
    for path in (path for path in group.paths if within.admits(path, problems)):
        try:
            file = _outline(path)
            files.append(replace(file, rank=file.rank + group.age * _RANKS_PER_AGE))
        except InputError as error:
            problems.append(str(error))
    return files


def with_intensities(
    datasets: Sequence[Dataset], arguments: JobArguments, within: Confinement, problems: list[str]
) -> list[Dataset]:
    """The datasets, each with what is to be quantified. A manifest's source for a run goes before the job's."""
    tables_at = cache(lambda source: _tables_at(Path(source), within, problems))
    planned = []
    for dataset in datasets:
        searches = searches_by_source(dataset, arguments)
        sources = [source for source in searches if source]
        earlier = dataset.quantification.files if dataset.quantification else ()
        if not (sources or earlier):
            planned.append(dataset)
            continue
        kinds = {_kind_of(source) for source in sources}
        if None in searches and earlier:
            kinds.add("tables")
        elif None in searches:
            problems.append(f"dataset {dataset.name!r}: no intensities are given for {some_of(searches[None])}")
        if len(kinds) > 1:
            problems.append(f"dataset {dataset.name!r}: its intensities must all be {' or all '.join(sorted(kinds))}")

        kind = min(kinds)
        files = []
        if kind == "tables":
            for source in sources:
                served = tuple(searches[source]) if len(searches) > 1 else ()
                files += [replace(file, of_inputs=served) if served else file for file in tables_at(source)]
            files = _without_repeats([*files, *earlier])
        elif kind == "inputs":
            files = _searches_with_intensities(dataset, problems)
        else:
            _check_spectra(dataset, problems)
        quantification = Quantification(
            source=kind,
            files=tuple(files),
            reference=_reference_of(dataset, problems) or arguments.get("reference"),
            normalise=arguments.get("normalise") is not False,
            is_shared=len(datasets) > 1,
        )
        planned.append(replace(dataset, quantification=quantification))
    if arguments.get("reference") and datasets and not any(dataset.quantification for dataset in planned):
        problems.append("--reference joins the plexes of a quantified study; give --quantify too")
    return planned


def searches_by_source(dataset: Dataset, arguments: JobArguments) -> dict[str | None, list[str]]:
    """A dataset's searches, by the source of their intensities. None has those without one."""
    given = arguments.get("quantify")
    of_job = source_text(given) if given else None
    searches: dict[str | None, list[str]] = {}
    for run in dataset.runs:
        searches.setdefault(run.quantify or of_job, []).append(str(run.target))
    return searches


def _without_repeats(files: Sequence[IntensityFile]) -> list[IntensityFile]:
    """The tables, but for those that an earlier one in the list offers to the same runs already."""
    offered = defaultdict[Path, list[tuple[str, ...]]](list)
    kept = []
    for file in files:
        if not any(serves_all(inputs, file.of_inputs) for inputs in offered[file.path]):
            offered[file.path].append(file.of_inputs)
            kept.append(file)
    return kept


def serves_all(inputs: Sequence[str], others: Sequence[str]) -> bool:
    """Whether a table for some searches also serves some others. No searches stand for all."""
    return not inputs or (bool(others) and set(inputs).issuperset(others))


def _kind_of(source: str) -> SourceKind:
    return cast(SourceKind, source) if source in SOURCE_WORDS else "tables"


def _outline(path: Path) -> IntensityFile:
    reader = open_intensities(path)
    runs = None if reader.runs is None else tuple(name or run_of_file(path) for name in reader.runs)
    return IntensityFile(path, format=reader.format, kind=reader.kind, rank=reader.rank, runs=runs)


def _tables_at(source: Path, within: Confinement, problems: list[str]) -> list[IntensityFile]:
    """The table at a path, or those in a folder. A program's folder holds other files too, which are passed over."""
    if not within.admits(source, problems):
        return []
    if not shared.exists(source):
        problems.append(f"{source}: does not exist. --quantify takes a file, a folder, or the word inputs or spectra")
        return []
    paths = [path for path in shared.entries(source, "[!.]*") if path.is_file()] if source.is_dir() else [source]
    files = []
    others = []
    earlier_problems = len(problems)
    for path in sorted(path for path in paths if within.admits(path, problems)):
        try:
            files.append(_outline(path))
        except NoIntensities as error:
            others.append(str(error))
        except InputError as error:
            problems.append(str(error))
    if len(problems) == earlier_problems and all(file.kind == "purity" for file in files):
        if source.is_dir():
            problems.append(" ".join([f"{source}: holds no table of intensities.", *others[:1]]))
        else:
            problems += others or [f"{source}: has no reporter ions; give the folder that holds them too"]
    return files


def _searches_with_intensities(dataset: Dataset, problems: list[str]) -> list[IntensityFile]:
    """The searches that have intensities. Where engines are combined, one of them will do."""
    files = []
    others = []
    for run in dataset.runs:
        try:
            files.append(replace(_outline(run.target), of_inputs=(str(run.target),)))
        except InputError as error:
            others.append(str(error))
    if not files:
        problems.append(f"--quantify inputs: {others[0]}")
    return files


def _check_spectra(dataset: Dataset, problems: list[str]) -> None:
    bare = [run.name for run in dataset.runs if not (run.spectra or run.spectra_choices)]
    if len(bare) == len(dataset.runs):
        problems.append(f"--quantify spectra: {some_of(bare)} has no spectra; give them with --spectra")


def _reference_of(dataset: Dataset, problems: list[str]) -> str | None:
    """The reference that a manifest gives the dataset."""
    rows = dataset.samples.by_input.values()
    named = sorted({text for row in rows for column, text in row.items() if text and plain_name(column) == "reference"})
    if len(named) > 1:
        problems.append(f"dataset {dataset.name!r}: has one reference, but the manifest gives {some_of(named)}")
    return named[0] if named else None
