"""Join the runs of an earlier job with new ones, into the datasets that a fresh job on all of them would have."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from percogrid.engine.confinement import Confinement
from percogrid.engine.loading.run import Run
from percogrid.scheduler.planning.datasets import Dataset, run_name, split_by_run
from percogrid.scheduler.planning.intensities import EarlierTables, with_earlier_tables


@dataclass(frozen=True)
class Earlier:
    """The datasets of the job that a new one adds to."""

    datasets: Sequence[Dataset] = ()
    unchanged: frozenset[Run] = frozenset()  # as `unnamed` gives them: they were checked then, and are not opened now
    tables: Sequence[EarlierTables] = ()  # of intensities

    def vouches_for(self, run: Run) -> bool:
        return bool(self.unchanged) and unnamed(run) in self.unchanged


def unnamed(run: Run) -> Run:
    """The run under the name that it has alone. Among others it may need that of its folder too."""
    return replace(run, name=run_name(run.target))


def joined(
    earlier: Earlier, new: Sequence[Dataset], each: bool, within: Confinement, problems: list[str]
) -> list[Dataset]:
    """The earlier and the new datasets. Those of one name become one, and a search given again replaces its run."""
    changed = [run for dataset in earlier.datasets for run in dataset.runs if not earlier.vouches_for(run)]
    paths = [path for run in changed for path in (*run.paths, *run.spectra_choices)]
    paths += [dataset.fasta for dataset in earlier.datasets if dataset.fasta]
    outside = [path for path in paths if not within.admits(path, problems)]
    if outside:
        return []  # or planning would open them, and its errors would quote them
    runs = defaultdict[str, dict[Path, Run]](dict)
    origins = dict[str, Dataset]()
    of_search = dict[Path, Dataset]()
    sources = {dataset.name: {run.quantify for run in dataset.runs} for dataset in earlier.datasets}
    for dataset in (*earlier.datasets, *(_with_source(added, sources.get(added.name, set())) for added in new)):
        origins[dataset.name] = _merged(origins.get(dataset.name, dataset), dataset)
        for run in dataset.runs:
            runs["" if each else dataset.name][run.target.resolve()] = unnamed(run)
            of_search[run.target] = dataset
    if each:
        return with_earlier_tables(split_by_run(list(runs[""].values()), of_search), earlier.tables, within, problems)
    if len({name.casefold() for name in runs}) < len(runs):
        problems.append("a dataset's name differs from an earlier one only in letter case; spell them alike")
    datasets = [replace(origins[name], runs=Dataset.of(name, list(runs[name].values())).runs) for name in sorted(runs)]
    return with_earlier_tables(datasets, earlier.tables, within, problems)


def _with_source(new: Dataset, sources: set[str | None]) -> Dataset:
    """New runs with the source of intensities that a manifest gave all earlier runs of their dataset, if it did."""
    if len(sources) != 1:
        return new
    [source] = sources
    return replace(new, runs=tuple(replace(run, quantify=run.quantify or source) for run in new.runs))


def _merged(earlier: Dataset, new: Dataset) -> Dataset:
    samples = replace(new.samples, by_input={**earlier.samples.by_input, **new.samples.by_input})
    return replace(new, fasta=new.fasta or earlier.fasta, samples=samples)
