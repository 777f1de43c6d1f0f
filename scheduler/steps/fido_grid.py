"""Choose Fido's α, β and γ by searching a grid, by block of points and by share of the graph.

In `engine/proteins/fido/`, `grid.py` has the points, `objective.py` judges them, and `search.py` says which can be left
out. They are imported where they are used, because a job without proteins should not wait for them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from percogrid.engine.arrays import Floats, Ints
from percogrid.engine.kernels import LANES
from percogrid.engine.settings import ProteinSettings
from percogrid.engine.summary import GridPoint
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fido_grid import judge_points, tally_points, try_points
from percogrid.nodes.tasks.infer import KeptOdds, Network, ShareSize
from percogrid.scheduler.steps.dispatch import Steps

if TYPE_CHECKING:
    from percogrid.engine.proteins.fido.objective import Trial

_STEP = "Searching Fido's grid"
_MOST_VALUES = 400_000_000  # that a task computes
_FEWEST_VALUES = 10_000_000  # in a task: about a second, and what its own cost is worth
# A share keeps its log-odds if each took so many values, since storing them all is then quicker than finding those of
# the chosen point again. On a study of 48 runs, one share takes over 200 and the others under 60.
_KEPT_FROM_COST = 100
_KEPT_UP_TO_POINTS = 200


@dataclass(frozen=True, kw_only=True)
class GridSearch:
    """The chosen point, and every point that was evaluated."""

    chosen: GridPoint
    grid: list[GridPoint]
    grid_size: int  # with the points that were left out
    is_undecided: bool = False
    kept_odds: dict[int, KeptOdds] = field(default_factory=dict)  # at the chosen point, by share


@dataclass(frozen=True)
class _Evaluation:
    trial: Trial
    kept_odds: dict[int, KeptOdds]


def search_grid(
    steps: Steps,
    network: Network,
    settings: ProteinSettings,
    *,
    sizes: list[ShareSize],
    has_decoys: bool,
    decoy_ratio: float,
) -> GridSearch:
    """Search the grid, in rounds of which each says what the next must evaluate."""
    from percogrid.engine.proteins.fido.grid import cautious_point, grid_points
    from percogrid.engine.proteins.fido.objective import choose
    from percogrid.engine.proteins.fido.search import first_points, next_points

    grid = grid_points(settings, has_decoys)
    if len(grid) == 1:
        alpha, beta, gamma = grid[0].tolist()
        return GridSearch(chosen=GridPoint(alpha=alpha, beta=beta, gamma=gamma), grid=[], grid_size=1)

    # The cautious point follows those of the grid, and joins the first round.
    points = np.vstack([grid, cautious_point(settings)])
    wanted = first_points(grid, settings)
    if settings.calibrate:
        wanted = np.append(wanted, len(grid))
    found: dict[int, _Evaluation] = {}
    while len(wanted):
        evaluations = _evaluate(steps, network, sizes, points[wanted], settings=settings, ratio=decoy_ratio)
        found.update(zip(wanted.tolist(), evaluations, strict=True))
        trials = {at: found[at].trial for at in sorted(found) if at < len(grid)}
        evaluated = {at: trial["point"] for at, trial in trials.items()}
        wanted = next_points(grid, evaluated, settings.roc_weight)

    cautious = found[len(grid)].trial if settings.calibrate else None
    chosen, is_undecided = choose(list(trials.values()), cautious, settings)
    return GridSearch(
        chosen=chosen,
        grid=list(evaluated.values()),
        grid_size=len(grid),
        is_undecided=is_undecided,
        kept_odds=next(known.kept_odds for known in found.values() if known.trial["point"] == chosen),
    )


def _blocks(points: Floats, sizes: list[ShareSize], slots: int) -> list[Ints]:
    """The points' numbers in blocks. A task takes one block on one share."""
    from percogrid.engine.proteins.fido.grid import blocks_of

    # Two tasks for each slot, as far as the limits on a task's size allow. One share may be most of the work.
    dearest = max(size["cost"] for size in sizes)
    tasks_of_dearest = math.ceil(2 * slots * dearest / sum(size["cost"] for size in sizes))
    units = math.ceil(len(blocks_of(points, 1)) / tasks_of_dearest)
    units = min(units, _MOST_VALUES // (dearest * LANES))
    units = max(units, _FEWEST_VALUES // (dearest * LANES), 1)
    # Those with a high α take the most passes, so they start first.
    return blocks_of(points, units)[::-1]


def _evaluate(
    steps: Steps, network: Network, sizes: list[ShareSize], points: Floats, settings: ProteinSettings, ratio: float
) -> list[_Evaluation]:
    """The objective at each of the points."""
    numbers = _blocks(points, sizes, steps.runner.slots)
    blocks = [points[block] for block in numbers]
    objective = (settings.roc_weight, settings.roc_decoys, settings.mse_threshold, settings.calibrate, ratio)
    stages = [network.next("grid", block.tolist(), objective) for block in blocks]
    if len(network.shares) == 1:
        tasks = [
            steps.task(try_points, stage, network.shares[0], block, ratio, settings)
            for stage, block in zip(stages, blocks, strict=True)
        ]
        found = [_Evaluation(trial, {}) for trials in steps.run(_STEP, tasks) for trial in trials]
    else:
        keeping = [
            number
            for number, size in enumerate(sizes)
            if size["cost"] >= _KEPT_FROM_COST * size["groups"] and len(points) <= _KEPT_UP_TO_POINTS
        ]
        tallies = _tally(steps, network, sizes, blocks, keeping)
        tasks = [
            steps.task(judge_points, stage, of_block, block, ratio, settings)
            for stage, of_block, block in zip(stages, tallies, blocks, strict=True)
        ]
        found = [
            _Evaluation(trial, {number: KeptOdds(of_block[number], row) for number in keeping})
            for trials, of_block in zip(steps.run("Choosing Fido's parameters", tasks), tallies, strict=True)
            for row, trial in enumerate(trials)
        ]
    return [found[at] for at in np.argsort(np.concatenate(numbers))]


def _tally(
    steps: Steps, network: Network, sizes: list[ShareSize], blocks: list[Floats], keeping: list[int]
) -> list[list[Stage]]:
    """Have each share tally each block. Returns their stages, by block and share."""
    tallies = [
        [share.next("tallies", block.tolist(), number in keeping) for number, share in enumerate(network.shares)]
        for block in blocks
    ]
    dearest_first = sorted(range(len(sizes)), key=lambda number: -sizes[number]["cost"])
    tasks = [
        steps.task(tally_points, of_block[number], network.shares[number], block, number in keeping)
        for number in dearest_first
        for of_block, block in zip(tallies, blocks, strict=True)
    ]
    steps.run(_STEP, tasks)
    return tallies
