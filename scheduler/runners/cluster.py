"""Run tasks on a `distributed` cluster, and find the guilty one when a worker dies."""

from __future__ import annotations

import re
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker

from percogrid.engine.confinement import ANYWHERE, Confinement
from percogrid.engine.errors import ClusterError
from percogrid.engine.version import METHODS_VERSION, VERSION
from percogrid.nodes.process.storage import StorageFault
from percogrid.scheduler.runners.batch_scaler import BatchScaler
from percogrid.scheduler.runners.packs import Pack, PackResult, PickledPack, WorkerNeeds, packed, run_pack
from percogrid.scheduler.runners.tasks import Cancelled, Failure, Task
from percogrid.scheduler.runners.wall_time import Cut

_POLL_SECONDS = 0.25
_FETCH_SECONDS = 10
_KILLED = "it ended every worker that took it, even when it ran alone. The usual cause is too little memory: raise {}"
_TOO_LONG = (
    "it outlasts the wall time of a batch job, {}, and was cut short again and again. Raise `walltime` in the "
    "cluster's file and run it again; finished work is kept"
)


@dataclass(frozen=True, kw_only=True)
class ServerJob:
    """What a server adds to each task of one of its jobs."""

    number: int
    priority: int
    inputs: tuple[str, ...]  # a few of them, which every worker must see
    within: Confinement  # where the inputs must lie when they are opened


def job_of_task(key: object) -> int | None:
    """The number of the server's job in a task's name."""
    found = re.search(r"-job(\d+)$", key[0]) if isinstance(key, tuple) else None
    return int(found[1]) if found else None


class _Gate:
    """Lets any number of threads through together, or one alone."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._inside = 0
        self._wanting_alone = 0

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
    """The `Runner` of a `distributed` cluster."""

    is_in_process = False

    def __init__(
        self,
        client: Client,
        slots: int,
        shared_file: Path,
        *,
        job: ServerJob | None = None,
        take_out: Callable[[str, StorageFault], None] | None = None,
        scaler: BatchScaler | None = None,
    ) -> None:
        """A worker that lacks the output or the inputs is removed by `take_out`, or else fails the job.

        With a `scaler`, a batch system starts the workers. Only a server's `job` waits on while those fail.
        """
        self._scaler = scaler
        self._job = job
        self._killed = Failure(
            _KILLED.format("`memory` in the cluster's file" if scaler else "--memory-limit"), killed_worker=True
        )
        self._too_long = Failure(_TOO_LONG.format(scaler and scaler.batch_system.walltime))
        self._client = client
        self.slots = slots
        self._take_out = take_out
        self._priority = job.priority if job else 0
        self._gate = _Gate()
        self._cancelled = threading.Event()
        self._needs = WorkerNeeds(
            version=VERSION,
            methods=METHODS_VERSION,
            shared_file=shared_file,
            inputs=job.inputs if job else (),
            within=job.within if job else ANYWHERE,
        )

    def run(self, tasks: Sequence[Task[Any]], on_done: Callable[[], None]) -> list[Any]:
        with self._gate.entered(alone=False):
            results = self._run_packs(packed(tasks, self.slots), on_done)
        # Dask blames every task on a dead worker. Only one that kills workers by itself is at fault.
        suspects = [at for at, result in enumerate(results) if result is self._killed]
        for at in suspects:
            with self._gate.entered(alone=True):
                [results[at]] = self._run_packs([[tasks[at]]], lambda: None)
            on_done()
        return results

    def cancel(self) -> None:
        self._cancelled.set()

    def _run_packs(self, packs: list[Pack], on_done: Callable[[], None]) -> list[Any]:
        """The results of all tasks, in order. A pack is sent again if its worker or its batch job was at fault."""
        self._check()
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        running: dict[Future[Any], int] = {}
        results: dict[int, list[Any]] = {}
        cuts: dict[int, list[Cut]] = {}
        wall_time = self._scaler and self._scaler.wall_time

        def submit(at: int) -> None:
            first = packs[at][0]
            # Dask keeps figures for ever for each name up to its first dash, so the job's number follows one.
            name = f"{first.kind}-job{self._job.number}" if self._job else first.kind
            key = (name, re.sub(r"[^\w.]+", "_", first.subject), uuid.uuid4().hex[:8])
            future = self._client.submit(
                run_pack, PickledPack(packs[at], self._needs), key=key, priority=self._priority
            )
            running[future] = at
            future.add_done_callback(finished.put)

        def is_too_long(future: Future[Any]) -> bool:
            if not wall_time:
                return False
            new_cuts = wall_time.cuts.pop(future.key, None)
            if not new_cuts:
                return False
            cuts.setdefault(running[future], []).extend(new_cuts)
            return wall_time.is_outlasted(cuts[running[future]])

        def give_up(future: Future[Any]) -> None:
            at = running.pop(future)
            pack = packs[at]
            future.release()
            if len(pack) > 1:  # its tasks may each be short enough
                results[at] = self._run_packs([[task] for task in pack], on_done)
            else:
                results[at] = [self._too_long]

        try:
            for at in range(len(packs)):
                submit(at)
            while running:
                self._check()
                if wall_time and wall_time.cuts:
                    for future in list(filter(is_too_long, running)):
                        give_up(future)
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except Empty:
                    continue
                if future not in running:  # it was given up
                    continue
                at = running[future]
                try:
                    answer = future.result(_FETCH_SECONDS)
                except TimeoutError:  # its worker has left with it, and there may be no other for a long time
                    finished.put(future)
                    continue
                except KilledWorker as death:
                    if not (wall_time and wall_time.has_ended(death.last_worker.name)):
                        results[at] = [self._killed] * len(packs[at])
                    elif is_too_long(future):
                        give_up(future)
                        continue
                    else:
                        submit(at)
                else:
                    accepted = self._accepted(answer)
                    if accepted is None:
                        submit(at)
                    else:
                        results[at] = accepted
                        for _ in accepted:
                            on_done()
                del running[future]
                future.release()  # so that a worker which is draining holds nothing
        except (CancelledError, OSError) as error:
            raise _lost() from error
        finally:
            for future in running:
                future.release()
        return [result for at in range(len(packs)) for result in results[at]]

    def _accepted(self, answer: PackResult) -> list[Any] | None:
        """A pack's results, or None if its worker's storage was at fault, so that it must go to another."""
        if answer.fault and self._take_out and not answer.fault.holds_here():
            self._take_out(answer.worker, answer.fault)
            return None
        if isinstance(answer.results, Exception):
            raise answer.results
        return answer.results

    def _check(self) -> None:
        if self._cancelled.is_set():
            raise Cancelled("the job was cancelled")
        if self._client.status != "running":
            raise _lost()
        if self._scaler and not self._job:
            self._scaler.check()


def _lost() -> ClusterError:
    return ClusterError("the Dask scheduler was lost. Run the same command again; finished work is kept.")
