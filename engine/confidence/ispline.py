"""PEPs by isotonic regression on I-splines, the default of Percolator 3.08.

The share of false matches is fitted by least squares as a sum of smooth steps between knots, over the rank
of the matches. Dips are then levelled, and the odds of that share are the PEP. Unlike plain isotonic
regression, it gives no long runs of equal PEPs that end in a jump.
"""

from __future__ import annotations

import math

import numpy as np

from percogrid.engine.arrays import Floats, rising_steps
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.logistic import MIN_PEP

_MOST_INTERVALS = 50
_SKEW = 0.75  # knots stand closer among the best matches


def ispline_peps(counts: ScoreCounts, false_above: Floats, by_score: bool = False) -> Floats:
    """The PEP at each score. `by_score` fits over the scores themselves, not over their ranks."""
    false = np.diff(false_above, prepend=0)
    if len(false) == 0:
        return false
    sizes = np.maximum(counts.targets + false, 1e-9)  # mix-max may count a decoy as nothing
    ends = np.cumsum(counts.targets + counts.decoys)
    x = -counts.scores if by_score else ends - (counts.targets + counts.decoys) / 2
    intervals = min(_MOST_INTERVALS, math.isqrt(int(ends[-1])))
    quantiles = 1 - np.linspace(1, 0, intervals + 1) ** _SKEW
    knots = np.unique(x[np.searchsorted(ends, quantiles * ends[-1])])
    shares = np.minimum(np.maximum.accumulate(_fit(x, false / sizes, sizes, knots)), 0.5)  # against rounding
    peps: Floats = np.maximum(shares / (1 - shares), MIN_PEP)
    return peps


def _fit(x: Floats, y: Floats, weights: Floats, knots: Floats) -> Floats:
    """The rising curve of least weighted squares through the points, at each x.

    Between two knots it follows the smooth step 3t² − 2t³. The unknowns are its heights at the knots, since a point
    then depends on just two of them.
    """
    count = len(knots)
    if count == 1:
        return y
    left = np.minimum(np.searchsorted(knots, x, side="right") - 1, count - 2)
    way = (x - knots[left]) / (knots[left + 1] - knots[left])
    rise = way * way * (3 - 2 * way)
    fall = 1 - rise

    def summed(of_left: Floats, of_right: Floats) -> Floats:
        sums = np.bincount(left, weights * of_left, count) + np.bincount(left + 1, weights * of_right, count)
        return sums.astype(np.float64)

    beside = np.bincount(left, weights * rise * fall, count - 1)
    normal = np.diag(summed(fall**2, rise**2)) + np.diag(beside, 1) + np.diag(beside, -1)
    heights = np.linalg.lstsq(normal, summed(fall * y, rise * y))[0].clip(0, 1)
    masses = summed(fall, rise)
    starts = rising_steps(heights * masses, masses)
    levelled = np.add.reduceat(heights * masses, starts) / np.add.reduceat(masses, starts)
    heights = np.repeat(levelled, np.diff(starts, append=count))
    curve: Floats = fall * heights[left] + rise * heights[left + 1]
    return curve
