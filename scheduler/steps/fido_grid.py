"""Choose Fido's α, β and γ by searching a grid, by block of points and by share of the graph.

The grid is in `engine/proteins/fido/grid.py` and the objective in `engine/proteins/fido/objective.py`. They are
imported where they are used, because a job without proteins should not wait for them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.kernels import LANES
from percogrid.engine.settings import ProteinSettings
from percogrid.engine.summary import GridPoint
from percogrid.nodes.tasks.fido_grid import judge_points, tally_points, try_points
from percogrid.nodes.tasks.infer import Network
from percogrid.scheduler.steps.dispatch import Steps

if TYPE_CHECKING:
    from percogrid.engine.proteins.fido.objective import Trial

_STEP = "Searching Fido's grid"
_MOST_VALUES = 400_000_000  # that a task computes
_FEWEST_VALUES = 10_000_000  # in a task: about a second, and what its own cost is worth


@dataclass(frozen=True)
class GridSearch:
    """The chosen point, and every point that was tried."""

    chosen: GridPoint
    grid: list[GridPoint]
    is_undecided: bool = False


def search_grid(
    steps: Steps, network: Network, settings: ProteinSettings, *, cost: int, has_decoys: bool, decoy_ratio: float
) -> GridSearch:
    """Search the grid. `cost` is the number of values that one point takes on the dearest share."""
    from percogrid.engine.proteins.fido.grid import blocks_of, cautious_point, grid_points
    from percogrid.engine.proteins.fido.objective import choose

    grid = grid_points(settings, has_decoys)
    if len(grid) == 1:
        alpha, beta, gamma = grid[0].tolist()
        return GridSearch(GridPoint(alpha=alpha, beta=beta, gamma=gamma), [])
    points = np.vstack([grid, cautious_point(settings)]) if settings.calibrate else grid
    # Two tasks for each slot, as far as the limits on a task's size allow.
    tasks_per_share = math.ceil(2 * steps.runner.slots / len(network.shares))
    block_size = math.ceil(len(blocks_of(points, 1)) / tasks_per_share)
    block_size = min(block_size, _MOST_VALUES // (cost * LANES))
    block_size = max(block_size, _FEWEST_VALUES // (cost * LANES), 1)
    blocks = blocks_of(points, block_size)
    found = _try(steps, network, [points[block] for block in blocks], settings, decoy_ratio)
    trials = [found[at] for at in np.argsort(np.concatenate(blocks))]
    chosen, is_undecided = choose(trials[: len(grid)], trials[-1] if settings.calibrate else None, settings)
    return GridSearch(chosen, [trial["point"] for trial in trials[: len(grid)]], is_undecided)


def _try(steps: Steps, network: Network, blocks: list[Floats], settings: ProteinSettings, ratio: float) -> list[Trial]:
    """The objective at each point of the blocks."""
    objective = (settings.roc_weight, settings.roc_decoys, settings.mse_threshold, settings.calibrate, ratio)
    stages = [network.next("grid", block.tolist(), objective) for block in blocks]
    if len(network.shares) == 1:
        step = _STEP
        tasks = [
            steps.task(try_points, stage, network.shares[0], block, ratio, settings)
            for stage, block in zip(stages, blocks, strict=True)
        ]
    else:
        tallies = [[share.next("tallies", block.tolist()) for share in network.shares] for block in blocks]
        tallying = [
            steps.task(tally_points, stage, share, block)
            for of_block, block in zip(tallies, blocks, strict=True)
            for stage, share in zip(of_block, network.shares, strict=True)
        ]
        steps.run(_STEP, tallying)
        step = "Choosing Fido's parameters"
        tasks = [
            steps.task(judge_points, stage, of_block, block, ratio, settings)
            for stage, of_block, block in zip(stages, tallies, blocks, strict=True)
        ]
    return [trial for block in steps.run(step, tasks) for trial in block]
