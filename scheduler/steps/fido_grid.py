"""The steps that search Fido's grid, by block of points and by share of the graph.

Fido is imported where it is used, because a job without proteins should not wait for it.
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
_MOST_VALUES = 400_000_000
_FEWEST_VALUES = 10_000_000  # in a task: about a second, and what its own cost is worth


@dataclass(frozen=True)
class Search:
    chosen: GridPoint
    grid: list[GridPoint]
    is_undecided: bool = False


def search_grid(
    steps: Steps, network: Network, cost: int, has_decoys: bool, settings: ProteinSettings, decoy_ratio: float
) -> Search:
    """`cost` is that of one point on the dearest share."""
    from percogrid.engine.proteins.fido.grid import blocks_of, cautious_point, grid_points
    from percogrid.engine.proteins.fido.objective import choose

    grid = grid_points(settings, has_decoys)
    if len(grid) == 1:
        alpha, beta, gamma = grid[0].tolist()
        return Search(GridPoint(alpha=alpha, beta=beta, gamma=gamma), [])
    points = np.vstack([grid, cautious_point(settings)]) if settings.calibrate else grid
    spread = math.ceil(len(blocks_of(points, 1)) / math.ceil(2 * steps.runner.slots / len(network.shares)))
    blocks = blocks_of(points, max(min(spread, _MOST_VALUES // (cost * LANES)), _FEWEST_VALUES // (cost * LANES), 1))
    found = _try(steps, network, [points[block] for block in blocks], settings, decoy_ratio)
    trials = [found[at] for at in np.argsort(np.concatenate(blocks))]
    chosen, is_undecided = choose(trials[: len(grid)], trials[-1] if settings.calibrate else None, settings)
    return Search(chosen, [trial["point"] for trial in trials[: len(grid)]], is_undecided)


def _try(steps: Steps, network: Network, blocks: list[Floats], settings: ProteinSettings, ratio: float) -> list[Trial]:
    objective = settings.roc_weight, settings.roc_decoys, settings.mse_threshold, settings.calibrate, ratio
    stages = [network.next("grid", block.tolist(), objective) for block in blocks]
    if len(network.shares) == 1:
        step = _STEP
        pairs = zip(stages, blocks, strict=True)
        tasks = [steps.task(try_points, own, network.shares[0], block, ratio, settings) for own, block in pairs]
    else:
        tallied = [[share.next("tallies", block.tolist()) for share in network.shares] for block in blocks]
        steps.run(
            _STEP,
            [
                steps.task(tally_points, stage, share, block)
                for own, block in zip(tallied, blocks, strict=True)
                for stage, share in zip(own, network.shares, strict=True)
            ],
        )
        step = "Choosing Fido's parameters"
        given = zip(stages, tallied, blocks, strict=True)
        tasks = [steps.task(judge_points, *own, ratio, settings) for own in given]
    return [trial for block in steps.run(step, tasks) for trial in block]
