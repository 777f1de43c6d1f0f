"""Keep the best match of each spectrum."""

from __future__ import annotations

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints
from percogrid.engine.hashing import combine
from percogrid.engine.settings import FdrMethod


def tie_breakers(matches: Hashes, seed: int, salt: int | None = None) -> Hashes:
    """What settles equal scores, within a spectrum and in the tables. The salt is that of the matches' run."""
    return combine(matches if salt is None else combine(matches, salt), seed)


class Competition:
    """The matches of some spectra, ready to be judged by any score.

    For separate searches a spectrum keeps its best target and its best decoy. Equal scores are
    settled by a hash, which is a fair coin between a target and a decoy.
    """

    def __init__(
        self, spectra: Hashes, matches: Hashes, is_decoy: Flags, method: FdrMethod, seed: int, salt: int | None = None
    ) -> None:
        self._groups = Groups(spectra if method == "competition" else combine(spectra, is_decoy))
        self.ties = tie_breakers(matches, seed, salt)

    def winners(self, scores: Floats) -> Ints:
        return self._groups.best(scores, self.ties)
