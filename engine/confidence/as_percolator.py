"""q-values and PEPs of a list of matches, by Percolator's conventions.

They differ from percogrid's own in two ways. Mix-max takes the counts as they are, without scaling the decoys
to the number of targets, so that it can be asked of any input. And the I-spline counts every decoy as one
false target, whatever π0 is, and adds half a decoy at the top where q-values add a whole one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.ispline import ispline_peps
from percogrid.engine.confidence.peps import estimate_peps
from percogrid.engine.confidence.qvalues import estimate_pi0, q_values
from percogrid.engine.settings import PepMethod


@dataclass(frozen=True)
class Estimator:
    """The methods that Percolator's flags ask for."""

    pep_method: PepMethod
    mix_max: bool = False
    by_score: bool = False  # for the I-spline

    def estimate(self, scores: Floats, is_decoy: Flags) -> tuple[Floats, Floats, float]:
        """Each match's q-value and PEP, and π0. Without both targets and decoys, nothing is accepted."""
        if is_decoy.all() or not is_decoy.any():
            return np.ones(len(scores)), np.ones(len(scores)), 1.0
        counts = ScoreCounts.of(scores, is_decoy)
        pi0 = estimate_pi0(counts) if self.mix_max else 1.0
        false_above = _false_above(counts, pi0)
        if self.pep_method == "ispline":
            peps = ispline_peps(counts, np.cumsum(counts.decoys) + 0.5, self.by_score)
        else:
            peps = estimate_peps(counts, false_above, self.pep_method)
        at = counts.positions(scores)
        return q_values(false_above, np.cumsum(counts.targets))[at], peps[at], pi0


def _false_above(counts: ScoreCounts, pi0: float) -> Floats:
    """The false targets at or above each score, by mix-max (Keich et al. 2015). At π0 = 1 that is D + 1.

    Each decoy stands for π0 wrong targets, and for the right matches that a wrong one of its score would beat:
    (targets at or below it) / (decoys at or below it) − π0, within [0, 1 − π0].
    """
    targets_below = np.cumsum(counts.targets[::-1])[::-1]
    decoys_below = np.maximum(np.cumsum(counts.decoys[::-1])[::-1], 1)
    outscored = np.clip(targets_below / decoys_below - pi0, 0, 1 - pi0)
    false: Floats = pi0 + np.cumsum(counts.decoys * (pi0 + outscored))
    return false
