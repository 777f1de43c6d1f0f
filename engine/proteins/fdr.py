"""Protein q-values: estimated from the posteriors, and counted from the decoys."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints, group_starts
from percogrid.engine.confidence.qvalues import q_values

_LARGEST_EXPONENT = 700


def probabilities(log_odds: Floats) -> Floats:
    """The logistic function, safe from overflow."""
    return np.asarray(np.exp(-np.logaddexp(0, -log_odds)))


@dataclass(frozen=True)
class Ranking:
    """Running totals over the distinct posteriors, from the best."""

    log_odds: Floats
    targets: Ints
    decoys: Floats  # per target sequence searched
    expected_false: Floats

    @classmethod
    def of(cls, log_odds: Floats, is_decoy: Flags, weights: Ints, decoy_ratio: float) -> Ranking:
        order = np.argsort(-log_odds)
        starts = group_starts(log_odds[order])
        distinct = log_odds[order[starts]]
        targets, decoys = (np.add.reduceat((weights * flags)[order], starts) for flags in (~is_decoy, is_decoy))
        false = np.cumsum(targets / (1 + np.exp(np.minimum(distinct, _LARGEST_EXPONENT))))
        return cls(distinct, np.cumsum(targets), np.cumsum(decoys) / decoy_ratio, false)

    def estimated(self) -> Floats:
        """The mean PEP of the targets at or above each posterior."""
        return q_values(self.expected_false, self.targets)

    def empirical(self) -> Floats:
        """Decoys over targets."""
        return q_values(self.decoys, self.targets)

    def positions(self, log_odds: Floats) -> Ints:
        return np.searchsorted(-self.log_odds, -log_odds)
