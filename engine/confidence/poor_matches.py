"""Poor matches: those that score no better than a given quantile of the winning decoys, by default their median.

Nearly all poor targets are wrong. So they must be as many as the poor decoys, allowing for the decoy ratio, and must
look like them in every feature and in how their peptides are built. The check of the decoy ratio, the leak guard and
the test for unfair decoys each hold the data to one part of that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.confidence.counts import ScoreCounts

MEDIAN = 0.5
TOLERATED_IMBALANCE = 1.4  # the factor by which poor decoys may be more or fewer than the decoy ratio says
RIGHT_SHARE_MARGIN = 0.1  # so many more of the poor targets may be right than their surplus over the decoys shows
RIGHT_SHARE_IF_UNKNOWN = 0.5  # with too many decoys, their number says nothing of how many targets are right


def highest_poor_score(decoy_scores: Floats, quantile: float = MEDIAN) -> float:
    """The score up to which a match is poor."""
    return float(np.quantile(decoy_scores, quantile))


@dataclass(frozen=True)
class PoorMatches:
    """The numbers of poor decoys D and poor targets T. They may be arrays, with an entry for each group of runs."""

    decoys: Any
    targets: Any

    @classmethod
    def among(cls, counts: ScoreCounts, low: float = 0, high: float = MEDIAN) -> PoorMatches:
        """Count the matches between two quantiles of the decoys. The ends fall on scores that decoys have."""
        ranks = [(1 - high) * counts.total_decoys, (1 - low) * counts.total_decoys]
        start, stop = np.searchsorted(np.cumsum(counts.decoys), ranks).tolist()
        rows = slice(start, stop if low else None)
        return cls(decoys=int(counts.decoys[rows].sum()), targets=int(counts.targets[rows].sum()))

    @property
    def ratio(self) -> Any:
        """Decoys per target, D / T."""
        return np.maximum(self.decoys, 0.5) / np.maximum(self.targets, 1)

    @property
    def noise(self) -> Any:
        """The standard error of log(D / T), which is √(1/D + 1/T)."""
        return np.sqrt(1 / np.maximum(self.decoys, 1) + 1 / np.maximum(self.targets, 1))

    def wrong_share(self, decoy_ratio: float) -> Any:
        """The share of the targets that the decoys show to be wrong, D / (k · T) for k decoys per target."""
        return np.maximum(self.decoys, 1) / decoy_ratio / np.maximum(self.targets, 1)

    def sigmas_from(self, decoy_ratio: float, tolerated: float) -> float:
        """The binomial z-score of D, (D − np) / √(np(1 − p)), with n = D + T and p = k / (1 + k).

        It is negative for too few decoys, and 0 if D / T is within the factor `tolerated` of the decoy ratio k.
        """
        if not self.decoys or 1 / tolerated < self.ratio / decoy_ratio < tolerated:
            return 0.0
        share = decoy_ratio / (1 + decoy_ratio)
        count = self.decoys + self.targets
        return float((self.decoys - share * count) / math.sqrt(count * share * (1 - share)))
