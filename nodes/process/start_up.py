"""Shorten the start and the end of a process that is percogrid's own: the command's, or a worker's.

Loading the libraries is a third of a job on one run. A program that only calls percogrid is left as it is.
"""

from __future__ import annotations

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import LazyLoader, find_spec, module_from_spec

from percogrid.engine.allocator import keep_freed_memory

# SciPy copies every name of NumPy, which loads these although nothing calls them. They are a quarter of its import.
_UNUSED_OF_NUMPY = ("f2py", "testing")

_is_own_process = False
_worker_start_method = "spawn"


def claim_process() -> None:
    """Say that this process runs nothing but percogrid, and tune it for that."""
    global _is_own_process
    _is_own_process = True
    keep_freed_memory()
    atexit.register(gc.freeze)  # the last search for cycles takes as long as writing a report


def start_worker_template() -> None:
    """Load the libraries of the local workers now, once for all, while this process loads its own and plans the job.

    The workers are then forked from the process that has them. Only on Linux is that safe with these libraries.
    """
    global _worker_start_method
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver, util

    util.abstract_sockets_supported = False  # type: ignore[misc]  # Python 3.11.0 would let any user connect
    os.environ["PYTHONSAFEPATH"] = "1"  # no module is taken from the working folder
    forkserver.set_forkserver_preload(["percogrid.nodes.process.template"])
    with suppress(OSError):  # the temporary folder's path may be too long for a socket
        forkserver.ensure_running()
        _worker_start_method = "forkserver"


def worker_start_method() -> str:
    """How `multiprocessing` is to start local workers."""
    return _worker_start_method


@contextmanager
def loading_libraries() -> Iterator[None]:
    """The frame for imports that a process makes once. What they create stays, so it is never searched for cycles."""
    if not _is_own_process:
        yield
        return
    gc.disable()
    try:
        _postpone_unused_modules()
        yield
    finally:
        gc.freeze()
        gc.enable()


def _postpone_unused_modules() -> None:
    """Have the parts of NumPy that a job does not need load only when something of theirs is asked for."""
    import numpy as np

    for name in _UNUSED_OF_NUMPY:
        spec = None if f"numpy.{name}" in sys.modules else find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            module = module_from_spec(spec)
            sys.modules[spec.name] = module
            spec.loader.exec_module(module)
            setattr(np, name, module)
