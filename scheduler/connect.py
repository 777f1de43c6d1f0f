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

from percogrid.engine.errors import ClusterError
from percogrid.engine.version import METHODS_VERSION, VERSION
from percogrid.nodes.worker import complaint

log = logging.getLogger("percogrid")

_CONNECT_SECONDS = 10
_REMIND_SECONDS = 60

# Tasks return almost nothing, so there is nothing to spill, and a paused worker would never resume.
WORKER_CONFIG = {
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def local_cluster(workers: int, memory_limit: int | None, dashboard: str) -> Iterator[Client]:
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(WORKER_CONFIG))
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
                    worker_dashboard_address="127.0.0.1:0",
                    local_directory=scratch,
                    silence_logs=logging.WARNING if log.isEnabledFor(logging.DEBUG) else logging.CRITICAL,
                )
            except (OSError, RuntimeError, ValueError) as error:
                raise ClusterError(
                    f"cannot start local workers: {error.__cause__ or error}. In a Python script, start the job "
                    "under `if __name__ == '__main__':`."
                ) from error
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def remote_cluster(address: str) -> Iterator[Client]:
    """`address` is one such as tcp://host:8786, or the path of a Dask scheduler file."""
    where: dict[str, Any] = {"scheduler_file" if os.path.isfile(address) else "address": address}  # noqa: PTH113
    try:
        client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(f"cannot reach the Dask scheduler at {address}: {error}") from error
    with client:
        yield client


def ready_workers(client: Client, shared_file: Path) -> list[dict[str, Any]]:
    """Wait for a worker, and check that each has this percogrid and sees the output folder."""
    reminded = -float("inf")
    while not (workers := client.scheduler_info(n_workers=-1).get("workers")):
        if client.status != "running":
            raise ClusterError("the Dask scheduler was lost before any worker joined it")
        if time.monotonic() - reminded > _REMIND_SECONDS:
            log.info("Waiting for a worker to join the scheduler")
            reminded = time.monotonic()
        time.sleep(0.2)
    answers = client.run(complaint, VERSION, METHODS_VERSION, str(shared_file), on_error="return")
    problems = [
        f"worker {address} {answer if isinstance(answer, str) else f'cannot load percogrid ({answer})'}"
        for address, answer in answers.items()
        if answer and not isinstance(answer, OSError)  # a worker that has just left is no obstacle
    ]
    if problems:
        raise ClusterError("\n".join(problems))
    return list(workers.values())
