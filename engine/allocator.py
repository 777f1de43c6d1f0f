"""Tune the management of memory, in processes that are percogrid's own."""

from __future__ import annotations

import ctypes
import gc
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """Have glibc reuse freed arrays instead of asking the kernel for fresh pages each time.

    Dask's nanny sets it to give back every 64 KiB, which makes tasks a third slower.
    Python's search for cycles is made rarer too: arrays have none, and imports would start it hundreds of times.
    """
    gc.set_threshold(50_000)
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_M_MMAP_THRESHOLD, 16 * 2**20)
            libc.mallopt(_M_TRIM_THRESHOLD, 48 * 2**20)
