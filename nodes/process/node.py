"""A node: a machine's Dask workers, kept joined to the server.

Dask's workers exit when they lose their scheduler, and never look for it again. So each is started
anew whenever it ends, however it ended. While the node lacks storage that the server has, its workers
stay away, and it tells the server why.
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
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import dask
from distributed import Nanny, Security, Status, Worker, rpc
from distributed.comm.core import CommClosedError

from percogrid.engine.errors import UsageError
from percogrid.nodes.process.closed_worker import ClosedWorker
from percogrid.nodes.process.storage import TimedStorageCheck, storage_fault
from percogrid.nodes.process.tls import is_loopback, load_security
from percogrid.nodes.process.worker import DASK_CONFIG, dask_log_level, version_mismatch
from percogrid.nodes.store import shared

log = logging.getLogger("percogrid")

ANNOUNCEMENT = "percogrid"  # the key under which a server's scheduler says what it needs of a node
OUT_TOPIC = "percogrid-out"  # of the events in which a node says why it stays away
SERVER_FILE = "server.json"
_RETRY_SECONDS = 1
_WATCH_SECONDS = 3  # between two checks of a node that works; one that does not is checked at each retry
_TIMEOUT_SECONDS = 10
_MAX_REFUSALS = 5
# A nanny fails an assertion of its own if the server is lost while its worker starts. The node must outlive that.
_NANNY_FAULTS = (OSError, RuntimeError, AssertionError)
_ENDED = (Status.closing, Status.closed, Status.failed)
_LOWER_PRIORITY = "import os\nos.nice(10)"


class Needs(TypedDict):
    """What a server announces."""

    version: str
    methods: int
    paths: list[str]  # a node that starts without one of these is set up wrongly
    to_see: list[str]  # what the server sees now
    to_write: list[str]  # where the server can write now


class _Server(NamedTuple):
    """How to reach the server's scheduler."""

    address: str
    security: Security
    connection_args: dict[str, Any]  # with the certificates in memory, since their storage may be what gets lost

    async def ask(self, question: Callable[[Any], Any]) -> Any:
        async with rpc(self.address, connection_args=self.connection_args, timeout=2) as scheduler:
            return await asyncio.wait_for(question(scheduler), _TIMEOUT_SECONDS)


@dataclass
class _Watch:
    """What a node knows of its server, for all its workers."""

    server: _Server | None = None  # while it answers, and this node suits it
    problem: str | None = None  # with this node's storage
    faults: int = 0  # the rounds in a row that have found one
    rounds: int = 0


