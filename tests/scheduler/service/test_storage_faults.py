"""Disks that fill and mounts that go, under a real server with real nodes."""

import os
import re
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, suppress

import pytest

import percogrid
from percogrid import StorageError
from percogrid.nodes.process import storage
from servers import need_root, run_async, with_constants
from support import ROOT, assert_same_tables, wait_for

OWN_MOUNTS = ("unshare", "--mount")
SHORT_PAUSES = {"percogrid.nodes.process.node._WATCH_SECONDS": 0.5, "percogrid.nodes.process.node._RETRY_SECONDS": 0.3}


@pytest.fixture
def small_disk(tmp_path):
    need_root("mount")
    workspace = tmp_path / "workspace"
    workspace.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "percogrid-test", workspace], check=True)
    yield workspace
    subprocess.run(["umount", "--lazy", workspace], check=True)


def fill(folder, leave=0):
    with suppress(OSError), (folder / "filler").open("ab", buffering=0) as filler:
        while True:
            filler.write(bytes(2**16))
    os.truncate(folder / "filler", (folder / "filler").stat().st_size - leave)


def test_a_full_disk_is_named_everywhere_and_work_goes_on_when_there_is_room(small_disk, processes, study, pooled):
    server = processes.serve("--data-root", study[0].parent)
    processes.start("node", *server.joining, "--workers", 1)
    old = server.finished(study[0])["id"]

    fill(small_disk, leave=3 * 2**19)  # enough to take a job, but not to finish it
    job = server.client.submit(study)["id"]
    held = server.until(job, lambda found: found["waiting_for"] == "room")
    assert held["phase"] == "waiting" and re.search("disk is (too )?full", held["status"])
    wait_for(lambda: server.stranger.get("/health").status_code == 503)

    fill(small_disk)
    health = server.stranger.get("/health")
    assert (health.status_code, health.json()["detail"]) == (503, "the workspace's disk is full")
    refused = server.command("submit", study[1])
    assert refused.returncode == 1 and "disk is full" in refused.stderr
    with pytest.raises(StorageError, match="disk is full"):
        server.client.submit(study[1])
    assert "Waits for room: the workspace's disk is full" in server.command("status", job).stdout
    assert "percogrid_disk_full 1" in server.http.get("/metrics").text
    with server.session() as (browser, key):
        assert all("disk is full" in browser.get(page).text for page in ("/", f"/jobs/{job}", "/submit"))
        upload = browser.post("/submit", data={"form_key": key}, files={"files": ("a.pin", study[0].read_bytes())})
        assert upload.status_code == 507
        assert browser.post(f"/jobs/{old}/delete", data={"form_key": key}).status_code == 303
    assert not (small_disk / "results" / str(old)).exists()

    (small_disk / "filler").unlink()
    assert_same_tables(pooled, percogrid.open_result(server.client.wait(job, timeout=200)["output"]))
    assert server.stranger.get("/health").json() == {"status": "ok"}
    assert "failed" not in server.actions("job") and server.actions("node") == ["joined"]
    assert server.actions("login") == ["logged in"] and server.actions("disk")[-1] == "has room again"


