"""Keep the best match of each spectrum."""

from __future__ import annotations

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints
from percogrid.engine.hashing import combine
from percogrid.engine.settings import FdrMethod


class Competition:
    """The matches of some spectra, ready to be judged by any score.

    For separate searches a spectrum keeps its best target and its best decoy. Equal scores are
    settled by a hash, which is a fair coin between a target and a decoy.
    """

    def __init__(self, spectra: Hashes, matches: Hashes, is_decoy: Flags, method: FdrMethod, seed: int) -> None:
        self._groups = Groups(spectra if method == "competition" else combine(spectra, is_decoy))
        self.ties = combine(matches, seed)

    def winners(self, scores: Floats) -> Ints:
        return self._groups.best(scores, self.ties)
