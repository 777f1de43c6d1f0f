"""Replay the recorded tasks of a job on any number of simulated workers, at its own size or a larger one."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import cycle, islice

from percogrid.scheduler.runners.packs import most_packs

# In a job of thousands of runs, the rows that these steps read are bundled first. That is charged as the step again.
_BUNDLED_AT_SCALE = {"reduce_peptides": 2, "gather_peptides": 1, "write_protein_runs": 1, "merge_evidence": 1}
_OF_FIXED_SIZE = ("fit_fold", "prepare_share", "tally_points", "try_points", "judge_points")


@dataclass(frozen=True)
class Step:
    """Tasks that may run at once."""

    kind: str
    seconds: list[float]  # of each task
    are_packed: bool
    before: float  # what the client does by itself


def steps_of(job: dict) -> list[Step]:
    ends = [job["steps"][0]["start"], *(step["end"] for step in job["steps"])]
    return [
        Step(step["kind"], step["seconds"], step["are_packed"], step["start"] - end)
        for step, end in zip(job["steps"], ends, strict=False)
    ]


def grown(small: list[Step], large: list[Step], sizes: tuple[int, int], runs: int) -> list[Step]:
    """The steps of a job of so many runs, extrapolated from two recorded jobs of these `sizes`.

    A step of many tasks gets more of them. What one task or the client does grows as from `small` to `large`.
    """
    earlier = defaultdict(list)
    steps = []
    for step in small:
        earlier[step.kind].append(step)

    def extrapolated(then: float, now: float) -> float:
        return now + max(now - then, 0) * (runs - sizes[1]) / (sizes[1] - sizes[0])

    for step in large:
        twin = earlier[step.kind].pop(0) if earlier[step.kind] else Step(step.kind, [0], False, 0)
        if step.kind in _OF_FIXED_SIZE:
            seconds = step.seconds
        elif len(step.seconds) <= 2:
            seconds = [extrapolated(max(twin.seconds), max(step.seconds))]
        else:
            seconds = list(islice(cycle(step.seconds), math.ceil(len(step.seconds) * runs / sizes[1])))
        steps += [Step(step.kind, seconds, False, 0)] * _BUNDLED_AT_SCALE.get(step.kind, 0)
        steps.append(Step(step.kind, seconds, step.are_packed, extrapolated(twin.before, step.before)))
    return steps


def duration(step: Step, workers: int, cost: float) -> float:
    """The seconds of a step. The scheduler hands each task in turn, at `cost`, to the worker that is free first."""
    size = math.ceil(len(step.seconds) / most_packs(workers)) if step.are_packed else 1
    packs = [sum(step.seconds[at : at + size]) for at in range(0, len(step.seconds), size)]
    free = [0.0] * workers
    for number, seconds in enumerate(packs, 1):
        heapq.heapreplace(free, max(free[0], number * cost) + seconds)
    return step.before + max(free)
