"""Real server and node processes for tests."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from unittest.mock import MagicMock

import httpx
import psutil
import pytest
from forked import Forked

import percogrid
from support import COMMAND, percogrid_command, wait_for

TOKEN = "a token for tests"


def need_root(*programs):
    if not hasattr(os, "geteuid") or os.geteuid() != 0 or not all(map(shutil.which, programs)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this needs root and {', '.join(programs)}")


def run_async(coroutine):
    """Run a coroutine in a thread, because Playwright keeps an event loop running in this one."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, coroutine).result()


def app_routes():
    """Every route that the server has."""
    from percogrid.scheduler.service.web.app import web_app

    return web_app(MagicMock(**{"pool.dashboard": ""}), MagicMock(), 1).routes


def kill_family(process):
    """A process that a test started, and its children."""
    parent = psutil.Process(process.pid)
    for member in [parent, *parent.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            member.kill()


def with_constants(constants):
    """Python's arguments for the command with other constants, such as shorter pauses, by their dotted names."""
    lines = ["from unittest.mock import patch", "from percogrid.cli import main"]
    lines += [f"patch({name!r}, {value!r}).start()" for name, value in constants.items()]
    return ["-c", "; ".join([*lines, "main()"])]


class EagerClient(percogrid.Client):
    """A client that looks more often whether a job has ended, since the tests' jobs are over in a moment."""

    def wait(self, job, *, timeout=None, **options):
        deadline = time.monotonic() + min(timeout or 10, 10)
        with suppress(percogrid.ClusterError):  # a restart, which the usual wait outlasts
            while not options and time.monotonic() < deadline and self.status(job)["state"] in ("queued", "running"):
                time.sleep(0.1)
        return super().wait(job, timeout=timeout, **options)


class Processes:
    """The processes that a test starts, each with a log. They are killed at its end."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def start(self, *arguments, prefix=(), token=TOKEN, program=COMMAND[1:]):
        arguments = list(map(str, arguments))
        is_plain = not prefix and program == COMMAND[1:] and "--debug" not in arguments
        configures_dask = any(name.startswith("DASK_") for name in os.environ)  # which is read when it loads
        if sys.platform == "linux" and arguments[0] in ("serve", "node") and is_plain and not configures_dask:
            return self.launch(arguments, token, is_forked=True)
        return self.launch([*prefix, COMMAND[0], *program, *arguments], token)

    def launch(self, command, token=TOKEN, is_forked=False):
        log = self.folder / f"process{len(self.started)}.log"
        environment = {**os.environ, "PERCOGRID_TOKEN": token}
        with log.open("w") as handle:
            if is_forked:
                process = Forked(command, self.folder, environment, [os.devnull, log, log])
            else:
                process = subprocess.Popen(command, stdout=handle, stderr=handle, env=environment, cwd=self.folder)
        process.log = log
        self.started.append(process)
        return process

    def serve(self, *options, dask_port=0, **how):
        server_file = self.folder / "workspace" / "server.json"
        server_file.unlink(missing_ok=True)
        ports = ["--port", 0] if dask_port is None else ["--port", 0, "--dask-port", dask_port]
        process = self.start("serve", "--workspace", "workspace", *ports, *options, **how)
        wait_for(lambda: server_file.exists() or process.poll() is not None)
        assert process.poll() is None, process.log.read_text()
        return Served(process, server_file.parent, json.loads(server_file.read_text()))

    def close(self):
        for process in self.started:
            process.kill()
            process.wait()


class Served:
    """A running server, and the ways to ask it."""

    def __init__(self, process, workspace, addresses):
        self.process = process
        self.workspace = workspace
        self.url = addresses["url"]
        self.scheduler = addresses["scheduler"]
        self.joining = [self.scheduler, "--tls", addresses["tls"]]  # the arguments of a node
        if self.url.startswith("http:"):
            self.client = EagerClient(self.url, TOKEN)
            self.stranger = self._http()
            self.http = self.http_with(TOKEN)

    def _http(self, **options):
        # Plain HTTP needs no authorities, and loading them is slow.
        return httpx.Client(base_url=self.url, trust_env=False, timeout=60, verify=False, **options)

    def http_with(self, token):
        return self._http(headers={"authorization": f"Bearer {token}"})

    @contextmanager
    def session(self, token=TOKEN):
        """A logged-in browser's cookie, and the key in its forms."""
        with self._http() as browser:
            assert browser.post("/login", data={"token": token}).status_code == 303
            yield browser, re.search(r'name="form_key" value="(\w+)"', browser.get("/log").text)[1]

    def log_in(self, page, path="", token=TOKEN):
        page.goto(self.url + path)
        page.get_by_label("Token").fill(token)
        page.get_by_role("button", name="Log in").click()

    def command(self, *arguments, token=TOKEN, **options):
        return percogrid_command(*arguments, "--server", self.url, "--token", token, **options)

    def until(self, job, condition):
        """The job, once the condition holds for it."""

        def look():
            found = self.client.status(job)
            return condition(found) and found

        return wait_for(look, 200)

    def actions(self, kind):
        return [
            line["action"] for line in self.http.get("/api/actions?limit=1000").json()[::-1] if line["kind"] == kind
        ]

    def wait_for_workers(self, count):
        wait_for(lambda: len(self.http.get("/api/nodes").json()) == count)

    def finished(self, *inputs, **options):
        return self.client.wait(self.client.submit(inputs, **options)["id"], timeout=200)


class CachingHosts:
    """Hosts that share the folder `path`. Each has a kernel cache of its own for it, as NFS clients have.

    The caches never expire within a test, so a step that waits for one fails. `truth` is the same folder, uncached.
    """

    _MOUNT = (
        'bindfs -f --multithreaded --enable-lock-forwarding -o "$3" "$1" "$2" & '
        'until mountpoint -q "$2"; do sleep 0.02; done; echo mounted; wait'
    )
    _CACHE = "attr_timeout=3600,entry_timeout=3600,negative_timeout=3600"

    def __init__(self, processes):
        need_root("bindfs", "unshare", "nsenter")
        self.processes = processes
        self.path = processes.folder / "shared"
        self.truth = processes.folder / "truth"
        self.path.mkdir()
        self.truth.mkdir()
        self._holders = []

    def add(self):
        """The words to put before a command, so that it runs on a new host."""
        mount = ["unshare", "--mount", "sh", "-c", self._MOUNT, "sh", self.truth, self.path, self._CACHE]
        holder = self.processes.launch(mount)
        self._holders.append(holder)
        wait_for(lambda: holder.log.read_text())
        assert holder.log.read_text() == "mounted\n"
        return ["nsenter", "--mount", "--target", str(holder.pid), f"--wd={self.processes.folder}"]

    def close(self):
        for holder in self._holders:
            kill_family(holder)
