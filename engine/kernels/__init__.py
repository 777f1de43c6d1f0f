"""Loops in C, for where a profile asks for them. They are built at installation if there is a compiler.

Each has a twin in NumPy, Arrow or SciPy beside its caller, so a machine without them is only slower. Fido's agree with
their twins within rounding, and the others to the bit.
"""

from __future__ import annotations

import ctypes
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

LANES = 8  # the grid points that a kernel works on at once, as in lanes.h

_VERSION = 3  # as in module.c
_SIGNATURES = {  # an array's type as NumPy spells it, or `n` for a whole number
    "hash_spans": "u1 i8 i8 n u8",
    "scramble_all": "u8 n u8",
    "order_rows": "u1 n n u8 i8",
    "sort_floats": "u4 n u4 u4",
    "shorten_ids": "u1 i8 i8 n n i8",
    "read_fields": "u1 n n n i8 i8 f8 i8 i8",
    "copy_spans": "u1 i8 i8 n u1",
    "scan_gaps": "u1 i8 i8 n u1 i8 ? i8 i8 i8 i8",
    "scan_brackets": "u1 i8 i8 n u1 i8 i8 i8 i8 i8",
    "count_inner_residues": "u1 i8 i8 n u1 u1",
    "fido_tables": "i8 n i8 f8 i8 f8 f8",
    "fido_slopes": "n i8 i8 i8 f8 f8 f8 f8",
    "fido_infer": "n" + " i8" * 14 + " f8" * 5,
    "predict_coordinates": "i2 n n u1 i8 n f4 ?",
}


class _Array:
    """An argument that is an array of one type. NumPy's `ndpointer` takes longer than some kernels do."""

    def __init__(self, kind: str) -> None:
        self._dtype = np.dtype(kind)

    def from_param(self, array: NDArray[Any]) -> ctypes.c_void_p:
        if array.dtype != self._dtype or not array.flags.c_contiguous:
            raise TypeError(f"a kernel needs a contiguous array of {self._dtype}")
        return ctypes.c_void_p(array.ctypes.data)


def _load() -> ctypes.CDLL | None:
    """The compiled library, or None if it was not built, or was built from other sources."""
    spec = find_spec(f"{__name__}._library")
    if not (spec and spec.origin):
        return None
    try:
        loaded = ctypes.CDLL(spec.origin)
    except OSError:
        return None
    if loaded.kernels_version() != _VERSION:
        return None
    for name, signature in _SIGNATURES.items():
        kernel = getattr(loaded, name)
        kernel.argtypes = [ctypes.c_int64 if kind == "n" else _Array(kind) for kind in signature.split()]
        kernel.restype = ctypes.c_int64
    return loaded


library = _load()
