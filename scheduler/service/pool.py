"""The server's Dask scheduler and whatever workers have joined it."""

from __future__ import annotations

import os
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
from percogrid.nodes.store import shared
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.disk import delete_tree
from percogrid.scheduler.runners.batch_scaler import BatchScaler
from percogrid.scheduler.runners.batch_state import BatchState
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.runners.cluster import ClusterRunner, ServerJob, job_of_task
from percogrid.scheduler.runners.connect import closed_cluster, first_cause, smallest_budget
from percogrid.scheduler.service.dask_history import SHORT_MEMORY, drop_long_timing, keep_no_spans
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.node_monitor import NodeMonitor, ProgressRelay, node_of
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.workspace import Workspace
from percogrid.scheduler.steps.dispatch import OnProgress

USUAL_PORT = 8786
_MISSED_PATHS = 16  # so many of the paths that workers could not see are checked by every node
_WORKER_STATES = {"running": "ready", "closing_gracefully": "draining"}  # Dask's, and ours for them
_SCHEDULER_CONFIG = {
    "distributed.scheduler.worker-ttl": "60s",  # a node that is cut off hands its tasks to the others after this long
    **SHORT_MEMORY,
}


class Pool:
    """The workers that have joined the server, on which its jobs run."""

    def __init__(
        self,
        *,
        cluster: Any,
        client: Client,
        workspace: Workspace,
        monitor: NodeMonitor,
        scaler: BatchScaler | None,
        memory_limit: int | None,
    ) -> None:
        self._scaler = scaler
        batch_system = scaler.batch_system if scaler else None
        self._scheduler = cluster.scheduler
        self._client = client
        self._workspace = workspace
        self._monitor = monitor
        self._memory_limit = memory_limit or (batch_system.worker_bytes if batch_system else None)
        self._batch_slots = batch_system.max_jobs * batch_system.cores if batch_system else 0
        self._missed: deque[str] = deque(maxlen=_MISSED_PATHS)
        self._announced: Needs | None = None
        self._announcing = threading.Lock()
        self._can_write = False
        self.address = str(cluster.scheduler_address)
        self.dashboard: str = cluster.scheduler.dashboard_root  # which holds its secret, and is shown to nobody

    def workers(self) -> list[Record]:
        return [_worker_record(worker) for worker in list(self._scheduler.workers.values())]

    def nodes_out(self) -> list[Record]:
        """The nodes that have lost their storage, as records with the keys of a worker's."""
        idle = dict.fromkeys(("nthreads", "tasks", "cpu_percent", "memory", "memory_limit"), 0)
        return [
            {"name": node, "address": "", "state": "out", "problem": problem, "jobs": [], **idle}
            for node, problem in self._monitor.out().items()
        ]

    def batch_jobs(self) -> BatchState | None:
        return self._scaler.state() if self._scaler else None

    @property
    def slots(self) -> int:
        return max(sum(worker["nthreads"] for worker in self.workers()), self._batch_slots, 1)

    @property
    def has_worker(self) -> bool:
        return bool(self._scheduler.workers)

    @property
    def can_take_work(self) -> bool:
        """Whether a job can start.

        Block sizes follow from the workers' memory, so a job waits for a worker. But a batch system waits for tasks.
        """
        return bool(self._batch_slots) or self.has_worker

    def runner(self, shared_file: Path, job: ServerJob) -> tuple[ClusterRunner, Budget]:
        runner = ClusterRunner(
            self._client, self.slots, shared_file, job=job, take_out=self._take_out, scaler=self._scaler
        )
        return runner, smallest_budget(self.workers(), self._memory_limit)

    @contextmanager
    def relayed(self, on_progress: OnProgress) -> Iterator[OnProgress]:
        """A function that a task can take to a worker, and that calls `on_progress` here."""
        relay = ProgressRelay(uuid.uuid4().hex)
        self._monitor.listeners[relay.listener] = on_progress
        try:
            yield relay
        finally:
            del self._monitor.listeners[relay.listener]

    def keep_up(self, can_write: bool) -> None:
        """Trim Dask's history, and tell the nodes of changes to the storage. The queue calls this every second."""
        drop_long_timing(self._scheduler)
        self._can_write = can_write
        with self._announcing:
            self._announce()

    def _announce(self) -> None:
        """Tell the nodes what storage the server has now, which is what they must have."""
        workspace = self._workspace
        paths = [str(path) for path in (workspace.lock_file, *workspace.data_roots)]
        contents = [entry for root in workspace.data_roots for entry in _first_entry(root)]
        shared.look_up([*paths, *contents, *self._missed])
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
        """Remove a worker that lacks storage. Others get its tasks, and its node stays away until it has it again."""
        with self._announcing:
            if not fault.refusal and fault.path not in self._missed:
                self._missed.append(fault.path)
                self._announce()

        async def remove() -> None:
            worker = self._scheduler.workers.get(address)
            if worker:
                self._monitor.mark_out(node_of(worker.name), str(fault))
                if self._scaler:
                    self._scaler.dismiss(worker.name, str(fault))
                await self._scheduler.remove_worker(address, stimulus_id="percogrid-storage", expected=True)

        self._client.sync(remove)


