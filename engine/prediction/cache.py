"""Remember the built-in network's predictions, since the runs of a study share many peptides.

The network gives a peptide the same bits in any batch, so what the cache holds changes no result.
"""

from __future__ import annotations

import threading

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Hashes, Ints, kinds_of
from percogrid.engine.hashing import bucket_of, combine, hash_text
from percogrid.engine.prediction import network
from percogrid.engine.prediction.fixed_mods import FixedMods
from percogrid.engine.prediction.tokens import tokens_of

_AT_ONCE = 65_536


def stored_precision(coordinates: Floats) -> Floats:
    return coordinates.clip(-100, 100).astype(np.float16)


class PredictionCache:
    """A table in which each peptide has one slot, by its hash, and takes it from whichever had it before."""

    def __init__(self, slots: int) -> None:
        self._lock = threading.Lock()
        self._keys = np.zeros(slots, np.uint64)
        width = network.predict_coordinates(pa.array([], pa.binary())).shape[1]
        self._coordinates = np.zeros((slots, width), np.float16)

    def coordinates(self, proforma: pa.Array | pa.ChunkedArray, fixed: FixedMods) -> Floats:
        """The coordinates of these peptides, in a search with these fixed modifications."""
        search = hash(tuple(sorted(fixed.items())))  # need not be stable, since the cache ends with the process
        keys = combine(hash_text(proforma), search)
        slots = bucket_of(keys, len(self._keys))
        with self._lock:
            found = self._coordinates.take(slots, axis=0)
            missing = np.flatnonzero(self._keys[slots] != keys)
        for start in range(0, len(missing), _AT_ONCE):
            rows = missing[start : start + _AT_ONCE]
            examples, kinds = kinds_of(keys[rows])
            new = rows[examples]
            predicted = stored_precision(network.predict_coordinates(tokens_of(proforma.take(new), fixed)))
            found[rows] = predicted.take(kinds, axis=0)
            self._keep(keys[new], slots[new], predicted)
        return found

    def _keep(self, keys: Hashes, slots: Ints, coordinates: Floats) -> None:
        with self._lock:
            self._keys[slots] = keys
            winners = np.flatnonzero(self._keys[slots] == keys)  # several may have wanted one slot
            self._coordinates[slots[winners]] = coordinates.take(winners, axis=0)
