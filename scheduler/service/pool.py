"""The server's Dask scheduler and whatever workers have joined it."""

from __future__ import annotations

import logging
import socket
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster, SchedulerPlugin

from percogrid.engine.errors import UsageError
from percogrid.engine.version import METHODS_VERSION, VERSION
from percogrid.nodes.process.node import ANNOUNCEMENT
from percogrid.nodes.process.tls import load_security
from percogrid.nodes.process.worker import DASK_CONFIG
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.runners.cluster import ClusterRunner
from percogrid.scheduler.runners.connect import dashboard_link, smallest_budget
from percogrid.scheduler.service.database import JobDatabase, Record
from percogrid.scheduler.service.workspace import Workspace

log = logging.getLogger("percogrid")

USUAL_PORT = 8786
_DASHBOARD = "127.0.0.1:8787"  # it has no login, so it never leaves this machine


class _NodeLog(SchedulerPlugin):
    def __init__(self, database: JobDatabase) -> None:
        self._database, self._names = database, dict[str, str]()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._names[worker] = str(scheduler.workers[worker].name)
        self._database.note("node", self._names[worker], "joined", worker)

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._database.note("node", self._names.pop(worker, worker), "left", worker)


class Pool:
    def __init__(self, cluster: Any, client: Client, farm: BatchSystem | None, memory_limit: int | None) -> None:
        self._scheduler, self._client = cluster.scheduler, client
        self._memory_limit = memory_limit or (farm.worker_bytes if farm else None)
        self._farm_slots = farm.max_jobs * farm.cores if farm else 0
        self.address, self.dashboard = str(cluster.scheduler_address), dashboard_link(client)

    def workers(self) -> list[Record]:
        return [
            {
                "name": str(worker.name),
                "address": worker.address,
                "state": {"running": "ready", "closing_gracefully": "draining"}.get(
                    worker.status.name, worker.status.name
                ),
                "nthreads": worker.nthreads,
                "tasks": len(worker.processing),
                "cpu_percent": round(worker.metrics.get("cpu", 0)),
                "memory": worker.metrics.get("memory", 0),
                "memory_limit": worker.memory_limit,
            }
            for worker in list(self._scheduler.workers.values())
        ]

    @property
    def slots(self) -> int:
        return max(sum(worker["nthreads"] for worker in self.workers()), self._farm_slots, 1)

    @property
    def can_take_work(self) -> bool:
        """Block sizes follow from the workers' memory, so a job waits for one. A batch system waits for tasks."""
        return bool(self._farm_slots or self._scheduler.workers)

    def runner(self, shared_file: Path, priority: int) -> tuple[ClusterRunner, Budget]:
        runner = ClusterRunner(self._client, self.slots, shared_file, priority)
        return runner, smallest_budget(self.workers(), self._memory_limit)


@contextmanager
def started_pool(
    workspace: Workspace,
    database: JobDatabase,
    host: str,
    port: int | None,
    tls: Path | None,
    farm: BatchSystem | None,
    memory_limit: int | None,
) -> Iterator[Pool]:
    port = _free_port(host, port)
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")
        # A node that is cut off hands its tasks to the others after this long.
        stack.enter_context(dask.config.set({**DASK_CONFIG, "distributed.scheduler.worker-ttl": "60s"}))
        if farm and tls:
            cluster = farm.cluster(tls, _DASHBOARD, port, host)
        else:
            secured = {"security": load_security(tls, is_server=True), "protocol": "tls"} if tls else {}
            quiet = logging.WARNING if log.isEnabledFor(logging.DEBUG) else logging.CRITICAL
            cluster = LocalCluster(
                n_workers=0, host=host, scheduler_port=port, dashboard_address=_DASHBOARD, silence_logs=quiet, **secured
            )
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        cluster.scheduler.add_plugin(_NodeLog(database))
        paths = [str(path) for path in (workspace.lock_file, *workspace.data_roots)]
        client.set_metadata(ANNOUNCEMENT, {"version": VERSION, "methods": METHODS_VERSION, "paths": paths})
        if farm:
            cluster.adapt(minimum_jobs=farm.min_jobs, maximum_jobs=farm.max_jobs, wait_count=30)
        yield Pool(cluster, client, farm, memory_limit)


def _free_port(host: str, port: int | None) -> int:
    """The port asked for; or else the usual one, or any if that is taken."""
    try:
        with socket.create_server((host, USUAL_PORT if port is None else port)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        if port is None:
            with suppress(UsageError):
                return _free_port(host, 0)
        raise UsageError(
            f"the Dask scheduler cannot listen on {host}:{port or USUAL_PORT}: {error.strerror}"
        ) from error
