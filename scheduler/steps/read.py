"""Read: parse each input into the store, as a run for each spectrum file and search that it holds.

This is the first pass over a run. The readers are in `engine/formats/searches/`, `engine/loading/` labels and keys
their rows, and `engine/features/` computes the features of each match.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from percogrid.engine.formats.searches.records import NO_MATCHES
from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.loading.run import Run
from percogrid.engine.naming.files import plain_name
from percogrid.engine.rescoring.columns import listed_among
from percogrid.nodes.store.parts import ParsedRun, bytes_of
from percogrid.nodes.tasks.fasta import DigestedDatabase
from percogrid.nodes.tasks.gene_map import StoredGeneMap
from percogrid.nodes.tasks.intensities import StoredIntensities
from percogrid.nodes.tasks.read import Preparation, has_spectra, holds_spectra, prepare_input, prepare_run
from percogrid.scheduler.planning.datasets import WITHOUT_SPECTRA, Dataset, folder_name, free_name, no_spectrum_file
from percogrid.scheduler.planning.plan import unpacked_bytes
from percogrid.scheduler.planning.search_names import search_in_file
from percogrid.scheduler.runners.tasks import Failure, Task
from percogrid.scheduler.steps.derive import feature_recipe
from percogrid.scheduler.steps.dispatch import DatasetFailed, Steps
from percogrid.scheduler.steps.fasta import read_database, read_gene_map
from percogrid.scheduler.steps.intensities import read_intensities
from percogrid.scheduler.steps.recipe import Recipe

_LEAST_CHANCE = 0.001  # that any run of a dataset lacks decoys or targets by luck


@dataclass
class Reading:
    """What was read of a dataset, and what could not be."""

    runs: list[ParsedRun]
    failed: dict[str, str]  # the cause, by the name of the run
    strays: list[tuple[Path, str]]  # files that are passed over, with the reason
    database: DigestedDatabase | None = None
    gene_map: StoredGeneMap | None = None
    intensities: list[StoredIntensities] = field(default_factory=list)
    failure: DatasetFailed | None = None  # why the dataset cannot go on, though it has runs

    def without(self, errors: dict[str, str]) -> Reading:
        """The reading after some more runs have failed."""
        runs = [run for run in self.runs if run.name not in errors]
        return replace(self, runs=runs, failed=self.failed | errors)


def read_dataset(steps: Steps, dataset: Dataset, recipe: Recipe) -> Reading:
    """Read a dataset's runs, its FASTA, its genes and its tables of intensities."""
    reading = read_runs(steps, dataset, recipe)
    if reading.runs:
        try:
            reading.database = read_database(steps, dataset.fasta, recipe.settings)
            reading.gene_map = read_gene_map(steps, recipe.gene_map, recipe.settings)
            reading.intensities = read_intensities(steps, dataset, reading.runs)
        except DatasetFailed as failure:
            reading.failure = failure
    return reading


def read_runs(steps: Steps, dataset: Dataset, recipe: Recipe) -> Reading:
    """Read a dataset's runs. While a run's table is at hand, it also gets the features that need no other run."""
    inputs = dataset.runs
    settings = recipe.settings
    is_small = sum(map(unpacked_bytes, inputs)) <= steps.budget.part_bytes
    saved = [model for model in (recipe.saved_model, *recipe.search_models.values()) if model]
    plan = Preparation(
        store=steps.store,
        dataset=steps.dataset,
        budget=steps.budget,
        settings=settings,
        recipe=feature_recipe(settings, recipe.saved_model),
        needs_training_sample=recipe.saved_model is not None or settings.model_per == "dataset",
        keeps_in_memory=is_small and steps.runner.is_in_process,
        uses_listed_ions=not saved or any(listed_among(model.features) for model in saved),
    )
    reading = _read_inputs(steps, inputs, plan)
    reading.strays = [*dataset.strays, *reading.strays]
    reading.runs = _named(reading.runs, {given.name for given in inputs})
    reading = reading.without(_label_faults(reading.runs))
    steps.cached += dict.fromkeys(run.stage for run in reading.runs)
    reading = _prepare_cut_runs(steps, reading, inputs, plan)
    steps.cached += [run.stage for run in reading.runs if run.contents["is_cut"]]
    return _with_spectra_checked(reading, inputs)


def _with_spectra_checked(reading: Reading, inputs: Sequence[Run]) -> Reading:
    """The reading with a finding for each run that lacks spectra. If a folder has those of no run, its runs fail."""
    if any(has_spectra(run) for run in reading.runs):
        return replace(reading, runs=[_noted_if_without_spectra(run) for run in reading.runs])
    folders = {str(given.target): given.spectra_choices[0].parent for given in inputs if given.spectra_choices}
    errors = {
        run.name: no_spectrum_file(folders[run.inputs[0]["path"]], plain_name(run.contents["spectrum_file"]))
        for run in reading.runs
        if run.inputs[0]["path"] in folders
    }
    return reading.without(errors)