def _worker_record(worker: Any) -> Record:
    jobs = {job_of_task(task.key) for task in list(worker.processing)}
    return {
        "name": str(worker.name),
        "address": worker.address,
        "state": _WORKER_STATES.get(worker.status.name, worker.status.name),
        "problem": None,
        "nthreads": worker.nthreads,
        "tasks": len(worker.processing),
        "jobs": sorted(filter(None, jobs)),
        "cpu_percent": round(worker.metrics.get("cpu", 0)),
        "memory": worker.metrics.get("memory", 0),
        "memory_limit": worker.memory_limit,
    }


def _first_entry(folder: Path) -> list[str]:
    """Any one entry of a folder. A lost mount leaves its folder behind, but empty."""
    with suppress(OSError), os.scandir(folder) as entries:
        return [entry.path for entry in islice(entries, 1)]
    return []


@contextmanager
def started_pool(
    workspace: Workspace,
    database: JobDatabase,
    *,
    host: str,
    port: int | None,
    tls: Path,
    dashboard: str,
    batch_system: BatchSystem | None = None,
    memory_limit: int | None = None,
) -> Iterator[Pool]:
    """Start the server's Dask scheduler. With a batch system, batch jobs are submitted as work comes."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({**DASK_CONFIG, **_SCHEDULER_CONFIG}))
        cluster = stack.enter_context(_listening_cluster(host, port, tls, dashboard, batch_system))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        keep_no_spans(cluster.scheduler)
        monitor = NodeMonitor(database)
        cluster.scheduler.add_plugin(monitor)
        scaler = None
        if batch_system:
            delete_tree(workspace.batch_logs)  # of a server that was killed
            scaler = stack.enter_context(
                BatchScaler(batch_system, cluster, batch_system.min_jobs, workspace.batch_logs).running()
            )
        pool = Pool(
            cluster=cluster,
            client=client,
            workspace=workspace,
            monitor=monitor,
            scaler=scaler,
            memory_limit=memory_limit,
        )
        pool.keep_up(can_write=False)  # until the queue has tried
        yield pool


def _listening_cluster(host: str, port: int | None, tls: Path, dashboard: str, batch_system: BatchSystem | None) -> Any:
    """A scheduler on the port asked for; or else on the usual one, or on any if that is taken.

    The scheduler tries the port itself, since one that was only seen to be free may be taken a moment later.
    """
    wanted = USUAL_PORT if port is None else port
    try:
        if batch_system:
            return batch_system.cluster(tls, dashboard, port=wanted, host=host)
        return closed_cluster(tls, host=host, port=wanted, dashboard=dashboard)
    except RuntimeError as error:
        cause = first_cause(error)
        if port is None and isinstance(cause, OSError):
            return _listening_cluster(host, 0, tls, dashboard, batch_system)
        raise UsageError(f"the Dask scheduler cannot listen on {host}:{wanted}: {cause}") from error
