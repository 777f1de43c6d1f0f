"""q-values from counts of targets and decoys.

Each method estimates how many of the targets at or above a score are false. With T and D the
targets and decoys there:

- competition: (D + 1) / k, for k decoys per target (Levitsky et al. 2017);
- pi0, for separate searches: the decoy p-value times the number of incorrect targets (Käll et al. 2008);
- mix-max, for separate searches: that, plus the spectra whose correct match was outscored by a wrong
  one (Keich et al. 2015).
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats, Ints
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.settings import FdrMethod

_LAMBDAS = np.arange(1, 101) / 200  # the cut-offs on the p-value at which π0 is estimated


def expected_false(counts: ScoreCounts, method: FdrMethod, decoy_ratio: float) -> tuple[Floats, float | None]:
    """The false targets at or above each score, and π0 where the method uses it."""
    decoys_above = np.cumsum(counts.decoys)
    if method == "competition":
        return (decoys_above + 1) / decoy_ratio, None
    pi0 = estimate_pi0(counts)
    targets = counts.total_targets
    decoys = counts.total_decoys
    if method == "pi0" or pi0 == 1:
        return pi0 * targets * (decoys_above + 1) / (decoys + 1), pi0
    targets_below = np.cumsum(counts.targets[::-1])[::-1] / targets
    decoys_below = np.maximum(np.cumsum(counts.decoys[::-1])[::-1], 1) / decoys
    correct_below = np.clip((targets_below - pi0 * decoys_below) / ((1 - pi0) * decoys_below), 0, 1)
    outscored = (1 - pi0) * np.cumsum(counts.decoys * correct_below)
    return (pi0 * (decoys_above + 1) + outscored) * targets / decoys, pi0


def q_values(false_above: Floats, targets_above: Ints | Floats) -> Floats:
    """The q-value of each score, from the false targets and all targets at or above it, in order from the best.

    FDR = false / targets, or 1 where there is no target.
    """
    fdr = np.divide(false_above, targets_above, out=np.ones(len(false_above)), where=targets_above > 0)
    return q_values_from_fdr(fdr)


def q_values_from_fdr(fdr: Floats) -> Floats:
    """The least FDR of any list that includes each score: q(i) = min over j ≥ i of FDR(j), and at most 1."""
    return np.minimum(np.minimum.accumulate(fdr[::-1])[::-1], 1)


def estimate_pi0(counts: ScoreCounts) -> float:
    """The share of incorrect targets, by the bootstrap of Storey et al. (2004).

    π0(λ) = (share of the targets with a p-value of λ or more) / (1 − λ), at the λ whose mean squared error from the
    least π0(λ) is smallest. A target's p-value is (D + 1) / (all decoys + 1).

    The bootstrap's mean squared error has a closed form, so no resampling and no seed are needed.
    """
    targets = counts.total_targets
    decoys = counts.total_decoys
    if not targets or not decoys:
        return 1.0
    p_values = (np.cumsum(counts.decoys) + 1) / (decoys + 1)
    targets_above = np.concatenate([[0], np.cumsum(counts.targets)])
    share_beyond = 1 - targets_above[np.searchsorted(p_values, _LAMBDAS)] / targets
    estimates = share_beyond / (1 - _LAMBDAS)
    usable = estimates > 0
    if not usable.any():
        return 1.0
    variance = share_beyond * (1 - share_beyond) / (targets * (1 - _LAMBDAS) ** 2)
    error = variance + (estimates - estimates[usable].min()) ** 2
    return float(min(estimates[usable][error[usable].argmin()], 1))
