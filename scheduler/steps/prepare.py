"""The steps that read a dataset's runs, and see that no spectrum is counted twice."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from percogrid.engine.loading.run import Run
from percogrid.engine.settings import Settings
from percogrid.engine.summary import SkippedInput
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.tasks.ingest import find_same_spectra, ingest, is_separate_search
from percogrid.scheduler.planning.plan import unpacked_bytes
from percogrid.scheduler.runners.tasks import Failure, Task
from percogrid.scheduler.steps.dispatch import Steps


def read_runs(steps: Steps, runs: Sequence[Run], settings: Settings, failed: dict[str, str]) -> list[ParsedRun]:
    """The runs that can be used. Each of the others goes into `failed`, with the cause."""
    read = partial(
        ingest, steps.store, settings=settings.reading, decoy_pattern=settings.decoy_pattern, budget=steps.budget
    )
    tasks = [Task("read", run.name, partial(read, run), run.name, unpacked_bytes(run)) for run in runs]
    parsed = []
    for run, result in zip(runs, steps.attempt("Reading", tasks), strict=True):
        if isinstance(result, Failure):
            names_file = any(result.message.startswith(str(path)) for path in run.paths)
            failed[run.name] = result.message if names_file else f"{run.target}: {result.message}"
            continue
        steps.kept.append(result.stage)
        usable = replace(result, ignored=settings.ignore_features)
        if settings.fdr != "competition" and not is_separate_search(result.contents):
            failed[run.name] = (
                f"{run.target}: spectra do not each have as many decoy as target matches, so this is a search of a "
                f"concatenated database. The {settings.fdr} estimate is only valid for separate searches; "
                "use --fdr competition"
            )
        elif not usable.features:
            failed[run.name] = f"{run.target}: --ignore-feature leaves it no feature"
        else:
            parsed.append(usable)
    return parsed


def counted_once(steps: Steps, runs: list[ParsedRun]) -> tuple[list[ParsedRun], list[SkippedInput]]:
    """Of several searches of the same spectra, only the one with the most spectra, and then features, is kept."""
    if len(runs) < 2:
        return runs, []
    ranked = sorted(runs, key=lambda run: (-run.contents["spectra"], -len(run.features), run.name))
    stage = steps.store.stage(steps.dataset, "same-spectra", [run.stage.key for run in ranked])
    described = [(run.stage, run.contents["features"]) for run in ranked]
    repeats: dict[int, int] = {}
    for first, second in sorted(steps.one("Comparing the runs' spectra", find_same_spectra, stage, described)):
        if first not in repeats:
            repeats.setdefault(second, first)
    skipped = [
        SkippedInput(
            path=ranked[second].inputs[0]["path"],
            reason=f"holds the same spectra as {ranked[first].inputs[0]['path']}, so it is left out and they are "
            "counted once. Give only one of the two, or count both with --allow-same-spectra",
        )
        for second, first in sorted(repeats.items())
    ]
    names = {ranked[at].name for at in repeats}
    return [run for run in runs if run.name not in names], skipped


def numbered(runs: Sequence[ParsedRun]) -> list[ParsedRun]:
    """Copies of one run, where they are allowed, must still be different spectra."""
    seen: Counter[int] = Counter()
    copies = []
    for run in runs:
        copies.append(replace(run, copy=seen[run.contents["fingerprint"]]))
        seen[run.contents["fingerprint"]] += 1
    return copies
