"""By default nothing of a farm is open to another account on its machines. Only the test's own ports are tried."""

import json
import os
import re
import socket
import ssl
import stat
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import compress
from pathlib import Path

import httpx
import psutil
import pytest

import percogrid
from percogrid import InputError, UsageError
from percogrid.engine.confinement import Confinement, open_input
from servers import TOKEN, Processes, need_root
from support import wait_for

pytestmark = pytest.mark.slow

NOBODY = 65534
PATHS = ("/", "/status", "/health", "/metrics", "/sitemap.json", "/json/identity.json", "/info/main/workers.html")
# The workers of a job wait, so that its ports can be tried while it runs.
WAITING = """
def dask_setup(worker):
    import time
    from percogrid.nodes.store.stages import Stage
    Stage._adopt = lambda *_: time.sleep(600)
"""
# Gives the ports that take a Dask client without a certificate. It first becomes the user whose id it is given.
JOINING = """
import asyncio, json, os, sys
from distributed import Client, rpc
import distributed.comm.tcp, distributed.protocol, encodings.idna, concurrent.futures.thread
user, *ports = map(int, sys.argv[1:])
if user:
    os.setgroups([]), os.setgid(user), os.setuid(user)
async def answers(port):
    try:
        return bool(await asyncio.wait_for(rpc(f"tcp://127.0.0.1:{port}", timeout=1).identity(), 2))
    except (OSError, TimeoutError):
        return False
async def main():
    found = await asyncio.gather(*map(answers, ports))
    print(json.dumps([port for port, is_open in zip(ports, found) if is_open]))
asyncio.run(main())
"""


def ports_of(*processes):
    found = set()
    for top in map(psutil.Process, (process.pid for process in processes)):
        for process in (top, *top.children(recursive=True)):
            found |= {link.laddr.port for link in process.net_connections("tcp") if link.status == psutil.CONN_LISTEN}
    return sorted(found)


def open_to_dask(ports, user=0):
    command = [sys.executable, "-c", JOINING, str(user), *map(str, ports)]
    return json.loads(subprocess.run(command, capture_output=True, check=True, timeout=100).stdout)


def open_to_http(ports):
    found = []
    with httpx.Client(trust_env=False, timeout=5, verify=False) as http:
        for url in (f"http://127.0.0.1:{port}{path}" for port in ports for path in PATHS):
            with suppress(httpx.HTTPError):
                found += [url] if http.get(url).status_code not in (401, 403) else []
    return found


def open_to_tls(ports):
    """Dask greets whoever it admits."""
    context = ssl.create_default_context()
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE

    def greets(port):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), 5) as plain:
            return bool(context.wrap_socket(plain).recv(1))
        return False

    with ThreadPoolExecutor(len(ports)) as threads:  # since a port that speaks HTTP stays silent until the timeout
        return list(compress(ports, threads.map(greets, ports)))


@pytest.fixture(scope="module")
def farm(study):
    """In a folder that every account may enter, so that only percogrid keeps them out."""
    with tempfile.TemporaryDirectory() as name, closing(Processes(folder := Path(name))) as processes:
        folder.chmod(0o755)
        (folder / "waiting.py").write_text(WAITING)
        preload = ["env", f'DASK_DISTRIBUTED__WORKER__PRELOAD=["{folder / "waiting.py"}"]']
        options = ["-o", "out", "--workers", 2, "--dashboard", "127.0.0.1:0"]
        job = processes.start("run", *study, *options, prefix=preload)
        server = processes.serve("--data-root", study[0].parent, "--workers", 1)
        node = processes.start("node", "--workspace", "workspace", "--workers", 1)
        server.wait_for_workers(2)
        server.finished(study[0])
        server.link = wait_for(lambda: re.search(r"Dask dashboard: (\S+)", job.log.read_text()))[1]
        server.ports = ports_of(job, server.process, node)
        family = psutil.Process(job.pid).children(recursive=True)
        yield server
        for process in family:
            process.kill()


def test_no_port_answers_without_a_secret(farm):
    # Two schedulers with their dashboards, four nannies with their workers, and the web server.
    assert len(farm.ports) == 13
    assert open_to_dask(farm.ports) == open_to_tls(farm.ports) == []
    assert open_to_http(farm.ports) == [f"{farm.url}/health"]


