"""Where a dataset's intensities come from, and which table serves which run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from percogrid.engine.errors import InputError
from percogrid.engine.formats.intensities.records import TableKind
from percogrid.engine.formats.tables.samples import SampleRow
from percogrid.engine.study.samples import KnownRun, runs_meant
from percogrid.engine.study.wording import some_of

SourceKind = Literal["tables", "inputs", "spectra"]


@dataclass(frozen=True)
class IntensityFile:
    """A table of intensities, as far as its header tells."""

    path: Path
    format: str
    kind: TableKind
    rank: int  # of several tables of one run, that with the lowest is used
    runs: tuple[str, ...] | None  # None if its rows name them
    of_inputs: tuple[str, ...] = ()  # it serves only the runs of these searches; if none, any run


@dataclass(frozen=True)
class Quantification:
    """What a job asks of a dataset's abundances."""

    source: SourceKind
    files: tuple[IntensityFile, ...]
    reference: str | None
    normalise: bool
    is_shared: bool  # the tables serve other datasets too, so the runs that this one lacks are no surprise


class RunOfTable(NamedTuple):
    """The rows that one table has of one run."""

    table: int  # its place among the tables
    run: int  # its place among that table's runs


def runs_named(names: Sequence[str], runs: Sequence[KnownRun]) -> list[list[str]]:
    """For each of some names in a table, the runs that it may mean."""
    rows = [SampleRow(number, name, cells=()) for number, name in enumerate(names)]
    meant = runs_meant(rows, runs)
    return [[runs[at].name for at in meant[row]] for row in rows]


@dataclass(frozen=True)
class Assignment:
    """The tables of each run."""

    intensities: dict[str, RunOfTable]
    purity: dict[str, RunOfTable]
    unused: list[str]  # the runs of the tables that the dataset lacks


def assign_tables(
    tables: Sequence[tuple[IntensityFile, Sequence[str]]],
    runs: Sequence[KnownRun],
    runs_of_sample: Mapping[str, Sequence[str]],
) -> Assignment:
    """Give each run its table. Each table comes with the names of its runs.

    FragPipe and others add up a sample's fractions themselves, so a name may also be that of a label-free sample.
    """
    offers = defaultdict[tuple[str, bool], list[RunOfTable]](list)
    unused = []
    for number, fitting in enumerate(_all_fitting(tables, runs)):
        file, names = tables[number]
        for place, (name, meant) in enumerate(zip(names, fitting, strict=True)):
            if len(meant) > 1:
                raise InputError.at(file.path, f"its run {name!r} fits several of the dataset's: {some_of(meant)}")
            if not meant and file.kind == "ions":
                meant = list(runs_of_sample.get(name, ()))
            if not meant:
                unused.append(name)
            for run in meant:
                offers[run, file.kind == "purity"].append(RunOfTable(number, place))

    chosen: dict[bool, dict[str, RunOfTable]] = {False: {}, True: {}}
    for (run, is_purity), offered in offers.items():
        best = min(tables[offer.table][0].rank for offer in offered)
        first, *others = (offer for offer in offered if tables[offer.table][0].rank == best)
        if others:
            files = [f"{tables[table][0].path} ({tables[table][1][place]})" for table, place in (first, others[0])]
            raise InputError(f"both {files[0]} and {files[1]} hold intensities of the run {run}; give --quantify one")
        chosen[is_purity][run] = first
    return Assignment(intensities=chosen[False], purity=chosen[True], unused=list(dict.fromkeys(unused)))


def _all_fitting(
    tables: Sequence[tuple[IntensityFile, Sequence[str]]], runs: Sequence[KnownRun]
) -> list[list[list[str]]]:
    """`runs_named` for each table. Those that serve the same searches are matched at once, since they may be many."""
    runs_of_input = defaultdict[str, list[KnownRun]](list)
    for run in runs:
        for path in set(run.files):
            runs_of_input[path].append(run)
    alike = defaultdict[tuple[str, ...], list[int]](list)
    for number, (file, _) in enumerate(tables):
        alike[file.of_inputs].append(number)

    fitting: dict[int, list[list[str]]] = {}
    for inputs, numbers in alike.items():
        served = list(dict.fromkeys(run for path in inputs for run in runs_of_input[path])) if inputs else runs
        meant = iter(runs_named([name for number in numbers for name in tables[number][1]], served))
        fitting |= {number: [next(meant) for _ in tables[number][1]] for number in numbers}
    return [fitting[number] for number in range(len(tables))]
