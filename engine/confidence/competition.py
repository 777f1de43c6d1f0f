"""Target-decoy competition: each spectrum keeps its best match, whether that is a target or a decoy."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints
from percogrid.engine.hashing import combine
from percogrid.engine.settings import FdrMethod


def tie_breakers(matches: Hashes, seed: int, salt: int | None = None) -> Hashes:
    """The hashes that settle equal scores, within a spectrum and in the tables. The salt is that of the run."""
    return combine(matches if salt is None else combine(matches, salt), seed)


class Competition:
    """The matches of some spectra, grouped once so that they can compete by one score after another.

    `spectra` has a key for each match's spectrum. `ties` is the rule for equal scores: the match with the higher
    value wins. Hashes of the matches are a fair coin between a target and a decoy; `is_decoy` favours the decoy.

    The other arguments serve the competition whose winners a job reports. The methods for separate searches keep a
    spectrum's best target and its best decoy, and so need `is_decoy`. With a `seed`, and the run's `salt`, the hashes
    in `ties` are drawn afresh by `tie_breakers`.
    """

    def __init__(
        self,
        spectra: Hashes | Ints,
        ties: Hashes | Flags,
        is_decoy: Flags | None = None,
        method: FdrMethod = "competition",
        seed: int | None = None,
        salt: int | None = None,
    ) -> None:
        if method != "competition":
            if is_decoy is None:
                raise ValueError(f"{method} keeps targets and decoys apart, and needs is_decoy")
            spectra = combine(spectra, is_decoy)
        self._spectra = Groups(spectra)
        self.ties: Hashes = ties.astype(np.uint64, copy=False)
        if seed is not None:
            self.ties = tie_breakers(self.ties, seed, salt)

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
