"""Array types, and small kernels that NumPy and Arrow lack."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine import sorting

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]


def contiguous(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The column as one Arrow array, copied only if it has several chunks."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def to_numpy(column: pa.Array | pa.ChunkedArray) -> NDArray[Any]:
    """The column's values; nulls among floats become NaN."""
    values: NDArray[Any] = contiguous(column).to_numpy(zero_copy_only=False)
    return values


def text_bytes(strings: pa.Array | pa.ChunkedArray) -> tuple[NDArray[np.uint8], Ints, Ints]:
    """The bytes of a string column, and where each string starts and ends in them.

    Eight zero bytes follow, so that a whole word can be read at any position.
    """
    array = contiguous(strings)
    if len(array) == 0:
        return np.zeros(8, np.uint8), np.zeros(0, np.int64), np.zeros(0, np.int64)
    offset_type = np.int64 if pa.types.is_large_string(array.type) else np.int32
    _, offset_buffer, data_buffer = array.buffers()
    offsets = np.frombuffer(offset_buffer, offset_type, array.offset + len(array) + 1)[array.offset :]
    data = np.zeros(offsets[-1] - offsets[0] + 8, np.uint8)
    if len(data) > 8:
        data[:-8] = np.frombuffer(data_buffer, np.uint8)[offsets[0] : offsets[-1]]
    bounds = offsets.astype(np.int64) - int(offsets[0])
    return data, bounds[:-1], bounds[1:]


def strings_of(data: NDArray[np.uint8], bounds: Ints) -> pa.Array:
    """The strings between successive bounds."""
    return pa.StringArray.from_buffers(len(bounds) - 1, pa.py_buffer(bounds.astype(np.int32)), pa.py_buffer(data))


def list_lengths(lists: pa.Array | pa.ChunkedArray) -> Ints:
    return np.diff(to_numpy(contiguous(lists).offsets))


def lists_of(lengths: Ints, values: pa.Array) -> pa.Array:
    """Cut values into consecutive lists."""
    return pa.ListArray.from_arrays(pa.array(bounds_of(lengths).astype(np.int32)), values)


def bounds_of(lengths: Ints | Flags) -> Ints:
    """Where consecutive segments begin, and where the last one ends: [2, 1] gives [0, 2, 3]."""
    bounds = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=bounds[1:])
    return bounds


def owners_of(lengths: Ints) -> Ints:
    """The segment of each value, for consecutive segments of these lengths: [2, 1] gives [0, 0, 1]."""
    return np.repeat(np.arange(len(lengths)), lengths)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The ranges from each start, one after the other: starts [5, 0] and lengths [2, 1] give [5, 6, 0]."""
    bounds = bounds_of(lengths)
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], lengths)


def group_starts(ordered: NDArray[Any]) -> Ints:
    """Where each stretch of equal values begins."""
    is_first = np.ones(len(ordered), np.bool_)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return np.flatnonzero(is_first)


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """The distinct values, ascending. `np.unique` is many times slower on whole numbers, since it hashes them."""
    ordered = sorting.sort(values)
    return ordered[group_starts(ordered)]


def distinct_pairs(first: Ints, second: Ints, width: int) -> tuple[Ints, Ints]:
    """The distinct pairs of two columns of numbers, ascending. Those of the second are below `width`."""
    width = max(width, 1)
    return np.divmod(distinct(first.astype(np.int64, copy=False) * width + second), width)


def kinds_of(values: NDArray[Any]) -> tuple[Ints, Ints]:
    """A row of each distinct value, and which of them each row has. Quicker than sorting where they are few."""
    encoded = pa.array(values).dictionary_encode()
    examples = np.empty(len(encoded.dictionary), np.int64)
    kinds = to_numpy(encoded.indices)
    examples[kinds] = np.arange(len(kinds))
    return examples, kinds


def components(nodes: int, left: Ints, right: Ints) -> Ints:
    """The connected component of each node, named by its lowest node. Edge i joins `left[i]` and `right[i]`."""
    if not len(left):  # as among most datasets' inputs, whose job then need not wait for SciPy
        return np.arange(nodes)

    from scipy.sparse import coo_array, csgraph

    edges = coo_array((np.ones(len(left), np.bool_), (left, right)), shape=(nodes, nodes))
    _, labels = csgraph.connected_components(edges, directed=False)
    _, lowest_nodes = np.unique(labels, return_index=True)
    return np.asarray(lowest_nodes[labels])


def rising_steps(sums: Floats, sizes: Floats | Ints) -> Ints:
    """Where the steps begin in the isotonic regression of sums / sizes, weighted by the sizes.

    Neighbours are pooled until the mean rises from each step to the next, by more than rounding.
    """
    from scipy.optimize import isotonic_regression

    fit = isotonic_regression(sums / sizes, weights=sizes)
    starts = fit.blocks[:-1]
    means = fit.x[starts]
    rises = np.append(True, means[1:] > means[:-1] * (1 + 1e-12))
    return np.asarray(starts[rises])


class Groups:
    """Rows grouped by key. Groups are numbered in ascending order of their keys."""

    def __init__(self, keys: NDArray[Any]) -> None:
        self.order = sorting.argsort(keys)
        self.starts = group_starts(keys[self.order])
        self.sizes = np.diff(self.starts, append=len(keys))

    def of_rows(self) -> Ints:
        """Each row's group."""
        groups = np.empty(len(self.order), np.int64)
        groups[self.order] = np.repeat(np.arange(len(self.starts)), self.sizes)
        return groups

    def shared_rows(self) -> Ints:
        """The rows that are not alone in their group, ascending."""
        return np.sort(self.order[np.repeat(self.sizes > 1, self.sizes)])

    def maximum(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.maximum.reduceat(values[self.order], self.starts)

    def best(self, *criteria: NDArray[Any]) -> Ints:
        """Each group's row with the highest first criterion; later criteria break ties."""
        rows = self.order
        starts = self.starts
        sizes = self.sizes
        for criterion in criteria:
            if len(rows) == len(starts):
                break
            values = criterion[rows]
            leads = values == np.repeat(np.maximum.reduceat(values, starts), sizes)
            rows = rows[np.flatnonzero(leads)]
            starts = bounds_of(leads)[starts]
            sizes = np.diff(starts, append=len(rows))
        return rows[starts]