def test_a_node_that_loses_its_storage_is_out_until_it_has_it_again(processes, study, single, tmp_path):
    need_root("unshare", "nsenter")
    shutil.copytree(study[0].parent, runs := tmp_path / "root" / "instrument")
    own_disk = tmp_path / "local"
    own_disk.mkdir()
    server = processes.serve("--data-root", runs.parent)
    options = ["node", "--workspace", server.workspace, "--workers", 1, "--name"]
    frail = processes.start(
        *options, "frail", prefix=(*OWN_MOUNTS, "env", f"TMPDIR={own_disk}"), program=with_constants(SHORT_PAUSES)
    )
    server.wait_for_workers(1)

    def on_frail(*command):
        subprocess.run(["nsenter", "--mount", "--target", str(frail.pid), *map(str, command)], check=True)

    def frail_is(state, problem=None):
        nodes = [node for node in server.http.get("/api/nodes").json() if node["name"].startswith("frail")]
        return [(node["state"], problem and problem in (node["problem"] or "")) for node in nodes] == [
            (state, problem and True)
        ]

    # Only a task can find this out, since the data root itself is still there.
    on_frail("mount", "-t", "tmpfs", "nothing", runs)
    job = server.client.submit(runs / study[0].name)["id"]
    wait_for(lambda: frail_is("out", f"cannot see {runs / study[0].name}"))
    assert server.client.status(job)["waiting_for"] == "worker"
    assert "The node frail is out: it cannot see" in server.http.get("/").text
    assert "percogrid_nodes_out 1" in server.http.get("/metrics").text
    processes.start(*options, "sound")
    assert_same_tables(single, percogrid.open_result(server.client.wait(job, timeout=200)["output"]))
    assert frail_is("out")
    on_frail("umount", runs)
    wait_for(lambda: frail_is("ready"))

    on_frail("mount", "--bind", "-o", "ro", server.workspace, server.workspace)
    jobs = [server.client.submit(runs / run.name)["id"] for run in study]
    assert [server.client.wait(job, timeout=200)["state"] for job in jobs] == ["done"] * 4
    wait_for(lambda: frail_is("out", "Read-only file system"))

    # An idle node finds these out by itself.
    on_frail("mount", "-t", "tmpfs", "nothing", server.workspace)
    wait_for(lambda: frail_is("out", f"cannot see {server.workspace / 'lock'}"))
    on_frail("mount", "-t", "tmpfs", "-o", "ro", "nothing", own_disk)
    on_frail("umount", server.workspace)
    on_frail("umount", server.workspace)
    wait_for(lambda: frail_is("out", f"cannot write to {own_disk}"))
    on_frail("umount", own_disk)
    wait_for(lambda: frail_is("ready"))
    assert server.actions("node").count("taken out") == 2 and "failed" not in server.actions("job")


def test_storage_that_never_answers_is_a_problem_and_holds_up_one_thread(monkeypatch):
    monkeypatch.setattr(storage, "_HUNG_SECONDS", 0.05)
    answer = threading.Event()
    calls = []

    def hung():
        calls.append(1)
        answer.wait()

    async def ask():
        check = storage.TimedStorageCheck()
        problems = [await check.problem(hung) for _ in range(3)]
        monkeypatch.setattr(storage, "_HUNG_SECONDS", 60)
        answer.set()
        return problems, await check.problem(hung)

    problems, afterwards = run_async(ask())
    assert all("no answer from its storage" in problem for problem in problems)
    assert afterwards is None and len(calls) == 1


# What the first release left behind when it was killed: its latest change is only in the WAL file.
KILLED_WRITER = """
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
database.execute("PRAGMA journal_mode = WAL")
database.execute("UPDATE jobs SET description = 'Only in the WAL' WHERE id = 3")
os._exit(0)
"""


def test_a_released_database_leaves_wal_mode_and_loses_nothing(processes, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1" / "workspace", tmp_path / "workspace")
    path = tmp_path / "workspace" / "jobs.sqlite"
    subprocess.run([sys.executable, "-c", KILLED_WRITER, path], check=True)
    assert path.with_name("jobs.sqlite-wal").stat().st_size
    server = processes.serve()
    job = server.client.status(3)
    assert (job["description"], job["submitter"], job["warning"]) == ("Only in the WAL", "admin", None)
    assert path.read_bytes()[18:20] == b"\1\1"  # in WAL mode SQLite writes 2 here
    assert not list(path.parent.glob("jobs.sqlite-[ws]*"))
    with closing(sqlite3.connect(path)) as script:  # which can still read while the server runs
        assert script.execute("SELECT count(*) FROM jobs").fetchone() == (3,)
    server.client.delete(3)
    assert [path.name for path in (server.workspace / "results").iterdir()] == ["2"]
