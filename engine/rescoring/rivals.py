"""The competition within a sample, which training holds again for each new score."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes
from percogrid.engine.confidence.competition import Competition


class Rivals:
    """The matches that share a spectrum with another. Many searches list few such, and only they need to compete.

    `spectra` and `ties` are as in `Competition`.
    """

    def __init__(self, spectra: Hashes, ties: Hashes) -> None:
        groups = Groups(spectra)
        self._rows = groups.order.compress(np.repeat(groups.sizes > 1, groups.sizes))
        self._competition = Competition(spectra[self._rows], ties=ties[self._rows])

    def is_winner(self, scores: Floats) -> Flags:
        """Which matches are the best of their spectrum."""
        is_winner = np.ones(len(scores), np.bool_)
        if len(self._rows):
            is_winner[self._rows] = False
            is_winner[self._rows[self._competition.winners(scores[self._rows])]] = True
        return is_winner

    def winning_scores(self, scores: Floats) -> Floats:
        """The scores, with minus infinity for each match that lost."""
        if len(self._rows) == 0:
            return scores
        kept = scores.copy()
        kept[self._rows] = self._competition.winning_scores(scores[self._rows])
        return kept
