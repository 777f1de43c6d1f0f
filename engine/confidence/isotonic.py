"""PEPs by isotonic regression of the false share on the score.

The regression gives steps within which the PEPs add up to the false targets that q-values count, so
the two agree by construction. The steps are then joined on a log scale, which keeps distinct scores
distinct; Fido depends on that.
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats, Ints, rising_steps
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.logistic import MIN_PEP


def isotonic_peps(counts: ScoreCounts, false_above: Floats) -> Floats:
    """The PEP at each score. It never rises with the score, and lies in (0, 1].

    Within a step of the regression, PEP = (false targets) / (targets).
    """
    has_targets = np.flatnonzero(counts.targets)
    if len(has_targets) == 0:
        return np.ones(len(counts.scores))
    scores = counts.scores[has_targets]
    targets = counts.targets[has_targets]
    false = np.diff(false_above[has_targets], prepend=0)
    starts = rising_steps(false, targets)
    sizes = np.add.reduceat(targets, starts)
    steps = np.add.reduceat(false, starts) / sizes
    centres = np.add.reduceat(scores * targets, starts) / sizes
    log_steps = np.log(np.maximum(steps, MIN_PEP))

    log_peps = np.interp(-counts.scores, -centres, log_steps)
    if len(starts) > 1 and steps[0] < 1:
        # The top step is long, and its few errors sit at its lower edge, so its centre is no guide.
        top = slice(starts[1])
        edge = scores[starts[1] - 1]
        edge_log_pep = min(log_steps[:2].mean(), 0)
        decay = _decay_rate(scores[top] - edge, targets[top], np.exp(log_steps[0] - edge_log_pep))
        centres[0] = edge
        log_steps[0] = edge_log_pep
        log_peps = np.interp(-counts.scores, -centres, log_steps) - decay * np.maximum(counts.scores - edge, 0)
    peps: Floats = np.maximum.accumulate(np.clip(np.exp(np.minimum(log_peps, 0)), MIN_PEP, 1))
    return peps


def _decay_rate(distances: Floats, weights: Ints, mean: float) -> float:
    """The rate at which exp(-rate · distance) has the given weighted mean, by Newton's method."""
    shares = weights / weights.sum()
    if shares[distances == 0].sum() >= mean:  # no rate is steep enough; stay on the safe side
        return float(-np.log(mean) / (shares @ distances)) if distances.any() else 0.0
    rate = 0.0
    for _ in range(50):
        terms = shares * np.exp(-rate * distances)
        gap = np.log(terms.sum() / mean)
        if gap < 1e-6:
            break
        rate += gap * terms.sum() / (terms @ distances)
    return float(rate)
