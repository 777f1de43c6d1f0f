"""Copy and replace spans of a column's bytes, without a loop over its rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine import kernels
from percogrid.engine.arrays import Ints, bounds_of, ranges, strings_of, text_bytes


def copied_spans(data: NDArray[np.uint8], starts: Ints, ends: Ints) -> NDArray[np.uint8]:
    """The bytes of the spans, one after the other."""
    lengths = ends - starts
    if not kernels.library:
        return data[ranges(starts, lengths)]
    copy = np.empty(lengths.sum(), np.uint8)
    kernels.library.copy_spans(data, starts, ends, len(starts), copy)
    return copy


def spliced(
    data: NDArray[np.uint8], bounds: Ints, *, rows: Ints, starts: Ints, ends: Ints, texts: Sequence[str], kinds: Ints
) -> pa.Array:
    """The strings between successive `bounds`, with some spans replaced.

    Span i lies in string `rows[i]`, and becomes `texts[kinds[i]]`. The spans are in order, and do not overlap.
    """
    added, added_starts, added_ends = text_bytes(pa.array(texts, pa.string()))
    # What stays and what is added take turns.
    piece_starts, piece_ends = np.empty((2, 2 * len(starts) + 1), np.int64)
    piece_starts[::2] = np.append(bounds[0], ends)
    piece_ends[::2] = np.append(starts, bounds[-1])
    piece_starts[1::2] = added_starts[kinds] + len(data)
    piece_ends[1::2] = added_ends[kinds] + len(data)
    growth = (added_ends - added_starts)[kinds] - (ends - starts)
    lengths = np.diff(bounds) + np.bincount(rows, growth, len(bounds) - 1).astype(np.int64)
    return strings_of(copied_spans(np.concatenate([data, added]), piece_starts, piece_ends), bounds_of(lengths))


def trimmed(texts: pa.Array) -> pa.Array:
    """The texts without white space at either end. They are copied only if some end could be that."""
    if not len(texts) or not pa.types.is_string(texts.type):
        return pc.utf8_trim_whitespace(texts)
    _, offsets, content = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    if bounds[0] == bounds[-1]:
        return texts
    ends = np.frombuffer(content, np.int8).take([bounds[:-1], bounds[1:] - 1], mode="clip")
    may_be_blank = ends.min() <= ord(" ")  # as signed bytes, those beyond ASCII are negative
    return pc.utf8_trim_whitespace(texts) if may_be_blank else texts
