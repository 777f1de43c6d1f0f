"""Where and with what a job runs. None of this changes a result."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from percogrid.engine.errors import UsageError
from percogrid.nodes.process.start_up import loading_libraries
from percogrid.nodes.store.budget import Budget, parse_memory
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.runners.tasks import Runner

log = logging.getLogger("percogrid")

_MAX_THREADS = 8  # more only wait for the interpreter lock; use workers
_BYTES_PER_THREAD = 400 * 2**20


class Executor(Protocol):
    def started(self, shared_file: Path) -> AbstractContextManager[tuple[Runner, Budget]]:
        """A runner, and the block sizes that suit it. Every worker must see `shared_file`, in the output folder."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where a job's tasks run. By default that is in threads of the calling process."""

    workers: int | None = None  # start this many local worker processes
    scheduler: str | None = None  # or join this Dask scheduler
    cluster: str | os.PathLike[str] | None = None  # or have a batch system start workers, as this TOML file says
    memory_limit: int | str | None = None  # for each process, in bytes or such as "2GiB"
    dashboard: str = "127.0.0.1:8787"  # where a cluster that is started here serves Dask's dashboard
    tls: str | os.PathLike[str] | None = None  # the folder of certificates, for a tls:// scheduler
    threads: int | None = None  # without workers: use at most this many threads

    def __post_init__(self) -> None:
        for name, count in (("workers", self.workers), ("threads", self.threads)):
            if count is not None and (type(count) is not int or count < 1):
                raise UsageError(f"{name} must be a whole number from 1, not {count!r}")
        if sum(map(bool, (self.workers, self.scheduler, self.cluster))) > 1:
            raise UsageError("give either --workers or --cluster, to start workers, or --scheduler, to join some")
        if self.tls and not self.scheduler:
            raise UsageError("--tls goes with --scheduler; a cluster that is started here makes its own certificates")
        self.describe()  # which reads the memory limit and the cluster's file

    @property
    def memory_bytes(self) -> int | None:
        return None if self.memory_limit is None else parse_memory(self.memory_limit)

    def describe(self) -> str:
        threads = self._threads()
        if self.cluster:
            batch_system = BatchSystem.load(Path(self.cluster))
            return f"up to {batch_system.max_jobs} {batch_system.system} job(s) of {batch_system.cores} worker(s)"
        if self.scheduler:
            return f"the Dask scheduler at {self.scheduler}"
        return f"{self.workers} local worker(s)" if self.workers else f"{threads} thread(s) of this process"

    def _threads(self) -> int:
        affordable = self.memory_bytes // _BYTES_PER_THREAD if self.memory_bytes else _MAX_THREADS
        return max(1, min(usable_cores(), affordable, self.threads or _MAX_THREADS, _MAX_THREADS))

    @contextmanager
    def started(self, shared_file: Path) -> Iterator[tuple[Runner, Budget]]:
        """Start the runner. Its module is imported only here, since `distributed` is slow to load."""
        if not (self.workers or self.scheduler or self.cluster):
            from percogrid.scheduler.runners.threads import embedded

            with embedded(self._threads()) as runner:
                yield runner, Budget.within(self.memory_bytes, runner.slots)
            return

        with loading_libraries():
            from percogrid.scheduler.runners import connect
            from percogrid.scheduler.runners.cluster import ClusterRunner

        batch_system = BatchSystem.load(Path(self.cluster)) if self.cluster else None
        with ExitStack() as stack:
            scaler = None
            if batch_system:
                client, scaler = stack.enter_context(
                    connect.farm_cluster(batch_system, shared_file.parent, self.dashboard)
                )
            elif self.scheduler:
                tls = Path(self.tls) if self.tls else None
                client = stack.enter_context(connect.remote_cluster(self.scheduler, tls))
            else:
                client = stack.enter_context(
                    connect.local_cluster(self.workers or 1, self.memory_bytes, self.dashboard)
                )
            log.info("Dask dashboard: %s", connect.dashboard_link(client))
            workers = connect.ready_workers(client, scaler)
            slots = (
                batch_system.max_jobs * batch_system.cores
                if batch_system
                else sum(worker["nthreads"] for worker in workers)
            )
            budget = connect.smallest_budget(workers, self.memory_bytes)
            yield ClusterRunner(client, slots, shared_file, scaler=scaler), budget
