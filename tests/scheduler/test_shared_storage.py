"""Storage of which each host remembers names, misses and sizes."""

import json
import shutil
import signal
import subprocess
import sys

import pytest

import percogrid
from percogrid import Settings
from servers import CachingHosts, Served, kill_family
from support import COMMAND, assert_same_tables, read_rows, wait_for, write_rows

pytestmark = pytest.mark.slow

# With the file `trap` there, the first worker that is about to move a stage of a dataset into place dies instead.
TRAP = """
def dask_setup(worker):
    import os
    from percogrid.nodes.store.stages import Stage
    adopt = Stage._adopt
    def trapped(stage, draft):
        if "datasets" in stage.folder.parts and os.path.exists("trap"):
            try:
                os.rename("trap", "sprung")
            except OSError:
                return adopt(stage, draft)
            os.kill(os.getpid(), 9)
        return adopt(stage, draft)
    Stage._adopt = trapped
"""

# A process that runs each line it is sent, so that a test can have hosts take turns.
OBEYING = """
import sys, pathlib, percogrid
from percogrid.nodes.store.stages import Store, caught_up
from percogrid.scheduler.publishing.output import Output
out = pathlib.Path(sys.argv[1])
stage = Store(out).stage("dataset", "kind")
def writing(text):
    return lambda folder: (folder / "data").write_text(text)
for line in sys.stdin:
    try:
        print(repr(eval(line)), flush=True)
    except Exception as error:
        print(repr(type(error).__name__), flush=True)
"""


@pytest.fixture
def hosts(processes):
    made = CachingHosts(processes)
    yield made
    made.close()


