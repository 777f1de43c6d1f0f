"""Sort long arrays by radix. NumPy's sorts are several times slower on some processors, such as AMD's Zen 4."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from percogrid.engine import kernels

_KINDS = {np.dtype(name): kind for kind, name in enumerate(["u8", "i8", "f8", "f4"])}  # as in sorting.c
# Below this range a call costs more than it saves. Above it, the scratch space would count in a worker's memory.
_LENGTHS = range(1000, 2**20)


def _suits_radix(values: NDArray[Any]) -> bool:
    return len(values) in _LENGTHS and values.dtype in _KINDS


def argsort(values: NDArray[Any]) -> NDArray[np.int64]:
    """The rows in ascending order of their values. Equal values may come in any order."""
    if not (kernels.library and _suits_radix(values)):
        return np.argsort(values)
    order = np.empty(len(values), np.int64)
    scratch = np.empty(4 * len(values), np.uint64)
    as_bytes = np.ascontiguousarray(values).view(np.uint8)
    kernels.library.order_rows(as_bytes, _KINDS[values.dtype], len(values), scratch, order)
    return order


def sort(values: NDArray[Any]) -> NDArray[Any]:
    """The values in ascending order."""
    if not (kernels.library and _suits_radix(values)):
        return np.sort(values)
    if values.dtype != np.float32:
        return values.take(argsort(values))
    bits = np.ascontiguousarray(values).view(np.uint32)
    ordered = np.empty_like(bits)
    kernels.library.sort_floats(bits, len(bits), np.empty_like(bits), ordered)
    return ordered.view(np.float32)
