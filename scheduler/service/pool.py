"""The server's Dask scheduler and whatever workers have joined it."""

from __future__ import annotations

import os
import socket
import threading
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import dask
from distributed import Client

from percogrid.engine.errors import UsageError
from percogrid.engine.version import METHODS_VERSION, VERSION
from percogrid.nodes.process.node import ANNOUNCEMENT, Needs
from percogrid.nodes.process.storage import StorageFault, storage_fault
from percogrid.nodes.process.worker import DASK_CONFIG
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.disk import delete_tree
from percogrid.nodes.store.fresh import refresh_all
from percogrid.scheduler.runners.batch_keeper import BatchKeeper, BatchState
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.runners.cluster import ClusterRunner, ServerJob, job_of_task
from percogrid.scheduler.runners.connect import closed_cluster, smallest_budget
from percogrid.scheduler.service.database import JobDatabase, Record
from percogrid.scheduler.service.forgetting import SHORT_MEMORY, drop_long_timing, keep_no_spans
from percogrid.scheduler.service.roster import Relay, Roster, node_of
from percogrid.scheduler.service.workspace import Workspace
from percogrid.scheduler.steps.dispatch import OnProgress

USUAL_PORT = 8786
_MISSED_PATHS = 16
_SCHEDULER_CONFIG = {
    "distributed.scheduler.worker-ttl": "60s",  # a node that is cut off hands its tasks to the others after this long
    **SHORT_MEMORY,
}


class Pool:
    def __init__(
        self,
        cluster: Any,
        client: Client,
        workspace: Workspace,
        roster: Roster,
        keeper: BatchKeeper | None,
        memory_limit: int | None,
    ) -> None:
        self._keeper = keeper
        farm = keeper.farm if keeper else None
        self._scheduler = cluster.scheduler
        self._client = client
        self._workspace = workspace
        self._roster = roster
        self._memory_limit = memory_limit or (farm.worker_bytes if farm else None)
        self._farm_slots = farm.max_jobs * farm.cores if farm else 0
        self._missed: deque[str] = deque(maxlen=_MISSED_PATHS)
        self._announced: Needs | None = None
        self._announcing = threading.Lock()
        self._can_write = False
        self.address = str(cluster.scheduler_address)
        self.dashboard: str = cluster.scheduler.dashboard_root  # which holds its secret, and is shown to nobody

    def workers(self) -> list[Record]:
        return [
            {
                "name": str(worker.name),
                "address": worker.address,
                "state": {"running": "ready", "closing_gracefully": "draining"}.get(
                    worker.status.name, worker.status.name
                ),
                "problem": None,
                "nthreads": worker.nthreads,
                "tasks": len(worker.processing),
                "jobs": sorted({job for task in list(worker.processing) if (job := job_of_task(task.key))}),
                "cpu_percent": round(worker.metrics.get("cpu", 0)),
                "memory": worker.metrics.get("memory", 0),
                "memory_limit": worker.memory_limit,
            }
            for worker in list(self._scheduler.workers.values())
        ]

    def nodes_out(self) -> list[Record]:
        """With the keys of a worker."""
        idle = dict.fromkeys(("nthreads", "tasks", "cpu_percent", "memory", "memory_limit"), 0)
        return [
            {"name": node, "address": "", "state": "out", "problem": problem, "jobs": [], **idle}
            for node, problem in self._roster.out().items()
        ]

    def batch_jobs(self) -> BatchState | None:
        return self._keeper.state() if self._keeper else None

    @property
    def slots(self) -> int:
        return max(sum(worker["nthreads"] for worker in self.workers()), self._farm_slots, 1)

    @property
    def has_worker(self) -> bool:
        return bool(self._scheduler.workers)

    @property
    def can_take_work(self) -> bool:
        """Block sizes follow from the workers' memory, so a job waits for one. A batch system waits for tasks."""
        return bool(self._farm_slots) or self.has_worker

    def runner(self, shared_file: Path, job: ServerJob) -> tuple[ClusterRunner, Budget]:
        runner = ClusterRunner(self._client, self.slots, shared_file, job, self._take_out, self._keeper)
        return runner, smallest_budget(self.workers(), self._memory_limit)

    @contextmanager
    def relayed(self, on_progress: OnProgress) -> Iterator[OnProgress]:
        """A function that a task can take to a worker, and that calls `on_progress` here."""
        relay = Relay(uuid.uuid4().hex)
        self._roster.listeners[relay.listener] = on_progress
        try:
            yield relay
        finally:
            del self._roster.listeners[relay.listener]

    def keep_up(self, can_write: bool) -> None:
        """To be called every second or so."""
        drop_long_timing(self._scheduler)
        self._can_write = can_write
        with self._announcing:
            self._announce()

    def _announce(self) -> None:
        """Tell the nodes what storage the server has now, which is what they must have."""
        workspace = self._workspace
        paths = [str(path) for path in (workspace.lock_file, *workspace.data_roots)]
        contents = [entry for root in workspace.data_roots for entry in _first_entry(root)]
        refresh_all([*paths, *contents, *self._missed])
        needs: Needs = {
            "version": VERSION,
            "methods": METHODS_VERSION,
            "paths": paths,
            "to_see": [path for path in [*paths, *contents, *self._missed] if not storage_fault([path])],
            "to_write": [str(workspace.folder)] if self._can_write else [],
        }
        if needs != self._announced:
            self._client.set_metadata(ANNOUNCEMENT, needs)
            self._announced = needs

    def _take_out(self, address: str, fault: StorageFault) -> None:
        """Dask gives the worker's tasks to the others. Its node stays away until it sees what it missed."""
        with self._announcing:
            if not fault.refusal and fault.path not in self._missed:
                self._missed.append(fault.path)
                self._announce()

        async def remove() -> None:
            worker = self._scheduler.workers.get(address)
            if worker:
                self._roster.mark_out(node_of(worker.name), str(fault))
                if self._keeper:
                    self._keeper.dismiss(worker.name, str(fault))
                await self._scheduler.remove_worker(address, stimulus_id="percogrid-storage", expected=True)

        self._client.sync(remove)


def _first_entry(folder: Path) -> list[str]:
    """A lost mount leaves its folder behind, but empty."""
    with suppress(OSError), os.scandir(folder) as entries:
        return [entry.path for entry in islice(entries, 1)]
    return []


@contextmanager
def started_pool(
    workspace: Workspace,
    database: JobDatabase,
    host: str,
    port: int | None,
    tls: Path,
    dashboard: str,
    farm: BatchSystem | None,
    memory_limit: int | None,
) -> Iterator[Pool]:
    port = _free_port(host, port)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({**DASK_CONFIG, **_SCHEDULER_CONFIG}))
        cluster: Any = farm.cluster(tls, dashboard, port, host) if farm else closed_cluster(tls, host, port, dashboard)
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        keep_no_spans(cluster.scheduler)
        roster = Roster(database)
        cluster.scheduler.add_plugin(roster)
        keeper = None
        if farm:
            delete_tree(workspace.batch_logs)  # of a server that was killed
            keeper = stack.enter_context(BatchKeeper(farm, cluster, farm.min_jobs, workspace.batch_logs).running())
        pool = Pool(cluster, client, workspace, roster, keeper, memory_limit)
        pool.keep_up(can_write=False)  # until the queue has tried
        yield pool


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
