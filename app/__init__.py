"""Rescoring, q-values, PEPs and protein FDR for hundreds of proteomics searches, on Dask.

The names below are the public API. They load on first use, so that `percogrid --help` need not
wait for NumPy and Arrow.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from percogrid.engine.errors import (
    ClusterError,
    InputError,
    PercogridError,
    StorageError,
    UnsoundResultError,
    UsageError,
)
from percogrid.engine.settings import ProteinSettings, ReadSettings, Settings
from percogrid.engine.version import VERSION

if TYPE_CHECKING:
    from percogrid.api import Execution, Progress, Simulation, infer_proteins, plan, run, simulate
    from percogrid.client import Client
    from percogrid.inspection import inspect
    from percogrid.results import JobResult, Result, open_result
    from percogrid.tools import Database, check_error_rates, convert, make_database, qvality
    from percogrid.writing.export import export

__version__ = VERSION
__all__ = [
    "Client",
    "ClusterError",
    "Database",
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
    "UnsoundResultError",
    "UsageError",
    "check_error_rates",
    "convert",
    "export",
    "infer_proteins",
    "inspect",
    "make_database",
    "open_result",
    "plan",
    "qvality",
    "run",
    "simulate",
]

_MODULES = ("percogrid.client", "percogrid.results", "percogrid.api", "percogrid.tools", "percogrid.inspection")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in __all__:
            for module in map(import_module, _MODULES):
                if name in getattr(module, "__all__", vars(module)):
                    return getattr(module, name)
        raise AttributeError(f"module 'percogrid' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
