"""How well a point of Fido's grid does, and which one is chosen.

The objective of Serang et al. (2010) looks only at the head of the ranking. A point can do well there and still give
thousands of decoys a probability of 0.7, so a third term holds the rest of the range against the decoys.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from percogrid.engine.arrays import Floats, Ints
from percogrid.engine.proteins.estimates.ranking import Ranking
from percogrid.engine.proteins.fido.model import Fido
from percogrid.engine.proteins.fido.tallies import Tallies
from percogrid.engine.settings import ProteinSettings
from percogrid.engine.summary import GridPoint

_CONFIDENT_Q = 0.05


class Trial(TypedDict):
    """A point with its objective, and whether the list was long enough to judge it."""

    point: GridPoint
    has_evidence: bool  # decoys can show a list at an FDR of 5%, which takes 20 groups
    has_decoys: bool  # in the range of the MSE, which otherwise says nothing


def evaluate(fido: Fido, points: Floats, decoy_ratio: float, settings: ProteinSettings) -> list[Trial]:
    """Run Fido at each point and judge the result, for a graph of one share."""
    if settings.calibrate:
        return judge(Tallies.of(fido, points), points, decoy_ratio, settings)
    trials = {
        at: _trial(Ranking.of(odds, fido.is_decoy, fido.weights, decoy_ratio), points[at], settings)
        for at, odds in fido.each_point(points)
    }
    return [trials[at] for at in range(len(points))]


def judge(tallies: Tallies, points: Floats, decoy_ratio: float, settings: ProteinSettings) -> list[Trial]:
    """Judge each point by the ranking that was tallied for it."""
    return [_trial(*pair, settings) for pair in zip(tallies.rankings(decoy_ratio), points, strict=True)]


def _trial(ranking: Ranking, point: Floats, settings: ProteinSettings) -> Trial:
    """Judge one point by the objective λ · ROC_N − (1 − λ) · (MSE + overconfidence)."""
    decoys = ranking.decoys[ranking.estimated() <= settings.mse_threshold].max(initial=0)
    roc = roc_area(ranking, settings.roc_decoys or max(decoys, 1)) / ranking.targets[-1]
    mse = calibration_error(ranking, settings.mse_threshold)
    excess = ranking.overconfidence().max()
    penalty = mse + excess if settings.calibrate else mse
    objective = settings.roc_weight * roc - (1 - settings.roc_weight) * penalty
    objective, roc, mse, excess = (round(float(value), 9) for value in (objective, roc, mse, excess))
    alpha, beta, gamma = point.tolist()
    return Trial(
        point=GridPoint(
            alpha=alpha, beta=beta, gamma=gamma, objective=objective, roc=roc, mse=mse, overconfidence=excess
        ),
        has_evidence=bool((ranking.decoys + 1 <= _CONFIDENT_Q * ranking.targets).any()),
        has_decoys=bool(decoys),
    )


def choose(grid: Sequence[Trial], cautious: Trial | None, settings: ProteinSettings) -> tuple[GridPoint, bool]:
    """The point, and whether it is the cautious one because the data cannot decide.

    On a short list all points do about equally well, and the best is the one that luck favours.
    """
    best = max(grid, key=lambda trial: trial["point"]["objective"])
    if cautious and not (cautious["has_evidence"] and (best["has_decoys"] or settings.roc_weight == 1)):
        return cautious["point"], True
    return best["point"], False


def roc_area(ranking: Ranking, max_decoys: float) -> float:
    """The mean number of targets that rank above each of the first decoys."""
    limit = min(max_decoys, ranking.decoys[-1])
    return _mean_up_to(limit, ranking.decoys, ranking.targets, squared=False)


def calibration_error(ranking: Ranking, threshold: float) -> float:
    """The mean squared gap between estimated and empirical q-values, up to an estimated `threshold`.

    It is scaled so that an empirical q-value of 0 throughout gives 1.
    """
    estimated = ranking.estimated()
    limit = min(threshold, estimated[-1])
    gaps = ranking.empirical() - estimated
    mean = _mean_up_to(limit, estimated, gaps, squared=True) if limit > 0 else gaps[-1] ** 2
    return float(mean / (threshold**2 / 3))


def _mean_up_to(limit: float, x: Floats, y: Floats | Ints, squared: bool) -> float:
    """The mean over [0, limit] of the polyline from the origin through the points, or of its square."""
    x = np.concatenate([[0], x])
    heights = np.concatenate([[0.0], y])
    end = int(np.searchsorted(x, limit))
    heights[end] = np.interp(limit, x[end - 1 : end + 1], heights[end - 1 : end + 1])
    x[end] = limit
    left = heights[:end]
    right = heights[1 : end + 1]
    means = (left**2 + left * right + right**2) / 3 if squared else (left + right) / 2
    return float((means * np.diff(x[: end + 1])).sum() / limit)
