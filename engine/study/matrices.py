"""A table by run as a wide matrix: a row for each accepted peptide or group, and a column for each run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, to_numpy

_CELLS_AT_ONCE = 2**20


def widened(
    labels: Iterable[pa.Table], counts: Iterable[pa.RecordBatch], runs: Sequence[str], value: str
) -> Iterator[pa.Table]:
    """Each row of `labels` with its `value` in each run, or 0.

    The first column of `labels` names the rows of `counts`, and both are in one order. So neither is ever held whole.
    """
    waiting = filter(len, counts)
    names = pa.array(runs, pa.string())
    batch = next(waiting, None)
    for rows in _in_pieces(labels, max(_CELLS_AT_ONCE // len(runs), 1)):
        cells = np.zeros((len(runs), len(rows)), np.int32)
        keys = contiguous(rows.column(0))
        while batch is not None and len(rows):
            places = pc.index_in(batch[rows.column_names[0]], keys)
            found = len(places) - places.null_count  # the first counts; the rest belong to later rows
            run_numbers = to_numpy(pc.index_in(batch.column(1)[:found], names))
            cells[run_numbers, to_numpy(places[:found])] = batch[value][:found]
            if found < len(batch):
                batch = batch[found:]
                break
            batch = next(waiting, None)
        yield pa.Table.from_arrays([*rows.columns, *map(pa.array, cells)], [*rows.column_names, *runs])
    if batch is not None:
        raise ValueError("the table by run does not follow the accepted rows")


def _in_pieces(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """The tables in pieces of at most so many rows. An empty table gives one empty piece."""
    for table in tables:
        for start in range(0, max(len(table), 1), rows):
            yield table[start : start + rows]
