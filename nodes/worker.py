"""What a worker process does besides tasks."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np  # noqa: F401  (loads the BLAS that is limited below)
from threadpoolctl import threadpool_limits

from percogrid.engine.allocator import keep_freed_memory
from percogrid.engine.version import METHODS_VERSION, VERSION


@cache
def prepare_process() -> None:
    """Tasks are the unit of parallel work, and one BLAS thread gives the same sums on every machine."""
    threadpool_limits(1)
    keep_freed_memory()


def complaint(version: str, methods: int, shared_file: str) -> str | None:
    """Why this worker cannot take part in a job, if it cannot."""
    if (version, methods) != (VERSION, METHODS_VERSION):
        return f"has percogrid {VERSION} (methods {METHODS_VERSION}), but the job has {version} (methods {methods})"
    if not Path(shared_file).exists():
        return f"cannot see {Path(shared_file).parent}; workers need the same storage under the same path"
    return None
