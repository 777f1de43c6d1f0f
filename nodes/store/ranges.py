"""Files that are sorted by a 64-bit key, so that a task can take one range of keys from each."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine import sorting
from percogrid.engine.arrays import Hashes, Ints, to_numpy
from percogrid.engine.loading.keys import FORM_BITS
from percogrid.nodes.store.files import read_arrow, write_arrow, write_pieces
from percogrid.nodes.store.stages import Stage

KEY = "key"
BUNDLE_FILE = "bundle.arrow"


def first_key(partition: int, partitions: int) -> int:
    """Where one of equal ranges of keys begins. The keys of a family of peptides are never parted."""
    return (partition << (64 - FORM_BITS)) // partitions << FORM_BITS


def spread(numbers: Ints, count: int) -> Hashes:
    """Keys for the numbers below `count`, so that equal ranges of keys hold equal ranges of them."""
    return numbers.astype(np.uint64) * np.uint64((2**64 - 1) // max(count, 1))


def write_sorted(table: pa.Table, path: Path, key: str = KEY, starts: Sequence[int] = ()) -> None:
    """Write a table in the order of its key. Given its readers' `starts`, it is compressed, in a piece for each."""
    keys = to_numpy(table[key])
    if (keys[1:] < keys[:-1]).any():
        order = sorting.argsort(keys)
        table = table.take(order)
        keys = keys[order]
    if not starts:
        write_arrow(table, path)
        return
    spans = pairwise([*np.searchsorted(keys, np.array(starts, np.uint64)), len(keys)])
    write_pieces({start: table[slice(*span)] for start, span in zip(starts, spans, strict=True)}, path)


@dataclass(frozen=True)
class KeyRange:
    """The rows of some sorted files whose keys are from `low` up to, but without, `high`."""

    paths: Sequence[Path]
    key: str = KEY
    low: int = 0
    high: int = 2**64

    def read(self) -> pa.Table:
        return pa.concat_tables(self.pieces()).combine_chunks()

    def pieces(self) -> Iterator[pa.Table]:
        return map(self._of, self.paths)

    def _of(self, path: Path) -> pa.Table:
        table = read_arrow(
            path, lambda starts: range(bisect_right(starts, self.low) - 1, bisect_left(starts, self.high))
        )
        if self.high - self.low == 2**64:
            return table
        keys = to_numpy(table[self.key])
        start = keys.searchsorted(np.uint64(self.low))
        stop = keys.searchsorted(np.uint64(self.high - 1), "right")
        # A copy, so that the file is unmapped at once and its pages do not count against the worker.
        return table.take(np.arange(start, stop))


def bundle_range(stage: Stage, rows: KeyRange, starts: Sequence[int]) -> int:
    """Merge a range of many files into one. Returns its size in memory."""

    def write(folder: Path) -> int:
        table = rows.read()
        write_sorted(table, folder / BUNDLE_FILE, rows.key, starts)
        return int(table.nbytes)

    return stage.build(write)
