"""Dask's threaded scheduler, in the calling process. It starts at once, which suits small jobs."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask.local
from threadpoolctl import threadpool_limits

from percogrid.scheduler.runners.tasks import Cancelled, Task, attempt


class EmbeddedRunner:
    def __init__(self, pool: ThreadPoolExecutor, slots: int) -> None:
        self._pool, self.slots = pool, slots
        self._cancelled = threading.Event()

    def run(self, tasks: Sequence[Task[Any]], on_done: Callable[[], None]) -> list[Any]:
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


@contextmanager
def embedded(threads: int) -> Iterator[EmbeddedRunner]:
    """A runner on threads of this process."""
    # Tasks are the unit of parallel work, and one BLAS thread gives the same sums on every machine.
    with threadpool_limits(1), ThreadPoolExecutor(threads, "percogrid-task") as pool:
        yield EmbeddedRunner(pool, threads)
