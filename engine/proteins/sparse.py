"""A sparse matrix as plain arrays, so that it can be stored without pickling."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from percogrid.engine.arrays import Floats, Ints


@dataclass(frozen=True)
class SparseRows:
    bounds: Ints
    columns: Ints
    values: Floats
    width: int

    @classmethod
    def of(cls, rows: Ints, columns: Ints, values: Floats | Ints, shape: tuple[int, int]) -> SparseRows:
        at = (rows.astype(np.int32), columns.astype(np.int32))
        matrix = coo_array((values.astype(np.float64), at), shape).tocsr()
        return cls(matrix.indptr, matrix.indices, matrix.data, shape[1])

    def rows(self, start: int = 0, stop: int | None = None) -> Any:
        """Some rows as a SciPy matrix."""
        bounds = self.bounds[start : None if stop is None else stop + 1]
        inside = slice(bounds[0], bounds[-1])
        return csr_array((self.values[inside], self.columns[inside], bounds - bounds[0]), (len(bounds) - 1, self.width))
