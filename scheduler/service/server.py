"""Start everything that makes up the server, and stop it in order."""

from __future__ import annotations

import json
import logging
import socket
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import uvicorn

from percogrid.engine.errors import UsageError
from percogrid.engine.version import FORMAT_VERSION, VERSION
from percogrid.nodes.process.node import SERVER_FILE, Node
from percogrid.nodes.process.tls import AUTHORITY, is_loopback, make_certificates
from percogrid.nodes.store import shared
from percogrid.nodes.store.budget import parse_memory, parse_size
from percogrid.nodes.store.disk import delete_tree, storage_errors, whole_file
from percogrid.scheduler.publishing.cache import Limits, parse_age
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.housekeeping import Retention
from percogrid.scheduler.service.notifier import Notifier, checked_address, checked_public_url
from percogrid.scheduler.service.pool import Pool, started_pool
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.study_folder import SettingsReader
from percogrid.scheduler.service.users import Users
from percogrid.scheduler.service.watcher import Watcher, with_watched
from percogrid.scheduler.service.web.app import web_app
from percogrid.scheduler.service.web.prefix import parse_prefix
from percogrid.scheduler.service.workspace import Workspace

log = logging.getLogger("percogrid")

_EVERY_INTERFACE = ("0.0.0.0", "")
_KEEP_ALIVE_SECONDS = 75  # clients should drop an idle connection first, or they may reuse one as it closes


def _write_if_changed(path: Path, text: str) -> None:
    """Write a file unless it has this text already, so that a server also starts on a full disk."""
    with storage_errors(path.parent):
        if not (shared.exists(path) and path.read_text() == text):
            with whole_file(path) as draft:
                draft.write_text(text)


def _was_on_loopback(workspace: Workspace) -> bool:
    """Whether the last server here could be reached only from its own machine, and had no HTTPS."""
    try:
        addresses = json.loads(shared.read_bytes(workspace.folder / SERVER_FILE))
    except (OSError, ValueError):
        return False
    return bool(addresses["url"].startswith("http:")) and is_loopback(urlsplit(addresses["scheduler"]).hostname or "")


