"""Dask's threaded scheduler, in the calling process. It starts at once, which suits small jobs."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from percogrid.nodes.process.start_up import loading_libraries
from percogrid.scheduler.runners.tasks import Cancelled, Task, attempt


class EmbeddedRunner:
    """The `Runner` on threads of this process."""

    is_in_process = True

    def __init__(self, pool: ThreadPoolExecutor, slots: int) -> None:
        self._pool = pool
        self.slots = slots
        self._cancelled = threading.Event()

    def run(self, tasks: Sequence[Task[Any]], on_done: Callable[[], None]) -> list[Any]:
        if len(tasks) == 1:  # which needs no scheduler, so a job reads its first run while Dask loads
            return [self._pool.submit(self._run_one, tasks[0], on_done).result()]
        import dask.local

        graph = {(task.kind, at): (partial(self._run_one, task, on_done),) for at, task in enumerate(tasks)}
        return list(dask.local.get_async(self._pool.submit, self.slots, graph, list(graph)))

    def cancel(self) -> None:
        self._cancelled.set()

    def _run_one(self, task: Task[Any], on_done: Callable[[], None]) -> Any:
        if self._cancelled.is_set():
            raise Cancelled("the job was cancelled")
        result = attempt(task.call)
        on_done()
        return result


def _load_libraries() -> None:
    """Load what later steps need, while the first run is read on another core."""
    with loading_libraries():
        for name in ("dask.local", "scipy.optimize"):
            import_module(name)


@contextmanager
def embedded(threads: int) -> Iterator[EmbeddedRunner]:
    """A runner on threads of this process."""
    # Tasks are the unit of parallel work, and one BLAS thread gives the same sums on every machine.
    with threadpool_limits(1), ThreadPoolExecutor(threads, "percogrid-task") as pool:
        pool.submit(_load_libraries)
        yield EmbeddedRunner(pool, threads)
