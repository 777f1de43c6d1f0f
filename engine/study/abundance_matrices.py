"""A table of abundances as a wide matrix: a row for each peptide or group, and a column for each sample."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, Hashes, Ints, contiguous, group_starts, to_numpy
from percogrid.engine.hashing import hash_text

_CELLS_AT_ONCE = 2**20


class RowIndex:
    """The place of each value in a column of distinct texts or integers."""

    def __init__(self, column: pa.ChunkedArray) -> None:
        keys = _keys(column)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def find(self, column: pa.Array | pa.ChunkedArray) -> Ints:
        """The places, with -1 for a value that is not there."""
        keys = _keys(column)
        if not len(self._keys):
            return np.full(len(keys), -1)
        places = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._order[places], -1)


def _keys(column: pa.Array | pa.ChunkedArray) -> Hashes:
    return to_numpy(column).astype(np.uint64) if pa.types.is_integer(column.type) else hash_text(column)


def distinct_heads(names: Sequence[str], labels: Collection[str]) -> list[str]:
    """The names as heads of columns. One that a column of labels has already, such as `gene`, gets ` (sample)`."""
    taken = {*labels, *names}
    heads = []
    for name in names:
        head = name
        while name in labels and head in taken:
            head += " (sample)"
        taken.add(head)
        heads.append(head)
    return heads


def widened_abundances(
    labels: pa.Table,
    abundances: Iterable[pa.RecordBatch],
    *,
    samples: Sequence[str],
    column_of_sample: Ints,
    heads: Sequence[str],
) -> Iterator[pa.Table]:
    """Each row of `labels` with the mean log2 abundance of each column's samples, in at least one piece.

    The first column of `labels` names the rows of `abundances`, in which those of one item stand together. The matrix
    follows their order, so neither is ever held whole. It ends with the items that were not measured.
    """
    names = pa.array(samples, pa.string())
    step = max(_CELLS_AT_ONCE // len(heads), 1)
    is_measured = np.zeros(len(labels), np.bool_)
    for rows in _whole_items(abundances, RowIndex(labels.column(0)), labels.column_names[0]):
        places = to_numpy(rows["place"])
        starts = group_starts(places)
        items = places[starts]
        if is_measured[items].any() or len(np.unique(items)) < len(items):
            raise ValueError("the abundances of one item do not stand together")
        is_measured[items] = True
        columns = column_of_sample[to_numpy(pc.index_in(rows["sample"], names))]
        bounds = np.append(starts, len(rows))
        cells = np.repeat(np.arange(len(items)), np.diff(bounds)) * len(heads) + columns
        values = to_numpy(rows["log2_abundance"])
        for first in range(0, len(items), step):
            chosen = items[first : first + step]
            span = slice(bounds[first], bounds[first + len(chosen)])
            means = _means(cells[span] - first * len(heads), values[span], len(chosen) * len(heads))
            yield _beside(labels.take(chosen), means, heads)
    unmeasured = np.flatnonzero(~is_measured)
    for first in range(0, max(len(unmeasured), 1), step):
        chosen = unmeasured[first : first + step]
        yield _beside(labels.take(chosen), np.full(len(chosen) * len(heads), np.nan), heads)


def _whole_items(batches: Iterable[pa.RecordBatch], index: RowIndex, key: str) -> Iterator[pa.Table]:
    """The rows of the indexed items with their `place`, in pieces that part no item."""
    held: list[pa.Table] = []
    for batch in filter(len, batches):
        places = index.find(batch[key])
        known = pa.table(batch).drop_columns(key).append_column("place", [places]).filter(places >= 0)
        rows = pa.concat_tables([*held, known])
        if len(rows):
            last_start = group_starts(to_numpy(rows["place"]))[-1]
            held = [rows[last_start:]]
            if last_start:
                yield rows[:last_start]
    yield from held


def _means(cells: Ints, values: Floats, size: int) -> Floats:
    counts = np.bincount(cells, minlength=size)
    return np.bincount(cells, values, size) / np.where(counts, counts, np.nan)


def _beside(labels: pa.Table, cells: Floats, heads: Sequence[str]) -> pa.Table:
    by_column = cells.reshape(len(labels), len(heads)).T
    columns = [pa.array(values, mask=np.isnan(values)) for values in by_column]
    return pa.Table.from_arrays([*map(contiguous, labels.columns), *columns], [*labels.column_names, *heads])
