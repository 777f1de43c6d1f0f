"""Target-decoy competition: each spectrum keeps its best match, whether that is a target or a decoy."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints
from percogrid.engine.hashing import combine
from percogrid.engine.settings import FdrMethod


def tie_breakers(matches: Hashes, seed: int, salt: int | None = None) -> Hashes:
    """The hashes that settle equal scores, within a spectrum and in the tables. The salt is that of the run."""
    return combine(matches if salt is None else combine(matches, salt), seed)


def rival_keys(spectra: Hashes, is_decoy: Flags, method: FdrMethod) -> Hashes:
    """A key that the matches which compete have in common.

    The methods for separate searches keep both a spectrum's best target and its best decoy.
    """
    return spectra if method == "competition" else combine(spectra, is_decoy)


class Competition:
    """The matches of some spectra, grouped once so that they can compete by one score after another.

    `spectra` has a key for each match's spectrum. `ties` is the rule for equal scores: the match with the higher
    value wins. Hashes of the matches are a fair coin between a target and a decoy; `is_decoy` favours the decoy.
    """

    def __init__(self, spectra: Hashes | Ints, ties: Hashes | Flags) -> None:
        self._spectra = Groups(spectra)
        self.ties: Hashes = ties.astype(np.uint64, copy=False)

    def winners(self, scores: Floats) -> Ints:
        """The row of each spectrum's best match, in the order of the spectra's keys."""
        return self._spectra.best(scores, self.ties)

    def winning_scores(self, scores: Floats) -> Floats:
        """The scores in their own order, with minus infinity for each match that lost."""
        if len(self._spectra.starts) == len(scores):
            return scores
        winners = self.winners(scores)
        kept = np.full_like(scores, -np.inf)
        kept[winners] = scores[winners]
        return kept
