"""The first pass over a dataset's runs, and the check that no spectrum is counted twice."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from percogrid.engine.loading.run import Run
from percogrid.engine.loading.spectrum_files import find_file, plain_name
from percogrid.engine.summary import SkippedInput
from percogrid.nodes.store.parts import ParsedRun, bytes_of, sketch_name
from percogrid.nodes.tasks.ingest import find_same_spectra
from percogrid.nodes.tasks.prepare import Preparation, prepare_input, prepare_run
from percogrid.scheduler.planning.datasets import folder_name
from percogrid.scheduler.planning.plan import unpacked_bytes
from percogrid.scheduler.runners.tasks import Failure, Task
from percogrid.scheduler.steps.dispatch import Steps


def prepare_runs(steps: Steps, inputs: Sequence[Run], plan: Preparation, failed: dict[str, str]) -> list[ParsedRun]:
    """The runs that can be used. Each of the others goes into `failed`, with the cause."""
    sizes = [max(unpacked_bytes(given), 1) for given in inputs]
    total, runs = sum(sizes), list[ParsedRun]()
    tasks = [
        Task("prepare", given.name, partial(prepare_input, plan, given, size / total), given.name, size)
        for given, size in zip(inputs, sizes, strict=True)
    ]
    for given, result in zip(inputs, steps.attempt("Reading", tasks), strict=True):
        if isinstance(result, Failure):
            names_file = any(result.message.startswith(str(path)) for path in given.paths)
            failed[given.name] = result.message if names_file else f"{given.target}: {result.message}"
        else:
            runs += result
    spectra = {str(given.target): given.spectra_choices for given in inputs}
    runs = _named(runs, {given.name for given in inputs})
    steps.kept += dict.fromkeys(run.stage for run in runs)
    prepared = _prepare_cut(steps, runs, spectra, plan, failed)
    steps.kept += [run.stage for run in prepared if run.contents["is_cut"]]
    return prepared


def _prepare_cut(
    steps: Steps, runs: list[ParsedRun], spectra: dict[str, tuple[Path, ...]], plan: Preparation, failed: dict[str, str]
) -> list[ParsedRun]:
    """One task has read each table. The rest of the first pass takes its runs side by side."""
    psms, cut, tasks = sum(run.contents["psms"] for run in runs), [run for run in runs if run.contents["is_cut"]], []
    for run in cut:
        choices = spectra[run.inputs[0]["path"]]
        choices = choices and (find_file(run.contents["spectrum_file"], choices) or choices[0],)
        tasks.append(Task("prepare", run.name, partial(prepare_run, plan, run, choices, psms), run.name, bytes_of(run)))
    prepared = {run.name: run for run in runs}
    for run, outcome in zip(cut, steps.attempt("Preparing each spectrum file", tasks), strict=True):
        if isinstance(outcome, Failure):
            failed[run.name] = f"{prepared.pop(run.name).inputs[0]['path']}: {outcome.message}"
        else:
            prepared[run.name] = outcome
    return list(prepared.values())


def _named(runs: list[ParsedRun], inputs: set[str]) -> list[ParsedRun]:
    """A run that was cut from a table is named for its spectrum file, and if need be for the table too."""
    wishes = {
        at: folder_name(plain_name(run.contents["spectrum_file"]) or run.name)
        for at, run in enumerate(runs)
        if run.contents["is_cut"]
    }
    taken = {name.casefold() for name in inputs - {runs[at].name for at in wishes}}
    rivals, named = Counter(name.casefold() for name in wishes.values()), list(runs)
    for at, wish in wishes.items():
        is_free = rivals[wish.casefold()] == 1 and wish.casefold() not in taken
        wish = wish if is_free else folder_name(f"{runs[at].name}_{wish}")
        name = next(own for n in count(1) if (own := wish if n == 1 else f"{wish}_{n}").casefold() not in taken)
        taken.add(name.casefold())
        named[at] = replace(runs[at], name=name)
    return named


def counted_once(steps: Steps, runs: list[ParsedRun]) -> tuple[list[ParsedRun], list[SkippedInput]]:
    """Of several searches of the same spectra, only the one with the most spectra, and then features, is kept."""
    if len(runs) < 2:
        return runs, []
    ranked = sorted(runs, key=lambda run: (-run.contents["spectra"], -len(run.features), run.name))
    stage = steps.stage("same-spectra", [run.key for run in ranked])
    described = [(run.stage / sketch_name(run.contents["number"]), run.contents["features"]) for run in ranked]
    repeats: dict[int, int] = {}
    for first, second in sorted(steps.one("Comparing the runs' spectra", find_same_spectra, stage, described)):
        if first not in repeats:
            repeats.setdefault(second, first)
    skipped = [
        SkippedInput(
            path=ranked[second].inputs[0]["path"],
            reason=f"{_within(ranked[second], 'its run {} ')}holds the same spectra as "
            f"{_within(ranked[first], 'the run {} of ')}{ranked[first].inputs[0]['path']}, so it is left out and they "
            "are counted once. Give only one of the two, or count both with --allow-same-spectra",
        )
        for second, first in sorted(repeats.items())
    ]
    names = {ranked[at].name for at in repeats}
    return [run for run in runs if run.name not in names], skipped


def _within(run: ParsedRun, words: str) -> str:
    return words.format(run.name) if run.contents["is_cut"] else ""


def numbered(runs: Sequence[ParsedRun]) -> list[ParsedRun]:
    """Copies of one run, where they are allowed, must still be different spectra."""
    seen: Counter[int] = Counter()
    copies = []
    for run in runs:
        copies.append(replace(run, copy=seen[run.contents["fingerprint"]]))
        seen[run.contents["fingerprint"]] += 1
    return copies
