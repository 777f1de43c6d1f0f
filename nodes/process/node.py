"""A node: a machine's Dask workers, kept joined to the server.

Dask's workers exit when they lose their scheduler, and never look for it again. So each is started
anew whenever it ends, however it ended.
"""

from __future__ import annotations

import asyncio
import json
import logging
import os
import pickle
import socket
import tempfile
import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Nanny, Security, Status, Worker
from distributed.comm.core import CommClosedError
from distributed.core import rpc

from percogrid.engine.errors import UsageError
from percogrid.nodes.process.tls import is_loopback, load_security
from percogrid.nodes.process.worker import DASK_CONFIG, complaint

log = logging.getLogger("percogrid")

ANNOUNCEMENT = "percogrid"  # the key under which a server's scheduler says what it needs of a node
SERVER_FILE = "server.json"
_RETRY_SECONDS, _TIMEOUT_SECONDS = 1, 10
_MAX_REFUSALS = 5
_YIELD = "import os\nos.nice(10)"


@dataclass(frozen=True, kw_only=True)
class Node:
    address: str | None = None  # of the server's scheduler
    workspace: Path | None = None  # or the server's workspace, which tells it
    workers: int = 1
    memory_limit: int | None = None
    tls: Path | None = None
    host: str | None = None  # the address at which the server reaches this node
    name: str | None = None
    is_beside_server: bool = False  # then the workers yield the processor to it, so that pages stay quick

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set and the running tasks are done. Raises UsageError if this node cannot serve."""
        config = {**DASK_CONFIG, "distributed.comm.timeouts.connect": f"{_TIMEOUT_SECONDS}s"}
        with (
            dask.config.set(config),
            tempfile.TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as scratch,
        ):
            asyncio.run(self._supervise_all(stop, scratch))

    async def _supervise_all(self, stop: threading.Event, scratch: str) -> None:
        await asyncio.gather(*(self._supervise(number, stop, scratch) for number in range(self.workers)))

    async def _supervise(self, number: int, stop: threading.Event, scratch: str) -> None:
        say = log.info if number == 0 else log.debug
        while found := await self._find_server(stop, say):
            address, security = found
            nanny = Nanny(
                address,
                name=f"{self.name or socket.gethostname()}/{number}/{uuid.uuid4().hex[:6]}",
                nthreads=1,
                memory_limit=self.memory_limit or 1 / self.workers,
                host="127.0.0.1" if is_loopback(_host_of(address)) else self.host,
                dashboard_address="127.0.0.1:0",
                dashboard=False,
                local_directory=scratch,
                security=security,
                preload=[_YIELD] if self.is_beside_server and hasattr(os, "nice") else [],
                death_timeout=6 * _TIMEOUT_SECONDS,
                silence_logs=logging.WARNING if log.isEnabledFor(logging.DEBUG) else logging.CRITICAL,
            )
            try:
                await nanny.start()
                say("Joined %s", address)
                while nanny.status not in (Status.closing, Status.closed, Status.failed) and not stop.is_set():
                    await asyncio.sleep(0.2)
                if stop.is_set():
                    say("Draining: the running tasks finish, and no new one starts")
                    await _drain(nanny)
                else:
                    say("Lost the server")
            except (OSError, RuntimeError, ValueError) as error:
                log.warning("A worker ended: %s", error.__cause__ or error)
                await asyncio.sleep(_RETRY_SECONDS)
            finally:
                with suppress(OSError, RuntimeError):
                    await asyncio.wait_for(nanny.close(), 3 * _TIMEOUT_SECONDS)

    async def _find_server(self, stop: threading.Event, say: Any) -> tuple[str, Security] | None:
        """Wait for the server, and check that this node suits it."""
        attempts = refusals = 0
        while not stop.is_set():
            try:
                address, security = self._where()
                async with rpc(address, connection_args=security.get_connection_args("worker"), timeout=2) as scheduler:
                    asked = scheduler.get_metadata(keys=[ANNOUNCEMENT], default=None)
                    needs = await asyncio.wait_for(asked, _TIMEOUT_SECONDS)
                if needs:
                    if problem := complaint(needs["version"], needs["methods"], *needs["paths"]):
                        raise UsageError(f"this node {problem}")
                    if not os.access(needs["paths"][0], os.W_OK):
                        raise UsageError(f"this node cannot write to {Path(needs['paths'][0]).parent}")
                    return address, security
            except OSError as error:
                # A server that is shutting down breaks a handshake too, but not again and again.
                refusals += isinstance(error, CommClosedError) or "handshake" in str(error)
                if refusals >= _MAX_REFUSALS:
                    raise UsageError(
                        "the server refused this node; give --tls with the server's certificates"
                    ) from error
            if attempts % 60 == 0:
                say("Waiting for the server")
            attempts += 1
            await asyncio.sleep(_RETRY_SECONDS)
        return None

    def _where(self) -> tuple[str, Security]:
        address, tls = self.address, self.tls
        if address is None:
            told = json.loads((Path(self.workspace or "") / SERVER_FILE).read_bytes())
            address, tls = str(told["scheduler"]), tls or (told["tls"] and Path(told["tls"]))
        scheme = "tls" if tls else "tcp"
        address = address if "://" in address else f"{scheme}://{address}"
        if not address.startswith(f"{scheme}://") or not (tls or is_loopback(_host_of(address))):
            raise UsageError(
                f"{address}: a server on another machine needs a tls:// address, and --tls with its certificates"
            )
        return address, load_security(tls) if tls else Security()


def _host_of(address: str) -> str:
    return address.partition("://")[2].rpartition(":")[0]


def _stop_taking_tasks(dask_worker: Worker) -> int:
    dask_worker.status = Status.closing_gracefully
    return len(dask_worker.state.executing) + len(dask_worker.data)


async def _drain(nanny: Nanny) -> None:
    """Wait until the worker runs no task, and the server has fetched its results."""
    with suppress(OSError, ValueError):
        while nanny.status == Status.running and nanny.worker_address:
            answer = await nanny.rpc(nanny.worker_address).run(function=pickle.dumps(_stop_taking_tasks), wait=True)
            if not answer.get("result"):
                break
            await asyncio.sleep(0.2)
