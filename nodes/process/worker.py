"""What a worker process does besides tasks."""

from __future__ import annotations

import logging
from functools import cache
from importlib import import_module

import numpy as np  # noqa: F401  (loads the BLAS that is limited below)
from threadpoolctl import threadpool_limits

from percogrid.engine.version import METHODS_VERSION, VERSION
from percogrid.nodes.process.start_up import claim_process, loading_libraries

# Tasks return almost nothing, so there is nothing to spill, and a paused worker would never resume.
DASK_CONFIG = {
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    # Dask's own timers cost each process a few percent of a core, which a laptop's workers miss.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "250ms",
}


def dask_log_level() -> int:
    """Dask is heard only with --debug."""
    return logging.WARNING if logging.getLogger("percogrid").isEnabledFor(logging.DEBUG) else logging.CRITICAL


@cache
def prepare_process() -> None:
    """Set a worker's process up for tasks, once."""
    # Tasks are the unit of parallel work, and one BLAS thread gives the same sums on every machine.
    threadpool_limits(1)
    claim_process()
    with loading_libraries():
        import_module("percogrid.nodes.tasks.read")


def version_mismatch(version: str, methods: int) -> str | None:
    """Why this worker cannot take part in a job of that version, if it cannot."""
    if (version, methods) != (VERSION, METHODS_VERSION):
        return f"has percogrid {VERSION} (methods {METHODS_VERSION}), but the job has {version} (methods {methods})"
    return None