def _noted_if_without_spectra(run: ParsedRun) -> ParsedRun:
    contents = run.contents
    if has_spectra(run) or holds_spectra(contents):
        return run
    return replace(run, contents={**contents, "findings": [*contents["findings"], (0, WITHOUT_SPECTRA)]})


def _read_inputs(steps: Steps, inputs: Sequence[Run], plan: Preparation) -> Reading:
    """A task for each input. One without matches is passed over, unless no input has any."""
    sizes = [max(unpacked_bytes(given), 1) for given in inputs]
    total = sum(sizes)
    tasks = [
        Task("prepare", given.name, partial(prepare_input, plan, given, size / total), run=given.name, size=size)
        for given, size in zip(inputs, sizes, strict=True)
    ]
    runs: list[ParsedRun] = []
    failed = {}
    blanks = []
    for given, result in zip(inputs, steps.attempt("Reading", tasks), strict=True):
        if isinstance(result, Failure):
            names_file = any(result.message.startswith(str(path)) for path in given.paths)
            failed[given.name] = result.message if names_file else f"{given.target}: {result.message}"
        elif result:
            runs += result
        else:
            blanks.append(given)
    if not runs:
        failed |= {given.name: f"{given.target}: {NO_MATCHES}" for given in blanks}
    return Reading(runs, failed, strays=[(given.target, NO_MATCHES) for given in blanks])


def _label_faults(runs: Sequence[ParsedRun]) -> dict[str, str]:
    """The runs that lack decoys or targets, unless they are so small that chance explains it, each with the cause."""
    sound = [run for run in runs if not run.contents["label_fault"]] or runs
    decoy_share = sum(run.contents["decoys"] for run in sound) / max(sum(run.contents["psms"] for run in sound), 1)
    faults = {}
    for run in runs:
        psms = run.contents["psms"]
        decoys = run.contents["decoys"]
        fault = run.contents["label_fault"]
        if decoys in (0, psms):
            chance = (decoy_share if decoys else 1 - decoy_share) ** psms
            is_luck = 0 < decoy_share < 1 and chance >= _LEAST_CHANCE / len(runs)
            if is_luck and not run.contents["has_unlabelled_decoys"]:
                continue
            fault = fault or (
                f"there are no {'target' if decoys else 'decoy'} PSMs among the {psms:,} of {run.name}, though "
                f"{decoy_share:.0%} of all matches are decoys. Search it as the others were searched."
            )
        if fault:
            faults[run.name] = f"{run.inputs[0]['path']}: {fault}"
    return faults


def _prepare_cut_runs(steps: Steps, reading: Reading, inputs: Sequence[Run], plan: Preparation) -> Reading:
    """Finish the first pass over the runs that were cut from an input of several spectrum files, side by side."""
    spectra = {str(given.target): given.spectra_choices for given in inputs}
    psms = sum(run.contents["psms"] for run in reading.runs)
    cut = [run for run in reading.runs if run.contents["is_cut"]]
    tasks = []
    for run in cut:
        choices = spectra[run.inputs[0]["path"]]
        choices = tuple(SpectrumFolder(choices).closest(run.contents["spectrum_file"]))
        call = partial(prepare_run, plan, run, choices, psms)
        tasks.append(Task("prepare", run.name, call, run=run.name, size=bytes_of(run)))
    prepared = {run.name: run for run in reading.runs}
    errors = {}
    for run, result in zip(cut, steps.attempt("Preparing each spectrum file", tasks), strict=True):
        if isinstance(result, Failure):
            errors[run.name] = f"{run.inputs[0]['path']}: {result.message}"
        else:
            prepared[run.name] = result
    return replace(reading, runs=list(prepared.values())).without(errors)


def _named(runs: list[ParsedRun], inputs: set[str]) -> list[ParsedRun]:
    """The runs under their names: one cut from an input takes those of its spectrum file and its search.

    Where that name is taken, the input's name goes before it.
    """
    wishes = {}
    for at, run in enumerate(runs):
        if run.contents["is_cut"] or run.contents["searches"]:
            file = plain_name(run.contents["spectrum_file"]) if run.contents["is_cut"] else ""
            wishes[at] = folder_name("_".join(filter(None, [file or run.name, search_in_file(run)])))
    taken = {name.casefold() for name in inputs - {runs[at].name for at in wishes}}
    rivals = Counter(name.casefold() for name in wishes.values())
    named = list(runs)
    for at, wish in wishes.items():
        is_free = rivals[wish.casefold()] == 1 and wish.casefold() not in taken
        wish = wish if is_free else folder_name(f"{runs[at].name}_{wish}")
        named[at] = replace(runs[at], name=free_name(wish, taken))
    return named
