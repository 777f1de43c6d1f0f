"""The second pass over a dataset's runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

from percogrid.engine.settings import Settings
from percogrid.nodes.store.parts import ParsedRun, Part, bytes_of
from percogrid.nodes.store.ranges import first_key
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.score import score_run
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.train import Trained


@dataclass(frozen=True)
class Scored:
    whole: Stage  # stands for them all in the keys of later stages
    stages: list[Stage]  # of each run, as are the next
    parts: list[range]  # their numbers in the dataset
    sizes: list[list[int]]  # of each part's winners
    texts: list[list[Part]]  # where the winners' rows are
    is_combined: bool = False

    def files(self, name_of: Callable[[int], str]) -> list[tuple[Path, int]]:
        runs = zip(self.stages, self.sizes, strict=True)
        return [(stage / name_of(part), size) for stage, sizes in runs for part, size in enumerate(sizes)]


def score_runs(steps: Steps, runs: Sequence[ParsedRun], models: Sequence[Trained], settings: Settings) -> Scored:
    parts = numbers_of_parts(len(run.contents["parts"]) for run in runs)
    common = steps.stage("winners", settings, parts[-1].stop)
    stages = []
    tasks = []
    for run, model, own in zip(runs, models, parts, strict=True):
        stages.append(common.next("winners", model.stage.key, run.identity, own.start))
        given = run.parts, [first_key(part, parts[-1].stop) for part in own], model.stage, settings
        tasks.append(steps.task(score_run, stages[-1], *given, run=run.name, size=bytes_of(run)))
    whole = steps.stage("scored", [own.key for own in stages])
    return Scored(whole, stages, parts, steps.run("Scoring", tasks), [run.parts for run in runs])


def numbers_of_parts(counts: Iterable[int]) -> list[range]:
    return [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]
