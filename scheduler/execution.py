"""Where and with what a job runs. None of this changes a result."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.errors import UsageError
from percogrid.nodes.budget import LEAST_MEMORY, Budget
from percogrid.scheduler.tasks import Runner

log = logging.getLogger("percogrid")

_MOST_THREADS = 8  # more only wait for the interpreter lock; use workers
_BYTES_PER_THREAD = 400 * 2**20


@dataclass(frozen=True, kw_only=True)
class Execution:
    """By default tasks run in threads of the calling process."""

    workers: int | None = None  # start this many local worker processes
    scheduler: str | None = None  # or join this Dask scheduler
    memory_limit: int | str | None = None  # for each process, in bytes or such as "2GiB"
    dashboard: str = "127.0.0.1:8787"  # where a local cluster serves Dask's dashboard

    def __post_init__(self) -> None:
        if self.workers is not None and (type(self.workers) is not int or self.workers < 1):
            raise UsageError(f"workers must be a whole number from 1, not {self.workers!r}")
        if self.workers and self.scheduler:
            raise UsageError("give either --workers, to start a cluster, or --scheduler, to join one")
        if self.memory_bytes is not None and self.memory_bytes < LEAST_MEMORY:
            raise UsageError(
                f"a memory limit of {self.memory_limit} is too small: Python and its libraries alone need most of "
                f"{LEAST_MEMORY // 10**6}MB. Give a size with a unit, such as 2GiB"
            )

    @property
    def memory_bytes(self) -> int | None:
        if self.memory_limit is None:
            return None
        size = re.fullmatch(
            r"(\d+\.?\d*(?:e\d\d?)?|\.\d+) *(?:([kmgt])(i?))?b?", str(self.memory_limit).strip().lower()
        )
        if size is None:
            raise UsageError(f"the memory limit {self.memory_limit!r} is not a size such as 800MB or 2GiB")
        number, prefix, binary = size.groups()
        return int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))

    def describe(self) -> str:
        if self.scheduler:
            return f"the Dask scheduler at {self.scheduler}"
        return f"{self.workers} local worker(s)" if self.workers else f"{self._threads()} thread(s) of this process"

    def _threads(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        affordable = self.memory_bytes // _BYTES_PER_THREAD if self.memory_bytes else cores
        return max(1, min(cores, affordable, _MOST_THREADS))

    @contextmanager
    def started(self, shared_file: Path) -> Iterator[tuple[Runner, Budget]]:
        """Each executor is imported only when it is used, since `distributed` is slow to load."""
        if not (self.workers or self.scheduler):
            from percogrid.scheduler.embedded import embedded

            with embedded(self._threads()) as runner:
                yield runner, Budget.within(self.memory_bytes, runner.slots)
            return

        from percogrid.scheduler.cluster import ClusterRunner
        from percogrid.scheduler.connect import local_cluster, ready_workers, remote_cluster

        if self.scheduler:
            connection = remote_cluster(self.scheduler)
        else:
            connection = local_cluster(self.workers or 1, self.memory_bytes, self.dashboard)
        with connection as client:
            if client.dashboard_link:
                log.info("Dask dashboard: %s", client.dashboard_link)
            workers = ready_workers(client, shared_file)
            budgets = [Budget.within(self.memory_bytes or w["memory_limit"], w["nthreads"]) for w in workers]
            slots = sum(worker["nthreads"] for worker in workers)
            yield ClusterRunner(client, slots), min(budgets, key=lambda budget: budget.part_bytes)
