"""Run tasks on a `distributed` cluster, and find the guilty one when a worker dies."""

from __future__ import annotations

import re
import socket
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker

from percogrid.engine.errors import ClusterError
from percogrid.engine.version import METHODS_VERSION, VERSION
from percogrid.nodes.process.worker import complaint, prepare_process
from percogrid.scheduler.runners.tasks import Cancelled, Failure, Task, attempt

_PACK_BYTES = 4 * 2**20
_PACKS_PER_SLOT = 4
_POLL_SECONDS = 0.25
_KILLED = Failure(
    "it ended every worker that took it, even when it ran alone. The usual cause is too little memory: "
    "raise --memory-limit",
    killed_worker=True,
)


class _Gate:
    """Lets any number of threads through together, or one alone."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._inside = self._wanting_alone = 0

    @contextmanager
    def entered(self, alone: bool) -> Iterator[None]:
        with self._changed:
            self._wanting_alone += alone
            self._changed.wait_for(lambda: not (self._inside if alone else self._wanting_alone))
            self._inside += 1
        try:
            yield
        finally:
            with self._changed:
                self._inside -= 1
                self._wanting_alone -= alone
                self._changed.notify_all()


class ClusterRunner:
    def __init__(self, client: Client, slots: int, shared_file: Path, priority: int = 0) -> None:
        self._client, self.slots, self._priority = client, slots, priority
        self._gate, self._cancelled = _Gate(), threading.Event()
        self._needs = VERSION, METHODS_VERSION, str(shared_file)

    def run(self, tasks: Sequence[Task[Any]], on_done: Callable[[], None]) -> list[Any]:
        with self._gate.entered(alone=False):
            results = self._run_packs(self._packed(tasks), on_done)
        # Dask blames every task on a dead worker. Only one that kills workers by itself is at fault.
        for at in [at for at, result in enumerate(results) if result is _KILLED]:
            with self._gate.entered(alone=True):
                [results[at]] = self._run_packs([[tasks[at]]], lambda: None)
            on_done()
        return results

    def cancel(self) -> None:
        self._cancelled.set()

    def _packed(self, tasks: Sequence[Task[Any]]) -> list[list[Task[Any]]]:
        limit = min(_PACK_BYTES, sum(task.size or 0 for task in tasks) // (_PACKS_PER_SLOT * self.slots))
        packs: list[list[Task[Any]]] = []
        room = 0
        for task in tasks:
            if task.size is None or task.size >= room:
                packs.append([])
                room = limit
            packs[-1].append(task)
            room -= limit if task.size is None else task.size
        return packs

    def _run_packs(self, packs: list[list[Task[Any]]], on_done: Callable[[], None]) -> list[Any]:
        self._check()
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        futures: dict[Future[Any], list[Task[Any]]] = {}
        results: dict[Future[Any], list[Any]] = {}
        try:
            for pack in packs:
                name = re.sub(r"[^\w.]+", "_", pack[0].subject)
                key = (pack[0].kind, name, uuid.uuid4().hex[:8])
                future = self._client.submit(_run_pack, _Calls(pack, self._needs), key=key, priority=self._priority)
                futures[future] = pack
                future.add_done_callback(finished.put)
            while len(results) < len(futures):
                self._check()
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except Empty:
                    continue
                try:
                    results[future] = future.result()
                except KilledWorker:
                    results[future] = [_KILLED] * len(futures[future])
                else:
                    for _ in futures[future]:
                        on_done()
                future.release()  # so that a worker which is draining holds nothing
        except (CancelledError, OSError) as error:
            raise _lost() from error
        finally:
            for future in futures:
                future.release()
        return [result for future in futures for result in results[future]]

    def _check(self) -> None:
        if self._cancelled.is_set():
            raise Cancelled("the job was cancelled")
        if self._client.status != "running":
            raise _lost()


class _Calls:
    """Opaque to Dask, which would otherwise search the arguments for keys."""

    def __init__(self, tasks: Sequence[Task[Any]], needs: tuple[str, int, str]) -> None:
        self.calls, self.needs = [task.call for task in tasks], needs


def _run_pack(pack: _Calls) -> list[Any]:
    # With each task, because workers may join at any time.
    if problem := complaint(*pack.needs):
        raise ClusterError(f"a worker on {socket.gethostname()} {problem}")
    prepare_process()
    return [attempt(call) for call in pack.calls]


def _lost() -> ClusterError:
    return ClusterError("the Dask scheduler was lost. Run the same command again; finished work is kept.")
