"""Penalised logistic regression of the decoy share on binned scores: what the smooth PEP methods share.

The odds of a decoy at a score, scaled by the false targets per decoy, are the PEP there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats, group_starts, rising_steps
from percogrid.engine.confidence.counts import ScoreCounts

BINS = 500
MIN_PEP = 1e-15

_PENALTIES = 10.0 ** np.arange(4, -5, -1)
_FREE = 1e-3  # a trace of a penalty on the line, which would be infinitely steep for well-separated scores
_MIN_SLOPE = 0.01  # of the mean slope, so that better scores always have distinct PEPs
_MAX_STEPS = 50
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Bins:
    """Targets and decoys in bins of about equal size, from the best. x = (score − centre) / scale, in [−1, 1]."""

    x: Floats
    targets: Floats
    decoys: Floats
    false_per_decoy: float
    centre: float
    scale: float

    @classmethod
    def of(cls, counts: ScoreCounts, false_above: Floats, bins: int) -> Bins:
        false = np.diff(false_above, prepend=0)
        # The q-value counts one decoy more than there are. It goes to where the first real one is.
        first = int(np.argmax(counts.decoys > 0))
        false[first] = false[: first + 1].sum()
        false[:first] = 0
        false_per_decoy = float(false.sum()) / (counts.total_decoys + 1)
        sizes = counts.targets + counts.decoys
        starts = group_starts((np.cumsum(sizes) - sizes) * bins // sizes.sum())
        middles = np.add.reduceat(counts.scores * sizes, starts) / np.add.reduceat(sizes, starts)
        centre = (middles[0] + middles[-1]) / 2
        scale = max((middles[0] - middles[-1]) / 2, 1e-300)
        targets = np.add.reduceat(counts.targets, starts).astype(np.float64)
        decoys = np.add.reduceat(false / false_per_decoy, starts)
        return cls(
            x=(middles - centre) / scale,
            targets=targets,
            decoys=decoys,
            false_per_decoy=false_per_decoy,
            centre=centre,
            scale=scale,
        )

    def peps(self, log_odds: Floats, scores: Floats | None = None) -> Floats:
        """The PEPs at the bins, or at other scores, from the fitted log-odds of a decoy in each bin.

        PEP = min(1, odds · false targets per decoy), levelled so that it never rises with the score.
        """
        fitted = np.minimum(log_odds + np.log(self.false_per_decoy), 0)
        log_peps = np.minimum(self._rising(log_odds) + np.log(self.false_per_decoy), 0)
        # Where most matches are wrong, a dip is noise, and the PEP stays as high as it has been.
        is_poor = log_peps > np.log(0.5)
        log_peps[is_poor] = np.maximum.accumulate(np.maximum(fitted, log_peps)[is_poor])
        peak = int(np.argmax(log_peps))
        slope = (log_peps[peak] - log_peps.min()) / max(self.x[0] - self.x[peak], 1e-9)
        tilt = _MIN_SLOPE * slope * np.maximum(self.x - self.x[peak], 0)
        log_peps = np.minimum.accumulate((log_peps + tilt)[::-1])[::-1] - tilt
        if scores is not None:
            x = (scores - self.centre) / self.scale
            log_peps = np.interp(-x, -self.x, log_peps) - slope * np.maximum(x - self.x[0], 0)
        return np.asarray(np.maximum(np.exp(log_peps), MIN_PEP))

    def _rising(self, log_odds: Floats) -> Floats:
        """The log-odds made monotone. A wiggle is levelled, not cut off, so that the fit expects as many decoys."""
        sizes = self.targets + self.decoys + 1e-9
        decoys, targets = (sizes / (1 + np.exp(sign * log_odds.clip(-100, 100))) for sign in (-1, 1))
        starts = rising_steps(decoys, sizes)
        odds = np.add.reduceat(decoys, starts) / np.add.reduceat(targets, starts)
        return np.repeat(np.log(odds), np.diff(starts, append=len(sizes)))


def fit_log_odds(bins: Bins, basis: Floats) -> Floats:
    """The log-odds of a decoy in each bin, as a line plus a penalised sum of the basis.

    The weights w minimise the binomial deviance plus ½ λ |w|², with the λ that predicts left-out bins best.
    The left-out predictions come in closed form from the last step of reweighted least squares
    (Cawley and Talbot 2008).
    """
    design = np.column_stack([np.ones(len(bins.x)), bins.x, basis])
    sizes = bins.targets + bins.decoys
    weights = np.zeros(design.shape[1])
    best_loss = np.inf
    best = np.zeros(len(sizes))

    def deviance(log_odds: Floats) -> float:
        return float(sizes @ np.logaddexp(0, log_odds) - bins.decoys @ log_odds)

    for penalty in _PENALTIES:
        ridge = np.concatenate([[_FREE, _FREE], np.full(basis.shape[1], penalty)])
        for _ in range(_MAX_STEPS):
            fitted = design @ weights
            shares = np.exp(-np.logaddexp(0, -fitted))
            variances = sizes * shares * (1 - shares)
            residuals = bins.decoys - sizes * shares
            curvature = (design.T * variances) @ design + np.diag(ridge)
            step = np.linalg.solve(curvature, residuals @ design - ridge * weights)
            before = deviance(fitted) + ridge @ weights**2 / 2
            while deviance(design @ (weights + step)) + ridge @ (weights + step) ** 2 / 2 > before + 1e-7:
                step /= 2
            weights = weights + step
            if np.abs(design @ step).max() < _TOLERANCE:
                break
        reach = (np.linalg.solve(curvature, design.T).T * design).sum(axis=1)
        loss = deviance(fitted - reach * residuals / np.maximum(1 - reach * variances, 1e-9))
        if loss < best_loss:
            best_loss = loss
            best = design @ weights
    return best
