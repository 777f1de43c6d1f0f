"""Start a local `distributed` cluster, or join one that exists."""

from __future__ import annotations

import logging
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster
from tornado.web import Application

from percogrid.engine.errors import ClusterError
from percogrid.nodes.process.tls import load_security, make_certificates
from percogrid.nodes.process.worker import DASK_CONFIG
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.runners.batch_keeper import BatchKeeper
from percogrid.scheduler.runners.batch_system import BatchSystem

log = logging.getLogger("percogrid")

_CONNECT_SECONDS = 10
_REMIND_SECONDS = 60


class _DashboardOnDemand(Application):
    """Sets Dask's dashboard up when a page of it is first asked for, since that takes as long as two runs."""

    def __init__(self, scheduler: Any) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.scheduler import connect

        # Dask then goes on to the application that this adds.
        if (scheduler := self._scheduler).http_application.applications[-1] is self:
            connect(scheduler.http_application, scheduler.http_server, scheduler)
        return super().find_handler(request, **options)


@contextmanager
def local_cluster(workers: int, memory_limit: int | None, dashboard: str) -> Iterator[Client]:
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(DASK_CONFIG))
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            try:
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    memory_limit=memory_limit or "auto",
                    host="127.0.0.1",
                    dashboard_address=dashboard,
                    scheduler_kwargs={"dashboard": False},
                    local_directory=scratch,
                    silence_logs=logging.WARNING if log.isEnabledFor(logging.DEBUG) else logging.CRITICAL,
                )
            except (OSError, RuntimeError, ValueError) as error:
                raise ClusterError(
                    f"cannot start local workers: {error.__cause__ or error}. In a Python script, start the job "
                    "under `if __name__ == '__main__':`."
                ) from error
        stack.enter_context(cluster)
        scheduler: Any = cluster.scheduler
        scheduler.http_application.add_application(_DashboardOnDemand(scheduler))
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def farm_cluster(farm: BatchSystem, shared_folder: Path, dashboard: str) -> Iterator[tuple[Client, BatchKeeper]]:
    """Workers are on other machines, so they get certificates that last for this job."""
    scratch = tempfile.TemporaryDirectory(prefix="tls-", dir=shared_folder, ignore_cleanup_errors=True)
    with scratch as tls, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")
        make_certificates(Path(tls))
        with farm.cluster(Path(tls), dashboard) as cluster, Client(cluster, set_as_default=False) as client:
            least = max(farm.min_jobs, 1)
            with BatchKeeper(farm, cluster, least, Path(tls)).running(at_once=least) as keeper:
                yield client, keeper


@contextmanager
def remote_cluster(address: str, tls: Path | None) -> Iterator[Client]:
    """`address` is one such as tcp://host:8786, or the path of a Dask scheduler file."""
    where: dict[str, Any] = {"scheduler_file" if os.path.isfile(address) else "address": address}  # noqa: PTH113
    try:
        client = Client(**where, security=tls and load_security(tls), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(f"cannot reach the Dask scheduler at {address}: {error}") from error
    with client:
        yield client


def ready_workers(client: Client, keeper: BatchKeeper | None = None) -> list[dict[str, Any]]:
    """The workers, once there is one."""
    reminded = -float("inf")
    while not (workers := client.scheduler_info(n_workers=-1).get("workers")):
        if client.status != "running":
            raise ClusterError("the Dask scheduler was lost before any worker joined it")
        if keeper:  # which says itself what it waits for
            keeper.check()
        elif time.monotonic() - reminded > _REMIND_SECONDS:
            log.info("Waiting for a worker to join the scheduler")
            reminded = time.monotonic()
        time.sleep(0.2)
    return list(workers.values())


def smallest_budget(workers: list[dict[str, Any]], memory_limit: int | None) -> Budget:
    """Block sizes that every one of the workers can hold."""
    budgets = [Budget.within(memory_limit or worker["memory_limit"], worker["nthreads"]) for worker in workers]
    return min(budgets, key=lambda budget: budget.part_bytes, default=Budget.within(memory_limit, 1))


def dashboard_link(client: Client, address: str | None) -> str:
    """`address` is where it was told to listen. Dask would name the scheduler's host, even if that is loopback."""
    host, port = (address or "").rpartition(":")[0], client.scheduler_info().get("services", {}).get("dashboard")
    is_local = port and (host.startswith("127.") or host == "localhost")
    return f"http://{host}:{port}/status" if is_local else str(client.dashboard_link or "none")
