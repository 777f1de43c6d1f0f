"""Real clusters and real kills."""

import signal
import subprocess
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

import percogrid
from percogrid import ClusterError, Execution
from percogrid.nodes.process.worker import DASK_CONFIG
from percogrid.scheduler.runners import connect
from percogrid.scheduler.runners.cluster import ClusterRunner
from percogrid.scheduler.runners.tasks import Task
from support import COMMAND, assert_same_tables, percogrid_command, wait_for

pytestmark = pytest.mark.slow

# Has one run take more and more memory, until the nanny ends its worker.
GREEDY = """
def dask_setup(worker):
    import time
    from percogrid.nodes.tasks import read as reading
    read = reading.LoadedRun
    def greedy(run, *arguments):
        held = []
        while run.name == "sim0002":
            held.append(b"x" * 2**25)
            time.sleep(0.02)
        return read(run, *arguments)
    reading.LoadedRun = greedy
"""


def cluster_of(**options):
    return LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50, **options)


@pytest.fixture
def start(large, tmp_path):
    """Start the large job, and return once it has parsed a run."""
    started = []

    def start(*options):
        command = [*COMMAND, "run", *large[0], "-o", tmp_path, *options]
        job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        started.append(job)
        wait_for(lambda: list(tmp_path.glob(".percogrid/runs/*")))
        return job

    yield start
    for job in started:
        job.kill()


def descendants(job):
    return psutil.Process(job.pid).children(recursive=True)


def is_gone(process):
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("workers", [1, 2])
def test_local_workers_give_the_embedded_result(study, pooled, tmp_path, workers):
    done = percogrid_command("run", *study[::-1], "-o", tmp_path, "--workers", workers)
    assert done.returncode == 0, done.stderr
    assert "Dask dashboard: http://127.0.0.1:" in done.stderr
    result = percogrid.open_result(tmp_path)
    assert result.summary == pooled.summary
    assert result.psms().equals(pooled.psms())
    assert_same_tables(pooled, result)


def test_local_workers_load_no_module_from_the_working_folder(study, tmp_path):
    for name in ("distributed", "pyarrow", "selectors"):
        (tmp_path / f"{name}.py").write_text("open('loaded', 'w')\nraise SystemExit(9)\n")
    command = [Path(COMMAND[0]).with_name("percogrid"), "run", study[0], "-o", "out", "--workers", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (done.returncode, (tmp_path / "loaded").exists()) == (0, False), done.stderr


def test_a_joined_cluster_gives_the_same_result_under_readable_task_names(study, pooled, single, tmp_path):
    with cluster_of(n_workers=2, threads_per_worker=2) as cluster, Client(cluster, set_as_default=False) as client:
        execution = Execution(scheduler=cluster.scheduler_address)
        assert_same_tables(pooled, percogrid.run(study, tmp_path, execution=execution).datasets["pooled"])
        assert_same_tables(single, percogrid.run(study, tmp_path, each=True, execution=execution).datasets["sim0001"])
        assert {"prepare", "fit_fold", "score_run", "try_points", "dataset"} <= set(cluster.scheduler.task_prefixes)
        with pytest.raises(ClusterError, match="cannot see"):
            ClusterRunner(client, 1, tmp_path / "elsewhere").run([Task("any", "task", list)], list)


def test_a_killed_worker_changes_nothing(large, start, tmp_path):
    job = start("--workers", "2")
    workers = [child for child in descendants(job) if any(link.raddr for link in child.net_connections())]
    assert len(workers) == 2
    workers[0].kill()
    output, _ = job.communicate(timeout=200)
    assert job.returncode == 0, output
    assert "Traceback" not in output
    assert_same_tables(large[1], percogrid.open_result(tmp_path))


@pytest.mark.parametrize("options", [(), ("--workers", "2")])
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
def test_a_job_that_is_ended_leaves_no_result_and_resumes(large, start, tmp_path, ending, options):
    job = start(*options)
    children = descendants(job)
    job.send_signal(getattr(signal, ending))
    output, _ = job.communicate(timeout=100)
    if ending == "SIGINT":
        assert (job.returncode, "Traceback" in output) == (130, False), output
    wait_for(lambda: all(map(is_gone, children)))
    assert not (tmp_path / "pooled").exists()
    parsed = {path: path.stat().st_mtime_ns for path in tmp_path.glob(".percogrid/runs/*/stage.json")}
    assert_same_tables(large[1], percogrid.run(large[0], tmp_path).datasets["pooled"])
    assert parsed and parsed == {path: path.stat().st_mtime_ns for path in parsed}


@pytest.mark.slow
def test_local_workers_listen_on_loopback_and_their_dashboard_opens(page):
    with connect.local_cluster(1, None, "127.0.0.1:0") as client:
        assert all(address.startswith("tls://127.0.0.1:") for address in client.nthreads())
        for _ in range(2):
            page.goto(connect.dashboard_link(client))
            page.wait_for_function("window.Bokeh && Bokeh.documents.length && Bokeh.documents[0].roots().length")
            assert "Dask" in page.title()


def test_a_second_job_on_one_folder_is_refused(large, start, tmp_path):
    job = start()
    job.send_signal(signal.SIGSTOP)
    second = percogrid_command("run", large[0][0], "-o", tmp_path)
    job.send_signal(signal.SIGCONT)
    assert second.returncode == 2 and "another percogrid job" in second.stderr
    job.communicate(timeout=100)
    assert_same_tables(large[1], percogrid.open_result(tmp_path))


def test_a_run_that_exhausts_its_worker_is_blamed_alone(study, tmp_path):
    config = {**DASK_CONFIG, "distributed.scheduler.allowed-failures": 0}
    options = {"n_workers": 1, "threads_per_worker": 2, "memory_limit": "500MB", "preload": [GREEDY]}
    with dask.config.set(config), cluster_of(**options) as cluster:
        result = percogrid.run(
            study, tmp_path / "a", strict=False, execution=Execution(scheduler=cluster.scheduler_address)
        )
    assert list(result.failed_runs) == [("pooled", "sim0002")]
    assert "too little memory" in result.failed_runs["pooled", "sim0002"]
    healthy = percogrid.run([study[0], *study[2:]], tmp_path / "b").datasets["pooled"]
    assert_same_tables(healthy, result.datasets["pooled"])


@pytest.mark.parametrize("max_bytes", [50_000, 1_000_000])  # too few for a parsed run, and for the report
def test_a_write_that_finds_no_room_blames_no_run(study, pooled, tmp_path, max_bytes):
    import resource  # which Windows lacks

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_bytes, max_bytes))

    done = percogrid_command("run", *study, "-o", tmp_path, preexec_fn=limit)
    assert done.returncode == 1
    assert "Free some space" in done.stderr and "sim000" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == [".percogrid"]
    assert_same_tables(pooled, percogrid.run(study, tmp_path).datasets["pooled"])


def test_a_broken_run_is_named_and_the_rest_finish(runs, tmp_path):
    runs[1].write_bytes(runs[1].read_bytes()[:-70])
    done = percogrid_command("run", *runs, "-o", tmp_path / "out")
    assert done.returncode == 1
    assert "sim0002.pin, line 3001" in done.stderr
    summary = percogrid.open_result(tmp_path / "out").summary
    assert (summary["complete"], summary["psms_read"]) == (False, 9000)
    assert [run["name"] for run in summary["missing_runs"]] == ["sim0002"]