@dataclass(frozen=True, kw_only=True)
class Node:
    """The options of `percogrid node`."""

    address: str | None = None  # of the server's scheduler
    workspace: Path | None = None  # or the server's workspace, which tells it
    workers: int = 1
    memory_limit: int | None = None
    tls: Path | None = None
    host: str | None = None  # the address at which the server reaches this node
    name: str | None = None
    is_beside_server: bool = False  # then the workers yield the processor to it, so that pages stay quick

    def run(self, stop: threading.Event) -> None:
        """Work until `stop` is set and the running tasks are done. Raises UsageError if this node cannot serve."""
        config = {**DASK_CONFIG, "distributed.comm.timeouts.connect": f"{_TIMEOUT_SECONDS}s"}
        with (
            dask.config.set(config),
            tempfile.TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as scratch,
        ):
            asyncio.run(self._supervise_all(stop, scratch))

    @property
    def _name(self) -> str:
        return self.name or socket.gethostname()

    async def _supervise_all(self, stop: threading.Event, scratch: str) -> None:
        watch = _Watch()
        watching = asyncio.create_task(self._keep_watch(watch, stop, scratch))
        workers = asyncio.gather(*(self._supervise(number, watch, stop, scratch) for number in range(self.workers)))
        either: list[asyncio.Future[Any]] = [watching, workers]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        stop.set()
        await workers
        if watching.done():
            watching.result()

    async def _supervise(self, number: int, watch: _Watch, stop: threading.Event, scratch: str) -> None:
        """Keep one worker running whenever the server answers and the storage is in order."""
        say = log.info if number == 0 else log.debug
        first_round = 0
        while not stop.is_set():
            if not watch.server or watch.faults or watch.rounds < first_round:
                await asyncio.sleep(0.1)
                continue
            address, security, _ = watch.server
            nanny = Nanny(
                address,
                name=f"{self._name}/{number}/{uuid.uuid4().hex[:6]}",
                nthreads=1,
                memory_limit=self.memory_limit or 1 / self.workers,
                host="127.0.0.1" if is_loopback(_host_of(address)) else self.host,
                worker_class=ClosedWorker,
                dashboard=False,
                local_directory=scratch,
                security=security,
                preload=[_LOWER_PRIORITY] if self.is_beside_server and hasattr(os, "nice") else [],
                death_timeout=6 * _TIMEOUT_SECONDS,
                silence_logs=dask_log_level(),
            )
            try:
                await nanny.start()
                say("Joined %s", address)
                while not (nanny.status in _ENDED or stop.is_set() or watch.problem):
                    await asyncio.sleep(0.2)
                if stop.is_set():
                    say("Draining: the running tasks finish, and no new one starts")
                    await _drain(nanny)
                elif not watch.problem:
                    say("Lost the server")
            except (*_NANNY_FAULTS, ValueError) as error:
                log.warning("A worker ended: %s", error.__cause__ or error)
                await asyncio.sleep(_RETRY_SECONDS)
            finally:
                first_round = watch.rounds + 2  # one that began after this worker ended
                with suppress(*_NANNY_FAULTS):
                    await asyncio.wait_for(nanny.close(), 3 * _TIMEOUT_SECONDS)

    async def _keep_watch(self, watch: _Watch, stop: threading.Event, scratch: str) -> None:
        """Find the server, and go on checking that this node suits it."""
        storage = TimedStorageCheck()
        server = None
        is_new = True
        attempts = 0
        refusals = 0
        while not stop.is_set():
            try:
                server = server or self._find_server()  # kept, since the workspace that tells it may be what gets lost
                needs = await server.ask(lambda scheduler: scheduler.get_metadata(keys=[ANNOUNCEMENT], default=None))
                if needs:
                    _check_setup(needs, is_new)
                    problem = await storage.problem(partial(_storage_problem, needs, scratch))
                    # Working nodes get a second look, by when the server may have found the same fault.
                    watch.faults = watch.faults + 1 if problem else 0
                    if watch.faults != 1 or not watch.server:
                        await self._note_problem(watch, server, problem)
                    watch.server = server
                    is_new = False
                    attempts = 0
                    refusals = 0
            except OSError as error:
                watch.server = None
                with suppress(OSError, UsageError):  # its certificates may be away, or being made anew
                    server = self._find_server()
                # A server that is shutting down breaks a handshake too, but not again and again.
                is_refusal = isinstance(error, CommClosedError) or "handshake" in str(error)
                refusals = refusals + 1 if is_refusal else 0
                if refusals >= _MAX_REFUSALS:
                    raise UsageError(
                        "the server refused this node; give --tls with the server's certificates"
                    ) from error
            if not watch.server and attempts % 60 == 0:
                log.info("Waiting for the server")
            attempts += 1
            watch.rounds += 1
            is_working = watch.server and not watch.problem
            await asyncio.sleep(_WATCH_SECONDS if is_working else _RETRY_SECONDS)

    async def _note_problem(self, watch: _Watch, server: _Server, problem: str | None) -> None:
        if problem and problem != watch.problem:
            log.warning("This node %s. It takes no task until that is put right", problem)
        watch.problem = problem
        if problem:
            report = {"node": self._name, "problem": problem}
            await server.ask(lambda scheduler: scheduler.log_event(topic=OUT_TOPIC, msg=report))

    def _find_server(self) -> _Server:
        address = self.address
        tls = self.tls
        if address is None:
            addresses = json.loads(shared.read_bytes(Path(self.workspace or "") / SERVER_FILE))
            address = str(addresses["scheduler"])
            if not addresses["tls"]:  # a server of an earlier release wrote that, and this release's will replace it
                raise ConnectionError
            tls = tls or Path(addresses["tls"])
        address = address if "://" in address else f"tls://{address}"
        if not (tls and address.startswith("tls://")):
            raise UsageError(f"{address}: give the server's --workspace, or its tls:// address and --tls")
        security = load_security(tls)
        return _Server(address, security, security.get_connection_args("worker"))


def _check_setup(needs: Needs, is_new: bool) -> None:
    problem = version_mismatch(needs["version"], needs["methods"]) or (is_new and storage_fault(needs["paths"]))
    if problem:
        raise UsageError(f"this node {problem}")
    if is_new and not os.access(needs["paths"][0], os.W_OK):
        raise UsageError(f"this node cannot write to {Path(needs['paths'][0]).parent}")


def _storage_problem(needs: Needs, scratch: str) -> object:
    with suppress(OSError):  # cleaners of temporary files remove it from a node that runs for months
        Path(scratch).mkdir(mode=0o700, exist_ok=True)
    return storage_fault(needs.get("to_see", ()), [*needs.get("to_write", ()), scratch])


def _host_of(address: str) -> str:
    return address.partition("://")[2].rpartition(":")[0]


def _stop_taking_tasks(dask_worker: Worker) -> int:
    dask_worker.status = Status.closing_gracefully
    return len(dask_worker.state.executing) + len(dask_worker.data)


async def _drain(nanny: Nanny) -> None:
    """Wait until the worker runs no task, and the server has fetched its results.

    Dask's own retirement drops running tasks, so this uses the worker's inner state. Hence the bound on its version.
    """
    with suppress(OSError, ValueError):
        while nanny.status == Status.running and nanny.worker_address:
            answer = await nanny.rpc(nanny.worker_address).run(function=pickle.dumps(_stop_taking_tasks), wait=True)
            if not answer.get("result"):
                break
            await asyncio.sleep(0.2)
