"""Remember the built-in network's predictions, since the runs of a study share many peptides.

The network gives a peptide the same bits in any batch, so what the cache holds changes no result.
"""

from __future__ import annotations

import threading

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, kinds_of
from percogrid.engine.hashing import hash_text
from percogrid.engine.prediction import network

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

    def coordinates(self, tokens: pa.Array) -> Floats:
        keys = hash_text(tokens)
        slots = (keys % np.uint64(len(self._keys))).astype(np.int64)
        with self._lock:
            found = self._coordinates.take(slots, axis=0)
            missing = np.flatnonzero(self._keys[slots] != keys)
        for rows in np.split(missing, range(_AT_ONCE, len(missing), _AT_ONCE)) if len(missing) else ():
            examples, kinds = kinds_of(keys[rows])
            found[rows] = stored_precision(network.predict_coordinates(tokens.take(rows[examples])))[kinds]
            new = rows[kinds_of(slots[rows])[0]]
            with self._lock:
                self._keys[slots[new]] = keys[new]
                self._coordinates[slots[new]] = found.take(new, axis=0)
        return found
