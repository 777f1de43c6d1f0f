"""Start a local `distributed` cluster, or join one that exists."""

from __future__ import annotations

import logging
import os
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Nanny, SpecCluster

from percogrid.engine.errors import ClusterError
from percogrid.nodes.process.closed_worker import ClosedWorker
from percogrid.nodes.process.start_up import worker_start_method
from percogrid.nodes.process.tls import load_security, make_certificates
from percogrid.nodes.process.worker import DASK_CONFIG, dask_log_level
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.runners.batch_scaler import BatchScaler
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.runners.closed_scheduler import ClosedScheduler

log = logging.getLogger("percogrid")

_CONNECT_SECONDS = 10
_REMIND_SECONDS = 60


def closed_cluster(
    tls: Path,
    *,
    host: str,
    port: int,
    dashboard: str,
    workers: Mapping[int, Any] | None = None,
    scratch: str | None = None,
) -> SpecCluster:
    """A scheduler in this process, which admits only holders of the certificates in `tls`."""
    security = load_security(tls, is_server=True)
    options = {"host": host, "port": port, "dashboard_address": dashboard, "security": security, "protocol": "tls"}
    options["local_directory"] = scratch  # without one, Dask leaves a folder among the temporary files
    return SpecCluster(
        scheduler={"cls": ClosedScheduler, "options": options},
        workers=dict(workers or {}),
        security=security,
        silence_logs=dask_log_level(),
    )


def first_cause(error: BaseException) -> BaseException:
    """Why a cluster did not start. Dask wraps the reason in errors that say only that it failed."""
    return first_cause(error.__cause__) if error.__cause__ else error


@contextmanager
def local_cluster(workers: int, memory_limit: int | None, dashboard: str) -> Iterator[Client]:
    """Worker processes on this machine, with certificates that last for this job and that only this user can read."""
    with ExitStack() as stack:
        config = {**DASK_CONFIG, "distributed.worker.multiprocessing-method": worker_start_method()}
        stack.enter_context(dask.config.set(config))
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True))
        tls = Path(scratch, "tls")
        make_certificates(tls)
        options = {
            "worker_class": ClosedWorker,
            "nthreads": 1,
            "memory_limit": memory_limit or 1 / workers,
            "host": "127.0.0.1",
            "protocol": "tls",
            "security": load_security(tls),
            "local_directory": scratch,
            "dashboard": False,
            "silence_logs": dask_log_level(),
        }
        nannies = {number: {"cls": Nanny, "options": options} for number in range(workers)}
        try:
            cluster = stack.enter_context(
                closed_cluster(tls, host="127.0.0.1", port=0, dashboard=dashboard, workers=nannies, scratch=scratch)
            )
        except (OSError, RuntimeError, ValueError) as error:
            raise ClusterError(
                f"cannot start local workers: {first_cause(error)}. In a Python script, start the job "
                "under `if __name__ == '__main__':`."
            ) from error
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def farm_cluster(
    batch_system: BatchSystem, shared_folder: Path, dashboard: str
) -> Iterator[tuple[Client, BatchScaler]]:
    """A cluster whose workers a batch system starts. Their certificates are in the shared folder, for this job."""
    with tempfile.TemporaryDirectory(prefix="tls-", dir=shared_folder, ignore_cleanup_errors=True) as tls:
        make_certificates(Path(tls))
        with batch_system.cluster(Path(tls), dashboard) as cluster, Client(cluster, set_as_default=False) as client:
            least = max(batch_system.min_jobs, 1)
            with BatchScaler(batch_system, cluster, least, Path(tls)).running(at_once=least) as scaler:
                yield client, scaler


@contextmanager
def remote_cluster(address: str, tls: Path | None) -> Iterator[Client]:
    """A client of someone else's scheduler, at an address such as tcp://host:8786 or in a Dask scheduler file."""
    where: dict[str, Any] = {"scheduler_file" if os.path.isfile(address) else "address": address}  # noqa: PTH113
    try:
        client = Client(**where, security=tls and load_security(tls), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(f"cannot reach the Dask scheduler at {address}: {error}") from error
    with client:
        yield client


def ready_workers(client: Client, scaler: BatchScaler | None = None) -> list[dict[str, Any]]:
    """The workers, once there is one."""
    reminded = -float("inf")
    while not (workers := client.scheduler_info(n_workers=-1).get("workers")):
        if client.status != "running":
            raise ClusterError("the Dask scheduler was lost before any worker joined it")
        if scaler:  # which says itself what it waits for
            scaler.check()
        elif time.monotonic() - reminded > _REMIND_SECONDS:
            log.info("Waiting for a worker to join the scheduler")
            reminded = time.monotonic()
        time.sleep(0.1)
    return list(workers.values())


def smallest_budget(workers: list[dict[str, Any]], memory_limit: int | None) -> Budget:
    """Block sizes that every one of the workers can hold."""
    budgets = [Budget.within(memory_limit or worker["memory_limit"], worker["nthreads"]) for worker in workers]
    return min(budgets, key=lambda budget: budget.part_bytes, default=Budget.within(memory_limit, 1))


def dashboard_link(client: Client) -> str:
    """The link that opens Dask's dashboard. For a cluster that was started here, it holds the secret."""
    scheduler = getattr(client.cluster, "scheduler", None)
    if isinstance(scheduler, ClosedScheduler):
        return f"{scheduler.dashboard_root}/status"
    return str(client.dashboard_link or "none")