def test_the_probes_find_a_cluster_that_is_open(processes, tmp_path):
    options = ["--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    scheduler = processes.launch([sys.executable, "-m", "dask", "scheduler", *options, "--scheduler-file", "told"])
    wait_for((tmp_path / "told").exists)
    assert len(open_to_dask(ports_of(scheduler))) == 1
    assert open_to_http(ports_of(scheduler))


def test_the_printed_link_opens_the_dashboard(farm, page):
    page.goto(farm.link)
    page.wait_for_function("window.Bokeh && Bokeh.documents.length && Bokeh.documents[0].roots().length")
    assert "Dask" in page.title()


def test_the_server_does_not_pass_on_the_secret_of_its_dashboard(farm):
    for path in ("/dask/status", "/dask/info", "/dask/info/main/workers.html", "/dask/json/identity.json"):
        answer = farm.http.get(path)
        assert answer.status_code < 400
        assert not re.search(r"127\.0\.0\.1:\d+/[\w-]{32}", f"{answer.headers} {answer.text}")


def test_another_user_can_neither_join_nor_read(farm):
    need_root()
    assert open_to_dask(farm.ports, NOBODY) == []

    def can_read(path):
        return subprocess.run(["cat", path], capture_output=True, user=NOBODY, group=NOBODY).returncode == 0

    assert can_read(farm.workspace.parent / "waiting.py")
    files = [path for path in farm.workspace.rglob("*") if path.is_file() and ".percogrid" not in path.parts]
    assert {"jobs.sqlite", "node.key", "summary.json"} <= {path.name for path in files}
    assert not any(map(can_read, files))


def test_an_existing_workspace_is_closed_to_others_and_keeps_its_group(processes, tmp_path):
    (tmp_path / "workspace" / "results").mkdir(parents=True)
    for path in (tmp_path / "workspace", tmp_path / "workspace" / "results"):
        path.chmod(0o2775)
    server = processes.serve()
    assert {stat.S_IMODE(path.stat().st_mode) for path in (server.workspace, server.workspace / "results")} == {0o2770}


def test_off_loopback_the_server_speaks_https_unless_it_is_told_not_to(processes, tmp_path):
    """On a network of its own, whose every interface is no wider than loopback."""
    need_root("unshare", "ip", "hostname")
    alone = ["unshare", "--net", "--uts", "sh", "-c", 'ip link set lo up && hostname localhost && exec "$@"', "sh"]
    for options, scheme in (([], "https"), (["--no-https"], "http")):
        server = processes.serve("--host", "0.0.0.0", *options, prefix=alone)
        assert server.url.startswith(f"{scheme}://") and server.scheduler.startswith("tls://")
        server.process.kill()
        server.process.wait()


def test_once_there_are_projects_a_token_must_say_what_it_sees(farm):
    farm.client.add_token("early")
    farm.client.add_token("ann", projects="acme")
    refused = farm.command("token", "add", "bob")
    assert refused.returncode == 2 and "--all-projects" in refused.stderr
    with pytest.raises(UsageError, match="either"):
        farm.client.add_token("bob", projects="acme", all_projects=True)
    token = farm.command("token", "add", "bob", "--all-projects").stdout.strip()
    assert percogrid.Client(farm.url, token).jobs() == percogrid.Client(farm.url, TOKEN).jobs() != []


@pytest.mark.parametrize("swapped", ["search", "fasta"])
def test_a_link_that_takes_a_files_place_after_the_job_has_begun_is_not_followed(processes, study, tmp_path, swapped):
    root = tmp_path / "root"
    root.mkdir()
    files = {"search": root / "a.pin", "fasta": root / "db.fasta"}
    files["search"].write_bytes(study[0].read_bytes())
    files["fasta"].write_text(">P1\nPEPTIDEK\n")
    private = tmp_path / "private"
    private.write_bytes(files[swapped].read_bytes())
    # The worker swaps the file when its first task arrives, which is after every check of the server's.
    (tmp_path / "swap.py").write_text(
        "def dask_setup(worker):\n"
        "    import os\n"
        "    from percogrid.scheduler.runners import packs\n"
        f"    path = {str(files[swapped])!r}\n"
        f"    packs.prepare_process = lambda: os.remove(path) or os.symlink({str(private)!r}, path)\n"
    )
    preload = ["env", f'DASK_DISTRIBUTED__WORKER__PRELOAD=["{tmp_path / "swap.py"}"]']
    server = processes.serve("--data-root", root)
    processes.start("node", *server.joining, "--workers", 1, prefix=preload)
    job = server.finished(files["search"], fasta=files["fasta"])
    assert files[swapped].is_symlink()
    assert job["state"] == "failed" and "lies outside" in job["error"]
    assert not any(dataset["counts"] for dataset in job["datasets"])


def test_the_very_file_that_was_opened_is_checked(tmp_path, monkeypatch):
    """The link is there only while the file is being opened."""
    (tmp_path / "root").mkdir()
    (tmp_path / "private").write_text("secret")
    path = tmp_path / "root" / "a.pin"
    path.write_text("own")
    plain_open = Path.open

    def open_through_link(self, *arguments):
        os.replace(self, tmp_path / "aside")  # noqa: PTH105
        self.symlink_to(tmp_path / "private")
        handle = plain_open(self, *arguments)
        os.replace(tmp_path / "aside", self)  # noqa: PTH105
        return handle

    with Confinement((tmp_path.resolve() / "root",)).enforced():
        with open_input(path) as handle:
            assert handle.read() == b"own"
        monkeypatch.setattr(Path, "open", open_through_link)
        with pytest.raises(InputError, match="lies outside"), open_input(path):
            pass
