"""Protein q-values: estimated from the posteriors, and counted from the decoys."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints, group_starts
from percogrid.engine.confidence.qvalues import q_values

_LARGEST_EXPONENT = 700
CHECKED_PROBABILITIES = np.arange(1, 10) / 10
_NOTED_SHARE = 0.05  # of a list; an excess of decoys is measured against at least so many errors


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
        ordered = log_odds.take(order)
        weights = weights.take(order)
        lasts = np.append(group_starts(ordered)[1:], len(order))[: len(order)] - 1
        decoys = np.cumsum(weights * is_decoy.take(order)).take(lasts)
        return cls.of_totals(ordered.take(lasts), np.cumsum(weights).take(lasts) - decoys, decoys / decoy_ratio)

    @classmethod
    def of_totals(cls, log_odds: Floats, targets: Ints, decoys: Floats) -> Ranking:
        false = np.cumsum(np.diff(targets, prepend=0) / (1 + np.exp(np.minimum(log_odds, _LARGEST_EXPONENT))))
        return cls(log_odds, targets, decoys, false)

    def estimated(self) -> Floats:
        """The mean PEP of the targets at or above each posterior."""
        return q_values(self.expected_false, self.targets)

    def empirical(self) -> Floats:
        """Decoys over targets."""
        return q_values(self.decoys, self.targets)

    def positions(self, log_odds: Floats) -> Ints:
        return np.searchsorted(-self.log_odds, -log_odds)

    def lists_above(self, probabilities: Floats) -> tuple[Floats, Floats, Floats]:
        """The targets, the decoys and the errors that Fido expects, among the groups of at least each probability."""
        ends = np.searchsorted(-self.log_odds, np.log(1 / probabilities - 1), side="right")
        targets, decoys, expected = (
            np.append(0, totals)[ends] for totals in (self.targets, self.decoys, self.expected_false)
        )
        return targets, decoys, expected

    def overconfidence(self) -> Floats:
        """The share by which the decoys D exceed the expected errors E beyond chance, at `CHECKED_PROBABILITIES`.

        That is max(D − E − √(E + 1), 0) / E, where E counts as at least 5% of the targets, plus one.
        """
        targets, decoys, expected = self.lists_above(CHECKED_PROBABILITIES)
        excess = np.maximum(decoys - expected - np.sqrt(expected + 1), 0)
        return np.asarray(excess / np.maximum(expected, _NOTED_SHARE * targets + 1))
