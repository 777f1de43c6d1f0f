"""Stable 64-bit hashes of whole columns.

Folds, samples and ties come from these, so they depend on what a row says and never on where it
stands. Saved models rely on the values: do not change them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine import kernels
from percogrid.engine.arrays import Hashes, Ints, text_bytes

_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)
_GOLDEN = 0x9E3779B97F4A7C15


def _scramble(values: Hashes) -> Hashes:
    """The SplitMix64 finaliser (Steele et al. 2014): a bijection in which each bit moves all others."""
    if kernels.library and values.flags.c_contiguous:
        mixed = np.empty_like(values)
        kernels.library.scramble_all(values, values.size, mixed)
        return mixed
    mixed = values ^ (values >> np.uint64(30))
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(27)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def combine(first: NDArray[Any], *others: NDArray[Any] | int) -> Hashes:
    """One hash a row from integer columns and constants. Their order matters."""
    hashes = _scramble(first.astype(np.uint64, copy=False) + np.uint64(_GOLDEN))
    for other in others:
        hashes += (
            np.uint64((other * _GOLDEN) % 2**64) if isinstance(other, int) else other.astype(np.uint64, copy=False)
        )
        hashes = _scramble(hashes)
    return hashes


def hash_spans(data: NDArray[np.uint8], starts: Ints, ends: Ints) -> Hashes:
    """Hash each span of bytes, eight at a time. `data` must end in eight spare bytes."""
    if kernels.library:
        hashes = np.empty(len(starts), np.uint64)
        spans = (np.ascontiguousarray(bounds, np.int64) for bounds in (starts, ends))
        kernels.library.hash_spans(data, *spans, len(starts), hashes)
        return hashes
    words: Hashes = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))
    left = ends - starts
    hashes = combine(left)
    rows = np.arange(len(starts))
    at = starts
    state = hashes
    while len(rows):
        state = _scramble(state ^ (words[at] & _LOW_BYTES[np.minimum(left, 8)]))
        hashes[rows] = state
        more = np.flatnonzero(left > 8)
        rows = rows[more]
        at = at[more] + 8
        left = left[more] - 8
        state = state[more]
    return hashes


def hash_text(strings: pa.Array | pa.ChunkedArray) -> Hashes:
    return hash_spans(*text_bytes(strings))


def hash_float_columns(columns: NDArray[np.float32]) -> Hashes:
    """One hash for each column of a features × rows matrix."""
    hashes = np.zeros(columns.shape[1], np.uint64)
    for values in columns:
        hashes *= np.uint64(_GOLDEN)
        hashes += (values + np.float32(0)).view(np.uint32)  # adding zero turns -0.0 into 0.0
    return _scramble(hashes)


def bucket_of(hashes: Hashes, buckets: int) -> Ints:
    """Spread hashes evenly over buckets. Sorted hashes give sorted buckets."""
    return ((hashes >> np.uint64(32)) * np.uint64(buckets) >> np.uint64(32)).astype(np.int64)
