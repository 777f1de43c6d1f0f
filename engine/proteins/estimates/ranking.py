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
        ordered, weights = log_odds.take(order), weights.take(order)
        lasts = np.append(group_starts(ordered)[1:], len(order))[: len(order)] - 1
        decoys = np.cumsum(weights * is_decoy.take(order)).take(lasts)
        distinct, targets = ordered.take(lasts), np.cumsum(weights).take(lasts) - decoys
        false = np.cumsum(np.diff(targets, prepend=0) / (1 + np.exp(np.minimum(distinct, _LARGEST_EXPONENT))))
        return cls(distinct, targets, decoys / decoy_ratio, false)

    def estimated(self) -> Floats:
        """The mean PEP of the targets at or above each posterior."""
        return q_values(self.expected_false, self.targets)

    def empirical(self) -> Floats:
        """Decoys over targets."""
        return q_values(self.decoys, self.targets)

    def positions(self, log_odds: Floats) -> Ints:
        return np.searchsorted(-self.log_odds, -log_odds)
