"""Run tasks on a `distributed` cluster, and find the guilty one when a worker dies."""

from __future__ import annotations

import io
import pickle
import re
import socket
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, get_worker

from percogrid.engine.confinement import ANYWHERE, Confinement
from percogrid.engine.errors import ClusterError, StorageError
from percogrid.engine.version import METHODS_VERSION, VERSION
from percogrid.nodes.process.storage import StorageFault, storage_fault
from percogrid.nodes.process.worker import complaint, prepare_process
from percogrid.nodes.store.stages import caught_up
from percogrid.scheduler.runners.batch_keeper import BatchKeeper
from percogrid.scheduler.runners.tasks import Cancelled, Failure, Task, attempt
from percogrid.scheduler.runners.wall_time import Cut

_PACK_BYTES = 4 * 2**20
_PACKS_PER_SLOT = 4
_POLL_SECONDS = 0.25
_FETCH_SECONDS = 10
_KILLED = "it ended every worker that took it, even when it ran alone. The usual cause is too little memory: raise {}"
_TOO_LONG = (
    "it outlasts the wall time of a batch job, {}, and was cut short again and again. Raise `walltime` in the "
    "cluster's file and run it again; finished work is kept"
)


def most_packs(slots: int) -> int:
    """Of a step. The scheduler takes milliseconds for each, so beyond these it would keep the workers waiting."""
    return max(1024, slots)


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
    is_in_process = False

    def __init__(
        self,
        client: Client,
        slots: int,
        shared_file: Path,
        job: ServerJob | None = None,
        take_out: Callable[[str, StorageFault], None] | None = None,
        keeper: BatchKeeper | None = None,
    ) -> None:
        """`take_out` removes a worker that lacks the output or the inputs. Without it, such a one fails the job.

        With a `keeper`, a batch system starts the workers. Only a server's `job` waits on while those fail.
        """
        self._keeper = keeper
        self._job = job
        self._killed = Failure(
            _KILLED.format("`memory` in the cluster's file" if keeper else "--memory-limit"), killed_worker=True
        )
        self._too_long = Failure(_TOO_LONG.format(keeper and keeper.farm.walltime))
        self._client = client
        self.slots = slots
        self._take_out = take_out
        self._priority = job.priority if job else 0
        self._gate = _Gate()
        self._cancelled = threading.Event()
        self._needs = _Needs(
            version=VERSION,
            methods=METHODS_VERSION,
            shared_file=shared_file,
            inputs=job.inputs if job else (),
            within=job.within if job else ANYWHERE,
        )

    def run(self, tasks: Sequence[Task[Any]], on_done: Callable[[], None]) -> list[Any]:
        with self._gate.entered(alone=False):
            results = self._run_packs(self._packed(tasks), on_done)
        # Dask blames every task on a dead worker. Only one that kills workers by itself is at fault.
        for at in [at for at, result in enumerate(results) if result is self._killed]:
            with self._gate.entered(alone=True):
                [results[at]] = self._run_packs([[tasks[at]]], lambda: None)
            on_done()
        return results

    def cancel(self) -> None:
        self._cancelled.set()

    def _packed(self, tasks: Sequence[Task[Any]]) -> list[list[Task[Any]]]:
        total = sum(task.size or 0 for task in tasks)
        limit = min(_PACK_BYTES, total // (_PACKS_PER_SLOT * self.slots))
        if len(tasks) > most_packs(self.slots):  # one more, because a pack ends before it is full
            limit = max(limit, total // most_packs(self.slots) + total // len(tasks))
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
        running: dict[Future[Any], int] = {}
        results: dict[int, list[Any]] = {}
        cuts: dict[int, list[Cut]] = {}
        wall_time = self._keeper and self._keeper.wall_time

        def submit(at: int) -> None:
            first = packs[at][0]
            # Dask keeps figures for ever for each name up to its first dash, so the job's number follows one.
            name = f"{first.kind}-job{self._job.number}" if self._job else first.kind
            key = (name, re.sub(r"[^\w.]+", "_", first.subject), uuid.uuid4().hex[:8])
            future = self._client.submit(_run_pack, _Calls(packs[at], self._needs), key=key, priority=self._priority)
            running[future] = at
            future.add_done_callback(finished.put)

        def is_too_long(future: Future[Any]) -> bool:
            if not (wall_time and (new := wall_time.cuts.pop(future.key, None))):
                return False
            cuts.setdefault(running[future], []).extend(new)
            return wall_time.is_outlasted(cuts[running[future]])

        def give_up(future: Future[Any]) -> None:
            at = running.pop(future)
            pack = packs[at]
            future.release()
            # The tasks of a pack may each be short enough.
            results[at] = self._run_packs([[task] for task in pack], on_done) if len(pack) > 1 else [self._too_long]

        try:
            for at in range(len(packs)):
                submit(at)
            while running:
                self._check()
                for future in [own for own in running if is_too_long(own)] if wall_time and wall_time.cuts else ():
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

    def _accepted(self, answer: _Answer) -> list[Any] | None:
        """None if the worker's own storage was at fault, so that the tasks must go to another."""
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
        if self._keeper and not self._job:
            self._keeper.check()


@dataclass(frozen=True)
class _Needs:
    version: str
    methods: int
    shared_file: Path
    inputs: tuple[str, ...]
    within: Confinement


@dataclass(frozen=True)
class _Answer:
    worker: str
    results: list[Any] | StorageError | ClusterError
    fault: StorageFault | None


class _Calls:
    """Opaque to Dask, which would otherwise search the arguments for keys."""

    def __init__(self, tasks: Sequence[Task[Any]], needs: _Needs) -> None:
        pickled = io.BytesIO()
        pickler = _PathFinder(pickled)
        pickler.dump([task.call for task in tasks])
        self.pickled = pickled.getvalue()
        self.paths = list(pickler.paths)
        self.needs = needs


class _PathFinder(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes every path that a task takes with it, however deep in its arguments."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.paths: set[str] = set()

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, Path):
            self.paths.add(str(value))
        return super().reducer_override(value)


def _run_pack(pack: _Calls) -> _Answer:
    # The checks go with each task, because workers may join, and mounts may go, at any time.
    needs = pack.needs
    worker = get_worker().address
    here = f"a worker on {socket.gethostname()}"
    problem = complaint(needs.version, needs.methods)
    if problem:
        raise ClusterError(f"{here} {problem}")
    fault = storage_fault([str(needs.shared_file)])
    if fault:
        return _Answer(worker, ClusterError(f"{here} {fault}"), fault)
    prepare_process()
    to_see = [str(needs.shared_file), *needs.inputs]
    fault = storage_fault(needs.inputs)
    try:
        with caught_up(map(Path, pack.paths)), needs.within.enforced():
            results = [attempt(call) for call in pickle.loads(pack.pickled)]
        return _Answer(worker, results, fault or storage_fault(to_see))
    except StorageError as error:
        return _Answer(worker, error, storage_fault(to_see, [str(needs.shared_file.parent)]))


def _lost() -> ClusterError:
    return ClusterError("the Dask scheduler was lost. Run the same command again; finished work is kept.")
