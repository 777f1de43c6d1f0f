"""A pack is the tasks that go to a worker as one Dask task. This is how they are grouped, sent and run there."""

from __future__ import annotations

import io
import pickle
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import get_worker

from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import ClusterError, StorageError
from percogrid.nodes.process.storage import StorageFault, storage_fault
from percogrid.nodes.process.worker import prepare_process, version_mismatch
from percogrid.nodes.store.stages import caught_up
from percogrid.scheduler.runners.tasks import Task, attempt

Pack = list[Task[Any]]

_PACK_BYTES = 4 * 2**20  # of input
_PACKS_PER_SLOT = 4  # at least, so that the workers finish together


def most_packs(slots: int) -> int:
    """The most packs of one step. The scheduler takes milliseconds for each, so more would keep the workers waiting."""
    return max(1024, slots)


def packed(tasks: Sequence[Task[Any]], slots: int) -> list[Pack]:
    """The tasks in their order, with small neighbours in one pack. A task without a size is a pack by itself."""
    total = sum(task.size or 0 for task in tasks)
    limit = min(_PACK_BYTES, total // (_PACKS_PER_SLOT * slots))
    if len(tasks) > most_packs(slots):  # one task more, because a pack ends before it is full
        limit = max(limit, total // most_packs(slots) + total // len(tasks))
    packs: list[Pack] = []
    bytes_left = 0
    for task in tasks:
        if task.size is None or task.size >= bytes_left:
            packs.append([])
            bytes_left = limit
        packs[-1].append(task)
        bytes_left -= limit if task.size is None else task.size
    return packs


@dataclass(frozen=True)
class WorkerNeeds:
    """What a worker must have to run a job's tasks, and where it may open their inputs."""

    version: str
    methods: int
    shared_file: Path
    inputs: tuple[str, ...]
    within: Confinement


@dataclass(frozen=True)
class PackResult:
    """What a worker sends back for a pack."""

    worker: str
    results: list[Any] | StorageError | ClusterError
    fault: StorageFault | None


class PickledPack:
    """A pack as it travels. Its calls are pickled here, since Dask would otherwise search their arguments for keys."""

    def __init__(self, tasks: Sequence[Task[Any]], needs: WorkerNeeds) -> None:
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


def run_pack(pack: PickledPack) -> PackResult:
    """Run a pack on a worker. The checks go with each pack, since workers join and mounts go at any time."""
    needs = pack.needs
    worker = get_worker().address
    here = f"a worker on {socket.gethostname()}"
    problem = version_mismatch(needs.version, needs.methods)
    if problem:
        raise ClusterError(f"{here} {problem}")
    fault = storage_fault([str(needs.shared_file)])
    if fault:
        return PackResult(worker, ClusterError(f"{here} {fault}"), fault)
    prepare_process()
    to_see = [str(needs.shared_file), *needs.inputs]
    fault = storage_fault(needs.inputs)
    try:
        with caught_up(map(Path, pack.paths)), needs.within.enforced():
            results = [attempt(call) for call in pickle.loads(pack.pickled)]
        return PackResult(worker, results, fault or storage_fault(to_see))
    except StorageError as error:
        return PackResult(worker, error, storage_fault(to_see, [str(needs.shared_file.parent)]))