@dataclass(frozen=True, kw_only=True)
class Server:
    """The options of `percogrid serve`."""

    workspace: Path
    data_roots: Sequence[Path] = ()
    host: str = "127.0.0.1"
    port: int = 8765
    dask_host: str | None = None  # by default the same as `host`
    dask_port: int | None = None
    workers: int = 0
    memory_limit: str | None = None
    cluster: Path | None = None
    tls: Path | None = None
    dashboard: str = "127.0.0.1:0"  # where Dask's own dashboard listens; users reach it through the web server
    https: bool | None = None  # by default wherever `host` is not loopback
    certificate: Path | None = None  # for HTTPS, in place of the one in `tls`
    key: Path | None = None
    upload_limit: str = "2GiB"
    keep_work_for: str | None = None  # an age, such as "30d"
    keep_work_size: str | None = None
    keep_results_for: str | None = None
    keep_log_for: str | None = None
    notify: str | None = field(default=None, repr=False)  # a URL, which may hold a secret
    public_url: str | None = None  # to which notices link
    watch: Sequence[Path] = ()
    settle: str = "15s"  # for which a watched file must not have changed
    read_settings: SettingsReader  # of a watched folder, which are named as the command line's options
    root_path: str = ""  # a prefix, such as "/percogrid"
    alert_after: str = "5min"  # of work without a worker
    token: str | None = field(default=None, repr=False)

    def run(self) -> None:
        """Serve until SIGINT or SIGTERM. Unfinished jobs go on at the next start."""
        workspace = Workspace(self.workspace, with_watched(self.data_roots, self.watch, self.workspace))
        batch_system = BatchSystem.load(self.cluster) if self.cluster else None
        memory = parse_memory(self.memory_limit) if self.memory_limit else None
        upload_bytes = parse_size(self.upload_limit)
        retention = Retention(
            cache=Limits.parse(self.keep_work_for, self.keep_work_size),
            results=None if self.keep_results_for is None else parse_age(self.keep_results_for),
            log=None if self.keep_log_for is None else parse_age(self.keep_log_for),
        )
        notify = None if self.notify is None else checked_address(self.notify)
        settle = parse_age(self.settle)
        public_url = self.public_url and checked_public_url(self.public_url)
        prefix = parse_prefix(self.root_path)
        alert_after = parse_age(self.alert_after)
        dask_host = self.dask_host or ("0.0.0.0" if batch_system else self.host)
        with ExitStack() as stack:
            listener = stack.enter_context(self._listen())
            stack.enter_context(workspace.claimed())
            database = stack.enter_context(closing(JobDatabase(workspace.database, keeps_notices=bool(notify))))
            database.number_after(max(workspace.result_folders(), default=0))
            tls = self._certificates(workspace, dask_host)
            https = self._https(tls)
            pool = stack.enter_context(
                started_pool(
                    workspace,
                    database,
                    host=dask_host,
                    port=self.dask_port,
                    tls=tls,
                    dashboard=self.dashboard,
                    batch_system=batch_system,
                    memory_limit=memory,
                )
            )
            address = pool.address
            if dask_host in _EVERY_INTERFACE and not (batch_system and batch_system.interface):
                address = f"tls://{socket.gethostname()}:{address.rpartition(':')[2]}"
            self._start_local_workers(stack, pool, dask_host, tls, memory)
            queue = JobQueue(workspace, database, pool, retention)
            stack.enter_context(queue.running())
            users = Users(database, self.token or workspace.token())
            app = web_app(queue, users, upload_bytes, alert_after=alert_after, prefix=prefix)

            host = socket.gethostname() if self.host in _EVERY_INTERFACE else self.host
            url = f"{'https' if https else 'http'}://{host}:{listener.getsockname()[1]}{prefix}"
            addresses = {"format_version": FORMAT_VERSION, "url": url, "scheduler": address, "tls": str(tls)}
            _write_if_changed(workspace.folder / SERVER_FILE, json.dumps(addresses))
            self._announce(workspace, url, pool, bool(https))
            database.note("server", url, "started", f"percogrid {VERSION}")
            if notify:
                stack.enter_context(Notifier(database, notify, url, public_url).running())
            if self.watch:
                stack.enter_context(Watcher(queue, self.watch, settle, self.read_settings).running())
            config = uvicorn.Config(
                app,
                log_level="error",
                lifespan="off",
                timeout_graceful_shutdown=3,
                timeout_keep_alive=_KEEP_ALIVE_SECONDS,
                **https,
            )
            with suppress(KeyboardInterrupt):  # uvicorn raises the signal again once it has stopped
                uvicorn.Server(config).run([listener])
            database.note("server", url, "stopped")

    def _listen(self) -> socket.socket:
        try:
            listener = socket.create_server((self.host, self.port), backlog=512)
        except (OSError, OverflowError) as error:
            raise UsageError(f"cannot listen on {self.host}:{self.port}: {error}; choose another --port") from error
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener

    def _certificates(self, workspace: Workspace, dask_host: str) -> Path:
        if self.tls:
            return self.tls.absolute()
        hosts = [host for host in (self.host, dask_host) if host not in _EVERY_INTERFACE]
        if not (is_loopback(self.host) and is_loopback(dask_host)) and _was_on_loopback(workspace):
            delete_tree(workspace.certificates)  # which lack the new names, and which no other machine has used
        if not shared.exists(workspace.certificates / AUTHORITY):
            make_certificates(workspace.certificates, hosts)
        return workspace.certificates

    def _https(self, tls: Path) -> dict[str, Any]:
        """Uvicorn's options for HTTPS, which are empty for plain HTTP."""
        if self.https is False and self.certificate:
            raise UsageError("give either --no-https or --certificate")
        is_wanted = self.https or self.certificate or not is_loopback(self.host)
        if self.https is False or not is_wanted:
            return {}
        if self.certificate:
            files = {"ssl_certfile": self.certificate, "ssl_keyfile": self.key or self.certificate}
        else:
            files = {"ssl_certfile": tls / "server.pem", "ssl_keyfile": tls / "server.key"}
        missing = [str(path) for path in files.values() if not path.is_file()]
        if missing:
            raise UsageError(f"{', '.join(missing)}: does not exist")
        return files

    def _start_local_workers(self, stack: ExitStack, pool: Pool, dask_host: str, tls: Path, memory: int | None) -> None:
        if not self.workers:
            return
        address = pool.address
        if dask_host in _EVERY_INTERFACE and not self.cluster:
            address = f"tls://127.0.0.1:{address.rpartition(':')[2]}"
        node = Node(address=address, workers=self.workers, memory_limit=memory, tls=tls, is_beside_server=True)
        stop = threading.Event()
        thread = threading.Thread(target=node.run, args=[stop], name="percogrid-node", daemon=True)
        thread.start()
        stack.callback(thread.join, 10)
        stack.callback(stop.set)

    def _announce(self, workspace: Workspace, url: str, pool: Pool, is_https: bool) -> None:
        log.info("Dashboard: %s", url)
        log.info("Token: %s", "as given" if self.token else f"in {workspace.token_file}")
        log.info("Nodes join with: percogrid node --workspace %s", workspace.folder)
        log.info("Dask scheduler: %s, with its dashboard at %s/dask/status", pool.address, url)
        if not workspace.data_roots:
            log.warning("There is no --data-root, so jobs can only be uploaded")
        if not (is_https or is_loopback(self.host)):
            log.warning("With --no-https, tokens cross the network unencrypted unless an HTTPS proxy stands in front")
