"""Rescoring, q-values, PEPs and protein FDR for hundreds of proteomics searches, on Dask.

The names below are the public API. They load on first use, so that `percogrid --help` need not
wait for NumPy and Arrow.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from percogrid.engine.errors import ClusterError, InputError, PercogridError, StorageError, UsageError
from percogrid.engine.settings import ProteinSettings, ReadSettings, Settings
from percogrid.engine.version import VERSION

if TYPE_CHECKING:
    from percogrid.api import Execution, Progress, Simulation, infer_proteins, plan, run, simulate
    from percogrid.results import JobResult, Result, open_result

__version__ = VERSION
__all__ = [
    "ClusterError",
    "Execution",
    "InputError",
    "JobResult",
    "PercogridError",
    "Progress",
    "ProteinSettings",
    "ReadSettings",
    "Result",
    "Settings",
    "Simulation",
    "StorageError",
    "UsageError",
    "infer_proteins",
    "open_result",
    "plan",
    "run",
    "simulate",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in __all__:
            return getattr(import_module("percogrid.results"), name, None) or getattr(
                import_module("percogrid.api"), name
            )
        raise AttributeError(f"module 'percogrid' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
