"""The first pass over a dataset's runs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from percogrid.engine.formats.searches.records import NO_MATCHES
from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.loading.run import Run
from percogrid.engine.naming.files import plain_name
from percogrid.nodes.store.parts import ParsedRun, bytes_of
from percogrid.nodes.tasks.read import Preparation, prepare_input, prepare_run
from percogrid.scheduler.planning.datasets import folder_name, free_name
from percogrid.scheduler.planning.plan import unpacked_bytes
from percogrid.scheduler.planning.search_names import search_in_file
from percogrid.scheduler.runners.tasks import Failure, Task
from percogrid.scheduler.steps.dispatch import Steps

_LEAST_CHANCE = 0.001  # that any run of a dataset lacks decoys or targets by luck


def prepare_runs(
    steps: Steps, inputs: Sequence[Run], plan: Preparation, failed: dict[str, str], blanks: list[Run]
) -> list[ParsedRun]:
    """The runs that can be used. Inputs without matches go into `blanks`, and the others into `failed`."""
    sizes = [max(unpacked_bytes(given), 1) for given in inputs]
    total = sum(sizes)
    runs = list[ParsedRun]()
    tasks = [
        Task("prepare", given.name, partial(prepare_input, plan, given, size / total), given.name, size)
        for given, size in zip(inputs, sizes, strict=True)
    ]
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
    spectra = {str(given.target): given.spectra_choices for given in inputs}
    runs = _named(runs, {given.name for given in inputs})
    faults = _label_faults(runs)
    failed |= faults
    runs = [run for run in runs if run.name not in faults]
    steps.kept += dict.fromkeys(run.stage for run in runs)
    prepared = _prepare_cut(steps, runs, spectra, plan, failed)
    steps.kept += [run.stage for run in prepared if run.contents["is_cut"]]
    return prepared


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


def _prepare_cut(
    steps: Steps, runs: list[ParsedRun], spectra: dict[str, tuple[Path, ...]], plan: Preparation, failed: dict[str, str]
) -> list[ParsedRun]:
    """One task has read each table. The rest of the first pass takes its runs side by side."""
    psms = sum(run.contents["psms"] for run in runs)
    cut = [run for run in runs if run.contents["is_cut"]]
    tasks = []
    for run in cut:
        choices = spectra[run.inputs[0]["path"]]
        choices = tuple(SpectrumFolder(choices).closest(run.contents["spectrum_file"])) or choices[:1]
        tasks.append(Task("prepare", run.name, partial(prepare_run, plan, run, choices, psms), run.name, bytes_of(run)))
    prepared = {run.name: run for run in runs}
    for run, outcome in zip(cut, steps.attempt("Preparing each spectrum file", tasks), strict=True):
        if isinstance(outcome, Failure):
            failed[run.name] = f"{prepared.pop(run.name).inputs[0]['path']}: {outcome.message}"
        else:
            prepared[run.name] = outcome
    return list(prepared.values())


def _named(runs: list[ParsedRun], inputs: set[str]) -> list[ParsedRun]:
    """A run that was cut from an input is named for its spectrum file and its search, and if need be for the input."""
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
