"""The order in which the points of Fido's default grid are evaluated, and which of them can be left out.

Every pair of α and β is evaluated at the two lowest values of γ. A higher γ makes every protein more probable, the
decoys too, so the overconfidence of a pair grows with γ. A pair therefore goes on to the next γ only while it could
still win: with its overconfidence so far, no MSE at all, and the largest ROC area of any point.

This is a rule of thumb, and no proof. Climbing from the best of some coarse points would take fewer, but the objective
has narrow ridges with several peaks.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from percogrid.engine.arrays import Floats, Ints
from percogrid.engine.settings import ProteinSettings
from percogrid.engine.summary import GridPoint

_FIRST_GAMMAS = 2  # at the lowest, hardly any pair is overconfident, so one would rule out too few


def first_points(grid: Floats, settings: ProteinSettings) -> Ints:
    """The numbers of the points that are evaluated in any case.

    That is all of them, unless the grid and its γ are the default ones and overconfidence counts.
    """
    if settings.grid != "default" or settings.gamma is not None or not settings.calibrate:
        return np.arange(len(grid))
    return np.flatnonzero(np.isin(grid[:, 2], np.unique(grid[:, 2])[:_FIRST_GAMMAS]))


def next_points(grid: Floats, evaluated: Mapping[int, GridPoint], roc_weight: float) -> Ints:
    """The numbers of the points to evaluate next, given those so far. With none, the search is over."""
    best_objective = max(point["objective"] for point in evaluated.values())
    best_roc = max(point["roc"] for point in evaluated.values())
    wanted = []
    for at, point in sorted(evaluated.items()):
        has_higher_gamma = at + 1 < len(grid) and (grid[at + 1, :2] == grid[at, :2]).all()
        at_most = roc_weight * best_roc - (1 - roc_weight) * point["overconfidence"]
        if has_higher_gamma and at + 1 not in evaluated and at_most >= best_objective:
            wanted.append(at + 1)
    return np.array(wanted, np.int64)
