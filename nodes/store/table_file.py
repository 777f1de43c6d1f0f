"""One Parquet file of a result's table, read with the columns of the current format whichever release wrote it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.arrays import bounds_of
from percogrid.nodes.store.format_1 import upgraded_columns

_ROWS_AT_ONCE = 2**16


class TableFile:
    """A Parquet file of a table. `schema` and all that is read have the current columns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.metadata = pq.read_metadata(path)
        stored = self.metadata.schema.to_arrow_schema()
        self._upgrade = upgraded_columns(path, stored.names)
        self.schema: pa.Schema = stored
        if self._upgrade:
            self.schema = self._upgraded(pa.RecordBatch.from_pylist([], stored), list(self._upgrade)).schema

    def batches(
        self, columns: Sequence[str] | None = None, row_groups: Sequence[int] | None = None, rows: int = _ROWS_AT_ONCE
    ) -> Iterator[pa.RecordBatch]:
        """Some columns of some row groups, or all of either, in pieces of at most `rows`."""
        names = list(columns or self.schema.names)
        sources = names
        if self._upgrade:
            sources = list(dict.fromkeys(self._upgrade[name].source for name in names))
        with pq.ParquetFile(self.path, metadata=self.metadata, pre_buffer=False) as file:
            for batch in file.iter_batches(batch_size=rows, row_groups=row_groups, columns=sources, use_threads=False):
                yield self._upgraded(batch, names)

    def read(self, columns: Sequence[str] | None = None, row_groups: Sequence[int] | None = None) -> pa.Table:
        batches = list(self.batches(columns, row_groups))
        if not batches:
            return self.schema.empty_table().select(columns or self.names)
        return pa.Table.from_batches(batches)

    def take(self, rows: Sequence[int], columns: Sequence[str]) -> pa.Table:
        """Some rows by their numbers. A row group is unpacked only as far as the last of them in it."""
        sizes = [self.metadata.row_group(number).num_rows for number in range(self.metadata.num_row_groups)]
        starts = bounds_of(np.array(sizes))
        ordered = np.unique(rows)
        groups = np.searchsorted(starts, ordered, side="right") - 1
        pieces = []
        for group in np.unique(groups).tolist():
            within = ordered[groups == group] - starts[group]
            first_rows = next(self.batches(columns, [group], rows=int(within[-1]) + 1))
            pieces.append(first_rows.take(within))
        return pa.Table.from_batches(pieces).take(np.searchsorted(ordered, rows))

    @property
    def is_upgraded(self) -> bool:
        return bool(self._upgrade)

    @property
    def names(self) -> list[str]:
        return list(self.schema.names)

    def _upgraded(self, stored: pa.RecordBatch, names: Sequence[str]) -> pa.RecordBatch:
        if not self._upgrade:
            return stored
        arrays = []
        for name in names:
            column = self._upgrade[name]
            values = stored[column.source]
            arrays.append(column.convert(values) if column.convert else values)
        return pa.RecordBatch.from_arrays(arrays, list(names))
