"""Regroup a stream of rows by a hash, in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import to_numpy
from percogrid.nodes.store.files import read_partition, write_arrow


def sorted_by(table: pa.Table, key: str) -> pa.Table:
    return table.take(np.argsort(to_numpy(table[key])))


class Shuffle:
    """Holds rows in memory while they fit one part, and spills them to `folder` when they do not."""

    def __init__(self, folder: Path, key: str, part_bytes: int) -> None:
        self._folder, self._key, self._part_bytes = folder, key, part_bytes
        self._held: list[pa.Table] = []
        self._spilled: list[Path] = []
        self._held_bytes = self._total_bytes = 0

    def add(self, rows: pa.Table) -> None:
        size = rows.nbytes
        if self._held and self._held_bytes + size > self._part_bytes:
            self._spill()
        self._held.append(rows)
        self._held_bytes += size
        self._total_bytes += size

    def parts(self) -> Iterator[pa.Table]:
        """Tables that are not empty. Rows with one key are in one table."""
        if not self._spilled:
            if self._held:
                yield self._take_held()
            return
        self._spill()
        count = math.ceil(self._total_bytes / self._part_bytes)
        for number in range(count):
            pieces = read_partition(self._spilled, self._key, number, count)
            if len(part := pa.concat_tables(pieces, promote_options="default").combine_chunks()):
                yield part
        for path in self._spilled:
            path.unlink()

    def _take_held(self) -> pa.Table:
        held, self._held, self._held_bytes = self._held, [], 0
        return pa.concat_tables(held, promote_options="default").combine_chunks()

    def _spill(self) -> None:
        self._spilled.append(self._folder / f"spill-{len(self._spilled)}.arrow")
        write_arrow(sorted_by(self._take_held(), self._key), self._spilled[-1])
