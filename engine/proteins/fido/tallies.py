"""The ranking at each grid point as counts in fine bins of log-odds, which add up over the shares of a graph."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats, Ints
from percogrid.engine.proteins.estimates.ranking import Ranking
from percogrid.engine.proteins.fido.model import Fido

# A bin is the leading bits of 1 + |log-odds| as a 32-bit float. So bins are 1/64 wide around even odds, and grow.
_DROPPED_BITS = 17
_ONE = 0x3F800000
_LOWEST = -15
_HIGHEST = 1023
_BELOW = 4 * 64
_ABOVE = 10 * 64


@dataclass(frozen=True)
class Tallies:
    """The targets and decoys in each bin of log-odds, at each point."""

    counts: Ints  # points × bins from the worst × targets and decoys

    @classmethod
    def of(cls, fido: Fido, points: Floats) -> Tallies:
        return cls.of_odds(fido, fido.each_point(points), len(points))

    @classmethod
    def of_odds(cls, fido: Fido, odds_by_point: Iterable[tuple[int, Floats]], n_points: int) -> Tallies:
        """The tallies of the groups' log-odds, which come with the number of their point."""
        bins = _BELOW + _ABOVE + 1
        weights = None if (fido.weights == 1).all() else fido.weights
        counts = np.zeros((n_points, bins, 2), np.min_scalar_type(fido.weights.sum()))
        for at, odds in odds_by_point:
            clipped = odds.astype(np.float32).clip(_LOWEST, _HIGHEST)
            steps = ((1 + np.abs(clipped)).view(np.int32) - _ONE + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
            places = _BELOW + np.where(clipped < 0, -steps, steps)
            counts[at] = np.bincount(2 * places + fido.is_decoy, weights, 2 * bins).reshape(bins, 2)
        return cls(counts)

    def __add__(self, other: Tallies) -> Tallies:
        return Tallies(self.counts.astype(np.int64) + other.counts)

    def rankings(self, decoy_ratio: float) -> list[Ranking]:
        steps = np.arange(_ABOVE, -_BELOW - 1, -1, dtype=np.int32)
        odds = np.sign(steps) * (((np.abs(steps) << _DROPPED_BITS) + _ONE).view(np.float32).astype(np.float64) - 1)
        rankings = []
        for counts in self.counts[:, ::-1]:
            filled = np.flatnonzero(counts[:, 0] | counts[:, 1])
            targets, decoys = np.cumsum(counts[filled], axis=0, dtype=np.int64).T
            rankings.append(Ranking.of_totals(odds[filled], targets, decoys / decoy_ratio))
        return rankings
