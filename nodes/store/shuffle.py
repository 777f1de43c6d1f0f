"""Regroup a stream of rows by a hash, in bounded memory and in time that grows in line with the rows.

Rows that do not fit are appended to one of a fixed number of files, by the leading bits of their hash. A file that is
too large for one part is split again by the next bits. So no file is opened once for each part.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Groups, to_numpy

_BITS = 6  # of the hash, at each level


class Shuffle:
    """Holds rows in memory while they fit one part, and spills them to `folder` when they do not."""

    def __init__(self, folder: Path, key: str, part_bytes: int, level: int = 1) -> None:
        self._folder = folder
        self._key = key
        self._part_bytes = part_bytes
        self._level = level
        self._buffer: list[pa.Table] = []
        self._buffer_bytes = 0
        self._spilled: dict[int, int] = {}  # the bytes of each bucket

    def add(self, rows: pa.Table) -> None:
        size = rows.nbytes
        if self._buffer and self._buffer_bytes + size > self._part_bytes:
            self._spill()
        self._buffer.append(rows)
        self._buffer_bytes += size

    def parts(self) -> Iterator[pa.Table]:
        """Tables that are not empty. Rows with one key are in one table."""
        if self._spilled:
            self._spill()
            for bucket in self._buckets():
                if self._buffer and self._buffer_bytes + bucket.nbytes > self._part_bytes:
                    yield self._take_buffer()
                self._buffer.append(bucket)
                self._buffer_bytes += bucket.nbytes
        if self._buffer:
            yield self._take_buffer()

    def _buckets(self) -> Iterator[pa.Table]:
        for bucket, size in sorted(self._spilled.items()):
            if size <= self._part_bytes or (self._level + 1) * _BITS > 64:  # then it is all one key, or nearly
                yield _joined(list(self._drain(bucket)))
                continue
            deeper = Shuffle(self._folder, self._key, self._part_bytes, self._level + 1)
            for rows in self._drain(bucket):
                deeper.add(rows)
            deeper._spill()
            yield from deeper._buckets()

    def _take_buffer(self) -> pa.Table:
        tables = self._buffer
        self._buffer = []
        self._buffer_bytes = 0
        return _joined(tables).combine_chunks()

    def _path(self, bucket: int) -> Path:
        return self._folder / f"spill-{self._level}-{bucket}.arrows"

    def _spill(self) -> None:
        rows = self._take_buffer()
        buckets = (to_numpy(rows[self._key]) >> np.uint64(64 - self._level * _BITS)) % np.uint64(2**_BITS)
        groups = Groups(buckets)
        for members in np.split(groups.order, groups.starts[1:]) if len(rows) else ():
            bucket = int(buckets[members[0]])
            piece = rows.take(members)
            with self._path(bucket).open("ab") as file, pa.ipc.new_stream(file, piece.schema) as writer:
                writer.write_table(piece)
            self._spilled[bucket] = self._spilled.get(bucket, 0) + piece.nbytes

    def _drain(self, bucket: int) -> Iterator[pa.Table]:
        with pa.OSFile(str(self._path(bucket))) as file:
            while file.tell() < file.size():
                yield pa.ipc.open_stream(file).read_all()
        self._path(bucket).unlink()


def _joined(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="default")
