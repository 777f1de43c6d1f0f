"""Deleting jobs, and clearing cached work."""

import gc
import os
import shutil
import threading
import time
from contextlib import closing

import pytest
from distributed.scheduler import TaskGroup

import percogrid
from percogrid.engine.confinement import ANYWHERE
from percogrid.nodes.process.node import Node
from percogrid.nodes.process.tls import make_certificates
from percogrid.scheduler.publishing.cache import Limits, Usage, clear, measure
from percogrid.scheduler.publishing.output import Output
from percogrid.scheduler.runners.cluster import ServerJob
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.pool import started_pool
from percogrid.scheduler.service.workspace import Workspace
from support import assert_same_tables, percogrid_command, wait_for


def results_of(output):
    return {path: path.read_bytes() for path in output.rglob("*") if path.is_file() and ".percogrid" not in path.parts}


def test_the_longest_unused_work_goes_first_and_what_is_needed_stays(tmp_path):
    day = 24 * 3600
    folders = [Usage(tmp_path / str(days), 0, 100, time.time() - days * day) for days in (1, 20, 10, 40)]

    def cleared(age, size, spared=()):
        return [usage.output.name for usage in Limits.parse(age, size).excess(folders, spared)]

    assert cleared(None, None) == []
    assert cleared("2w", None) == cleared(None, "200") == cleared("30d", "250") == ["40", "20"]
    assert cleared(None, "200", [tmp_path / "40"]) == ["20", "10"]


@pytest.mark.slow
def test_clean_frees_what_it_says_and_touches_neither_results_nor_a_running_job(study, single, tmp_path):
    percogrid.run(study[0], output := tmp_path / "out")
    results = results_of(output)
    usage = measure(output)
    assert usage.kept_bytes > 10**5 and usage.result_bytes == sum(map(len, results.values()))
    with Output(output).claimed():
        assert "left alone" in percogrid_command("clean", output).stdout and not clear(output)
    assert "Cleared 0 Bytes" in percogrid_command("clean", output, "--older-than", "1d").stdout
    for path in (output / ".percogrid").rglob("*"):
        os.utime(path, (0, time.time() - 2 * 24 * 3600))
    size = f"{usage.kept_bytes / 2**10:.1f} KiB"
    assert f"Would clear {size}" in percogrid_command("clean", output, "--dry-run").stdout
    assert measure(output).kept_bytes == usage.kept_bytes
    assert f"Cleared {size}" in percogrid_command("clean", output, "--older-than", "1d").stdout
    assert measure(output).kept_bytes == 0 and results_of(output) == results
    assert_same_tables(single, percogrid.run(study[0], output).datasets["sim0001"])
    assert "neither the output folder" in percogrid_command("clean", tmp_path).stderr
    assert "not an age" in percogrid_command("clean", output, "--older-than", "30").stderr


def test_clearing_follows_no_link(tmp_path):
    (tmp_path / "mine" / "a" / "b").mkdir(parents=True)
    work = tmp_path / "out" / ".percogrid"
    work.mkdir(parents=True)
    for name in ("runs", "datasets"):
        (work / name).symlink_to(tmp_path / "mine")
    assert clear(tmp_path / "out") and (tmp_path / "mine" / "a" / "b").is_dir()


def test_a_server_clears_kept_work_and_deletes_a_running_job(processes, study, large):
    roots = ["--data-root", study[0].parent, "--data-root", large[0][0].parent]
    server = processes.serve(*roots, "--keep-work-size", "0")
    node = processes.start("node", *server.joining, "--workers", 1)
    ended = server.finished(study[0])
    results = results_of(server.workspace / "results" / "1")
    wait_for(lambda: "cleared cached work" in server.actions("disk"))
    wait_for(lambda: server.client.disk()["kept_bytes"] == 0)
    assert server.client.disk()["result_bytes"] == sum(map(len, results.values()))

    running = server.client.submit(large[0])["id"]
    parsed = wait_for(lambda: list(server.workspace.glob(f"results/{running}/.percogrid/runs/*")))
    node.terminate()
    node.wait(60)
    server.process.kill()  # so that no lock tells that the job is unfinished
    server.process.wait()
    assert "left alone" in percogrid_command("clean", server.workspace).stdout
    server = processes.serve(*roots, "--keep-work-for", "0s")
    wait_for(lambda: server.client.disk()["kept_bytes"])
    assert all(path.exists() for path in parsed)

    processes.start("node", *server.joining, "--workers", 1)
    server.until(running, lambda found: found["share_done"])
    assert server.command("delete", running, "--yes").returncode == 0
    assert server.actions("job")[-2:] == ["cancelled", "deleted"]
    assert server.http.get(f"/api/jobs/{running}").json() == {"detail": f"job {running} was deleted"}
    assert server.command("delete", ended["id"], input="n\n").returncode == 1
    assert "give --yes" in server.command("delete", ended["id"], input="").stderr
    assert results_of(server.workspace / "results" / "1") == results
    shutil.copytree(server.workspace / "results" / "1", server.workspace / "results" / "99")  # of no known job
    assert server.finished(study[1])["id"] == 3  # by now the deleted job's last task has ended
    for job in (1, 3):
        assert server.command("delete", job, input="y\n").returncode == 0
    wait_for(lambda: [path.name for path in (server.workspace / "results").iterdir()] == ["99"])


@pytest.mark.slow
def test_the_scheduler_keeps_no_record_of_tasks_that_have_ended(tmp_path):
    def kept():
        gc.collect()
        return sum(isinstance(found, TaskGroup) and found.name == "chore" for found in gc.get_objects())

    workspace = Workspace(tmp_path, ())
    workspace.lock_file.touch()
    tls = make_certificates(tmp_path / "tls")[0].parent
    with (
        closing(JobDatabase(workspace.database)) as database,
        started_pool(workspace, database, host="127.0.0.1", port=0, tls=tls, dashboard="127.0.0.1:0") as pool,
    ):
        stop = threading.Event()
        (node := threading.Thread(target=Node(address=pool.address, tls=tls).run, args=[stop])).start()
        try:
            runner, _ = pool.runner(workspace.lock_file, ServerJob(number=1, priority=0, inputs=(), within=ANYWHERE))
            for _ in range(40):
                assert runner.run([Task("chore", "any", list)], list) == [[]]
                wait_for(lambda: not any(worker["tasks"] for worker in pool.workers()))
                time.sleep(0.02)  # so that Dask ends the group, and makes a new one for the next task
            assert kept() <= 2
        finally:
            stop.set()
            node.join()
