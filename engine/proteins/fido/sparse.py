"""A sparse matrix as plain arrays, so that it can be stored without pickling."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from percogrid.engine import kernels
from percogrid.engine.arrays import Floats, Groups, Ints, bounds_of


@dataclass(frozen=True)
class SparseRows:
    bounds: Ints
    columns: Ints
    values: Floats
    width: int

    @classmethod
    def of(cls, rows: Ints, columns: Ints, values: Floats | Ints, shape: tuple[int, int]) -> SparseRows:
        """The values are whole numbers, and those of one cell are added up."""
        cells = Groups(rows.astype(np.int64) * shape[1] + columns)
        first, sums = cells.order[cells.starts], np.add.reduceat(values[cells.order], cells.starts, dtype=np.float64)
        bounds = bounds_of(np.bincount(rows[first], minlength=shape[0]))
        return cls(bounds.astype(np.int32), columns[first].astype(np.int32), sums, shape[1])

    def rows(self, start: int, stop: int) -> SparseRows:
        bounds = self.bounds[start : stop + 1]
        inside = slice(bounds[0], bounds[-1])
        return SparseRows(bounds - bounds[0], self.columns[inside], self.values[inside], self.width)

    def __matmul__(self, dense: Floats) -> Floats:
        if not kernels.library or len(dense) != self.width:
            return np.asarray(self._in_scipy @ dense)
        product, width = np.zeros((len(self.bounds) - 1, *dense.shape[1:])), dense.shape[1] if dense.ndim > 1 else 1
        dense = np.ascontiguousarray(dense)
        kernels.library.sparse_product(self.bounds, len(product), self.columns, self.values, dense, width, product)
        return product

    @cached_property
    def _in_scipy(self) -> Any:
        from scipy.sparse import csr_array  # which takes longer to load than a run's proteins take to infer

        return csr_array((self.values, self.columns, self.bounds), (len(self.bounds) - 1, self.width))
