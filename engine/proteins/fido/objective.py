"""How well a point of Fido's grid does: the objective of Serang et al. (2010)."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints
from percogrid.engine.proteins.estimates.ranking import Ranking
from percogrid.engine.proteins.fido.model import SplitFido
from percogrid.engine.settings import ProteinSettings
from percogrid.engine.summary import GridPoint

_POINTS_AT_ONCE = 45
_SAMPLE_STEP = 16


def evaluate(fido: SplitFido, points: Floats, decoy_ratio: float, settings: ProteinSettings) -> list[GridPoint]:
    """Each point with its objective, λ · ROC_N − (1 − λ) · MSE, and the two parts of that."""
    results, targets = list[GridPoint](), int(fido.weights[~fido.is_decoy].sum())
    for start in range(0, len(points), _POINTS_AT_ONCE):
        block = points[start : start + _POINTS_AT_ONCE]
        for (alpha, beta, gamma), odds in zip(block.tolist(), fido.log_odds(block), strict=True):
            ranking = _top_of_ranking(odds, fido, decoy_ratio, settings)
            within = ranking.decoys[ranking.estimated() <= settings.mse_threshold]
            roc = roc_area(ranking, settings.roc_decoys or max(within.max(initial=0), 1)) / targets
            mse = calibration_error(ranking, settings.mse_threshold)
            objective = settings.roc_weight * roc - (1 - settings.roc_weight) * mse
            objective, roc, mse = (round(value, 9) for value in (objective, roc, mse))
            results.append(GridPoint(alpha=alpha, beta=beta, gamma=gamma, objective=objective, roc=roc, mse=mse))
    return results


def _top_of_ranking(odds: Floats, fido: SplitFido, decoy_ratio: float, settings: ProteinSettings) -> Ranking:
    """The objective looks only at the best groups. A sample shows how many are worth sorting."""

    def ranked(rows: Ints | slice) -> Ranking:
        return Ranking.of(odds[rows], fido.is_decoy[rows], fido.weights[rows], decoy_ratio)

    def reaches(ranking: Ranking, errors: float, decoys: float) -> Flags:
        return (ranking.expected_false > errors * ranking.targets) & (ranking.decoys >= max(decoys, 1e-9))

    if len(odds) > 100 * _SAMPLE_STEP:
        sample = ranked(slice(None, None, _SAMPLE_STEP))
        floors = sample.log_odds[reaches(sample, 1.5 * settings.mse_threshold, 2 * settings.roc_decoys / _SAMPLE_STEP)]
        if (
            len(floors)
            and reaches(top := ranked(np.flatnonzero(odds >= floors[0])), settings.mse_threshold, settings.roc_decoys)[
                -1
            ]
        ):
            return top
    return ranked(slice(None))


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
    x, heights = np.concatenate([[0], x]), np.concatenate([[0.0], y])
    end = int(np.searchsorted(x, limit))
    heights[end] = np.interp(limit, x[end - 1 : end + 1], heights[end - 1 : end + 1])
    x[end] = limit
    left, right = heights[:end], heights[1 : end + 1]
    means = (left**2 + left * right + right**2) / 3 if squared else (left + right) / 2
    return float((means * np.diff(x[: end + 1])).sum() / limit)