@pytest.fixture
def obeying(hosts):
    started = []

    def start():
        command = [*hosts.add(), sys.executable, "-c", OBEYING, hosts.path / "out"]
        started.append(process := subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))

        def ask(line):
            print(line, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        return ask

    yield start
    for process in started:
        process.communicate(timeout=60)


def on(host, *arguments, status=0):
    done = subprocess.run([*host, *COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def test_a_stage_is_seen_as_it_is_whatever_a_host_remembers(obeying, hosts):
    (hosts.truth / "out").mkdir()
    first, second = obeying(), obeying()
    assert first("Store(out).new_scratch().is_dir(), stage.finished()") == "(True, None)"
    assert second("stage.build(writing('abc'))") == "3"
    assert first("stage.folder.exists()") == "False"  # so the cache is real
    assert first("stage.exists(), stage.build(writing('not again'))") == "(True, 3)"
    assert first("(stage / 'data').stat().st_size") == "3"

    assert second("Store(out).discard(stage.folder), stage.build(writing('longer'))") == "(None, 6)"
    assert first("(stage / 'data').stat().st_size") == "3"
    assert first("caught_up([])(lambda: (stage / 'data').stat().st_size)()") == "6"
    assert second("Store(out).discard(stage.folder), stage.build(writing('a'))") == "(None, 1)"
    assert first("caught_up([stage.folder])(lambda: stage.folder.joinpath('data').stat().st_size)()") == "1"

    assert first("stage.folder.exists()") == "True"
    assert second("Store(out).discard(stage.folder)") == "None"
    assert first("stage.folder.exists(), stage.exists(), stage.finished()") == "(True, False, None)"


def test_a_result_that_another_host_has_replaced_is_read_whole(obeying, hosts, pooled, single):
    reader = obeying()
    assert reader("percogrid.open_result(out)") == "'InputError'"
    for result in (single, pooled, single):
        shutil.rmtree(hosts.truth / "out", ignore_errors=True)
        shutil.copytree(result.path, hosts.truth / "out")
        assert reader("len(percogrid.open_result(out).psms())") == str(len(result.psms()))


@pytest.mark.parametrize("given", ["out", "out / '*' / 'run.pin'"])
def test_no_input_is_left_out_because_it_was_missed_before(obeying, hosts, study, given):
    planner, out = obeying(), hosts.truth / "out"
    for folder in ("a", "b"):
        (out / folder).mkdir(parents=True)
    assert planner("(out / 'b' / 'run.pin').exists(), (out / 'c').exists()") == "(False, False)"
    (out / "c").mkdir()
    for folder, run in zip("abc", study, strict=False):
        shutil.copy(run, out / folder / "run.pin")
    assert planner(f"len(percogrid.plan([{given}], 'unused').datasets[0].runs)") == "3"


def test_jobs_on_hosts_with_caches_of_their_own_equal_local_ones(hosts, processes, study, pooled, single, tmp_path):
    client, other = hosts.add(), hosts.add()
    shutil.copytree(study[0].parent, hosts.truth / "runs")
    runs, out, told = [hosts.path / "runs" / run.name for run in study], hosts.path / "out", tmp_path / "dask.json"
    dask, loopback = [sys.executable, "-m", "dask"], ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    processes.launch([*dask, "scheduler", "--port", "0", "--no-dashboard", *loopback, "--scheduler-file", told])
    (tmp_path / "trapped.py").write_text(TRAP)
    joining = ["--scheduler-file", told, "--nthreads", "1", "--no-nanny", "--no-dashboard", "--preload", "trapped.py"]
    workers = [processes.launch([*hosts.add(), *dask, "worker", *joining, *loopback]) for _ in range(3)]
    wait_for(lambda: all("Registered to" in worker.log.read_text() for worker in workers))

    def run(*arguments, host=client, name="pooled"):
        on(host, "run", *arguments, "-o", out, "--scheduler", told)
        return percogrid.open_result(hosts.truth / "out" / name)

    def stages():
        return {path: path.stat().st_mtime_ns for path in hosts.truth.glob("out/.percogrid/**/stage.json")}

    three = percogrid.run(study[:3], tmp_path / "three").datasets["pooled"]
    assert_same_tables(three, run(*runs[:3]))
    assert_same_tables(pooled, run(*runs))
    assert_same_tables(three, percogrid.open_result(hosts.truth / "out" / ".superseded" / "pooled.1"))
    built = stages()
    assert_same_tables(pooled, run(*runs))
    assert built and stages() == built

    assert_same_tables(single, run(*runs, "--each", host=other, name="sim0001"))
    each = percogrid.run(study, tmp_path / "each", each=True).datasets
    for name, local in each.items():
        assert_same_tables(local, percogrid.open_result(hosts.truth / "out" / name))

    # Every worker remembers the stages of the first job, which the second deleted.
    assert_same_tables(three, run(*runs[:3], "--overwrite", host=other))
    assert "Cleared 0" not in on(client, "clean", out)
    assert stages() == {}

    # And each remembers an input's size.
    grown = hosts.truth / "runs" / study[0].name
    write_rows(grown, read_rows(grown) + read_rows(study[3])[1:200])
    (tmp_path / "trap").touch()
    inputs = [hosts.truth / "runs" / path.name for path in study[:3]]
    local = percogrid.run(inputs, tmp_path / "last", settings=Settings(seed=2)).datasets["pooled"]
    assert_same_tables(local, run(*runs[:3], "--overwrite", "--seed", 2))
    assert [worker.poll() for worker in workers].count(-signal.SIGKILL) == 1
    overview = read_rows(hosts.truth / "out" / "overview.tsv")
    assert {row[0] for row in overview[1:]} == {"pooled", *each}


def test_one_host_neither_takes_nor_cleans_a_folder_that_another_is_using(obeying, hosts, study):
    holder, other = obeying(), hosts.add()
    on(other, "run", study[0], "-o", hosts.path / "out")
    shutil.rmtree(hosts.truth / "out")  # so that the lock which that host remembers is gone
    assert holder("(claim := Output(out).claimed()).__enter__(), stage.build(writing('abc'))") == "(None, 3)"
    assert "another percogrid job" in on(other, "run", study[0], "-o", hosts.path / "out", status=2)
    assert "left alone" in on(other, "clean", hosts.path / "out")
    assert holder("stage.finished()") == "3"


def test_a_server_and_nodes_with_caches_of_their_own(hosts, processes, study, pooled, single):
    (hosts.truth / "runs").mkdir()
    workspace, truth = hosts.path / "workspace", hosts.truth / "workspace"
    # The nodes come first, so that they miss the workspace.
    machines = [hosts.add() for _ in range(3)]
    nodes = [processes.start("node", "--workspace", workspace, "--workers", 1, prefix=host) for host in machines]
    wait_for(lambda: all("Waiting for the server" in node.log.read_text() for node in nodes))
    options = ["--workspace", workspace, "--data-root", hosts.path / "runs", "--port", 0, "--dask-port", 0]
    process = processes.start("serve", *options, prefix=hosts.add())
    wait_for((truth / "server.json").exists)
    server = Served(process, truth, json.loads((truth / "server.json").read_text()))
    server.wait_for_workers(3)

    runs = [hosts.path / "runs" / run.name for run in study]
    with pytest.raises(percogrid.UsageError, match="does not exist"):
        server.client.submit(runs)
    shutil.copytree(study[0].parent, hosts.truth / "runs", dirs_exist_ok=True)
    assert server.http.get("/jobs/1/datasets/pooled").status_code == 404
    assert server.finished(*runs)["state"] == "done"
    assert_same_tables(pooled, percogrid.open_result(truth / "results" / "1"))
    assert server.client.status(1)["datasets"][0]["counts"]["psms"] == len(pooled.psms(0.01))
    for page in ("", "/datasets/pooled", "/datasets/pooled/psms", "/datasets/pooled/proteins"):
        assert server.http.get(f"/jobs/1{page}").status_code == 200, page
    downloaded = server.http.get("/api/jobs/1/datasets/pooled/tables/peptides/tsv?q=0.01").text
    assert len(downloaded.splitlines()) == 1 + len(pooled.peptides(0.01))

    with server.session() as (browser, key):
        form = {"form_key": key, "proteins": "on"}
        assert browser.post("/submit", data=form, files={"files": (study[0].name, study[0].read_bytes())}).is_redirect
    assert server.client.wait(2, timeout=200)["state"] == "done"
    assert_same_tables(single, percogrid.open_result(truth / "results" / "2"))

    wait_for(lambda: server.http.get("/api/disk").json()["kept_bytes"])
    assert "in 2 folder(s)" in on(machines[0], "clean", workspace)
    assert not list(truth.glob("results/*/.percogrid/**/stage.json"))
    assert_same_tables(pooled, percogrid.open_result(truth / "results" / "1"))
    for job in (1, 2):
        server.client.delete(job)
        assert server.http.get(f"/jobs/{job}/datasets/pooled").status_code == 404
    assert [*truth.glob("results/*"), *truth.glob("uploads/*")] == []
    assert "taken out" not in server.actions("node")
    for node in nodes:
        kill_family(node)
