"""Targets and decoys per distinct score: all that q-values and PEPs need.

Counts of separate runs add up to those of the pooled data, so estimates made from merged counts are
exact. Rounding scores once to a fixed step keeps the counts small however many PSMs there are.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Floats, Ints, group_starts

SCORE_DECIMALS = 4  # the median decoy scores -1 and the 1% threshold 0, so this is fine indeed
_MERGE_AFTER_ENTRIES = 2_000_000


def round_scores(scores: Floats) -> Floats:
    """To the step at which scores are counted and stored."""
    return np.round(scores.astype(np.float64), SCORE_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0


@dataclass(frozen=True)
class ScoreCounts:
    """The numbers of targets and of decoys that have each score."""

    scores: Floats  # distinct, best first
    targets: Ints
    decoys: Ints

    @classmethod
    def of(cls, scores: Floats, is_decoy: Flags) -> ScoreCounts:
        return cls._summed(scores.astype(np.float64), (~is_decoy).astype(np.int64), is_decoy.astype(np.int64))

    @classmethod
    def merge(cls, parts: Iterable[ScoreCounts]) -> ScoreCounts:
        """Add counts up, holding only a few of them at a time."""
        pending = [cls(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))]
        entries = 0
        for part in parts:
            pending.append(part)
            entries += len(part.scores)
            if entries > _MERGE_AFTER_ENTRIES:
                pending = [cls._joined(pending)]
                entries = 0
        return cls._joined(pending)

    @classmethod
    def _joined(cls, parts: list[ScoreCounts]) -> ScoreCounts:
        filled = [part for part in parts if len(part.scores)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        return cls._summed(
            np.concatenate([part.scores for part in filled]),
            np.concatenate([part.targets for part in filled]),
            np.concatenate([part.decoys for part in filled]),
        )

    @classmethod
    def _summed(cls, scores: Floats, targets: Ints, decoys: Ints) -> ScoreCounts:
        order = sorting.argsort(-scores)
        starts = group_starts(scores[order])
        sums = [np.add.reduceat(counts[order], starts) for counts in (targets, decoys)]
        return cls(scores[order[starts]], *sums)

    @property
    def total_targets(self) -> int:
        return int(self.targets.sum())

    @property
    def total_decoys(self) -> int:
        return int(self.decoys.sum())

    def positions(self, scores: Floats) -> Ints:
        """Where each of the counted scores stands."""
        return len(self.scores) - 1 - np.searchsorted(np.ascontiguousarray(self.scores[::-1]), scores)
