"""Batch jobs that end in every way, under a mock of SLURM and with real workers."""

import os
import re
import signal
import subprocess
import time
from functools import partial

import dask
import pytest

import percogrid
from mock_slurm import MockSlurm
from percogrid.scheduler.runners import batch_scaler, connect
from percogrid.scheduler.runners.batch_job import listed_jobs
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.runners.cluster import ClusterRunner
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.runners.wall_time import Cut, WallTime
from servers import with_constants
from support import assert_same_tables, wait_for

# Each worker finishes one stage, and sticks in its second until the file `free` is there.
STICKY = """
def dask_setup(worker):
    import os, pathlib, time
    from percogrid.nodes.store.stages import Stage
    adopt, adopted = Stage._adopt, []
    def sticking(stage, draft):
        while adopted and not os.path.exists("free"):
            pathlib.Path(os.environ["JOB"], "stuck").touch()
            time.sleep(0.05)
        adopted.append(stage)
        return adopt(stage, draft)
    Stage._adopt = sticking
"""
# The workers of a job that starts while the file `blind` is there see no lock file, as if a mount were missing.
BLIND = """
def dask_setup(worker):
    import os
    if os.path.exists("blind"):
        os.path.exists = lambda path, exists=os.path.exists: not str(path).endswith("lock") and exists(path)
"""
PRELOAD = """export DASK_DISTRIBUTED__WORKER__PRELOAD='["preload.py"]'"""
SHORT_PAUSES = {
    "percogrid.scheduler.runners.batch_scaler._ROUND_SECONDS": 0.1,
    "percogrid.scheduler.runners.batch_scaler._LEAST_LIST_SECONDS": 0.3,
    "percogrid.scheduler.runners.batch_state._FIRST_PAUSE": 0.25,
}
BROKEN = "[ ! -e broken ] || { echo no module named python/3.11 >&2; exit 7; }"


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    for name, seconds in SHORT_PAUSES.items():
        monkeypatch.setattr(name, seconds)
    mock = MockSlurm(tmp_path / "slurm")
    monkeypatch.setenv("PATH", f"{mock.folder}{os.pathsep}{os.environ['PATH']}")
    yield mock
    mock.close()


@pytest.mark.slow
def test_a_job_outlives_each_way_in_which_a_batch_job_ends(slurm, processes, study, pooled, tmp_path):
    (slurm.folder / "preload.py").write_text(STICKY)
    farm = slurm.farm(prologue=[BROKEN, PRELOAD])
    hold, broken, mute = (slurm.folder / name for name in ("hold", "broken", "mute"))
    hold.touch()
    job = processes.start(
        "run",
        *study,
        "-o",
        "out",
        "--cluster",
        farm,
        "--dashboard",
        "127.0.0.1:0",
        program=with_constants(SHORT_PAUSES),
    )

    def when_stuck(number):
        wait_for(lambda: (slurm.job(number) / "stuck").exists() or job.poll() is not None)
        assert job.poll() is None and slurm.live() == [number], job.log.read_text()

    wait_for(lambda: re.search(r"1 batch job is queued, since \d{4}-", job.log.read_text()))
    broken.touch()
    slurm.end(1)  # cancelled in the queue
    hold.unlink()
    wait_for(lambda: "no module named python/3.11" in job.log.read_text())  # a script that fails at once
    broken.unlink()
    last = wait_for(lambda: [path.parent for path in slurm.jobs.glob("*/stuck")])[0]
    number = int(last.name)
    slurm.end(number, signal.SIGTERM)  # scancel
    when_stuck(number + 1)
    slurm.end(number + 1, signal.SIGTERM, state="PD")  # pre-empted, and put back into the queue
    when_stuck(number + 2)
    slurm.end(number + 2, signal.SIGSTOP)  # its node has died, and closed no connection
    when_stuck(number + 3)
    os.killpg(int((slurm.job(number + 2) / "group").read_text()), signal.SIGKILL)
    mute.touch()  # and now the batch system does not answer either
    slurm.end(number + 3, signal.SIGTERM)
    (slurm.folder / "free").touch()

    assert job.wait(200) == 0, job.log.read_text()
    assert_same_tables(pooled, percogrid.open_result(tmp_path / "out"))
    assert (slurm.submitted, slurm.live()) == (number + 4, [])


@pytest.mark.slow
def test_a_task_that_outlasts_the_wall_time_is_told_from_one_that_takes_too_much_memory(slurm, tmp_path):
    farm = BatchSystem.load(slurm.farm(walltime="00:00:06"))
    (slurm.folder / "limit").write_text("6")
    short = [Task("short", str(number), partial(abs, -number)) for number in range(3)]
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        connect.farm_cluster(farm, tmp_path, "127.0.0.1:0") as (client, scaler),
    ):
        connect.ready_workers(client, scaler)
        (slurm.folder / "limit").write_text("600")  # the first job is killed, and the workers of the others retire
        runner = ClusterRunner(client, 2, slurm.folder / "limit", scaler=scaler)
        long, *others = runner.run([Task("long", "task", partial(time.sleep, 600)), *short], list)
        assert "00:00:06" in long.message and "walltime" in long.message and "memory" not in long.message
        assert others == [0, 1, 2] and slurm.submitted >= 2
    assert slurm.live() == []


@pytest.mark.slow
def test_batch_jobs_are_submitted_as_tasks_come_and_given_back_when_they_go(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(batch_scaler, "_SURPLUS_SECONDS", 0)
    (slurm.folder / "hold").touch()
    with connect.farm_cluster(BatchSystem.load(slurm.farm(max_jobs=3)), tmp_path, "127.0.0.1:0") as (client, scaler):
        assert slurm.live() == [1]
        futures = client.map(abs, range(500))
        wait_for(lambda: scaler.state()["queued"] == 3)
        client.cancel(futures)
        wait_for(lambda: slurm.live() == [1])
    assert (slurm.submitted, slurm.live()) == (3, [])


def test_a_task_is_not_given_up_for_beginning_late_in_a_few_jobs():
    wall_time = WallTime(100, lambda _: True)
    assert not wall_time.is_outlasted([Cut(90, True), *[Cut(40, False)] * 7])
    assert wall_time.is_outlasted([Cut(90, True)] * 2) and wall_time.is_outlasted([Cut(40, False)] * 10)


@pytest.mark.slow
def test_a_script_that_always_fails_ends_the_job_with_its_own_error(slurm, processes, study):
    (slurm.folder / "broken").touch()
    (slurm.folder / "mute").touch()
    options = ["--cluster", slurm.farm(prologue=[BROKEN], max_jobs=4), "--dashboard", "127.0.0.1:0", "--quiet"]
    job = processes.start("run", study[0], "-o", "out", *options, program=with_constants(SHORT_PAUSES))
    assert job.wait(200) == 1 and "Traceback" not in job.log.read_text()
    error = job.log.read_text().partition("Error: ")[2]
    assert "no module named python/3.11" in error and "status 7" in error
    assert slurm.submitted == 5
    assert "no module named" in (slurm.job(1) / "output").read_text()  # the batch system's own log has it too
    times = [(slurm.job(number) / "script").stat().st_mtime for number in (4, 5)]
    assert times[1] - times[0] >= 8 * 0.25  # it has backed off


@pytest.mark.slow
def test_a_server_says_what_its_jobs_wait_for_and_fails_its_health_check(slurm, processes, study, single):
    hold = slurm.folder / "hold"
    broken = slurm.folder / "broken"
    hold.touch()
    (slurm.folder / "preload.py").write_text(BLIND)
    farm = slurm.farm(prologue=[BROKEN, PRELOAD], cores=1)
    options = ["--cluster", farm, "--dask-host", "127.0.0.1", "--alert-after", "1s"]
    server = processes.serve("--data-root", study[0].parent, *options, program=with_constants(SHORT_PAUSES))
    assert server.stranger.get("/health").json() == {"status": "ok"} and slurm.submitted == 0
    job = server.client.submit(study[0])["id"]
    server.until(job, lambda found: re.search(r"1 batch job is queued, since [\d :-]+ UTC", found["status"]))
    wait_for(lambda: server.stranger.head("/health").status_code == 503)
    assert "for a worker" in server.stranger.get("/health").json()["detail"]
    metrics = server.http.get("/metrics").text
    assert 'batch_jobs{state="queued"} 1' in metrics and re.search("seconds_without_worker [1-9]", metrics)

    broken.touch()
    hold.unlink()
    server.until(job, lambda found: "no module named python/3.11" in found["status"])
    assert re.search("batch_failures [1-9]", server.http.get("/metrics").text)
    (slurm.folder / "blind").touch()
    broken.unlink()
    server.until(job, lambda found: "was ended, because its node cannot see" in found["status"])
    (slurm.folder / "blind").unlink()
    assert_same_tables(single, percogrid.open_result(server.client.wait(job, timeout=200)["output"]))
    wait_for(lambda: server.stranger.get("/health").status_code == 200)
    server.process.terminate()
    assert server.process.wait(60) == 0 and slurm.live() == []


@pytest.mark.parametrize(
    ("system", "listing"),
    [
        ("slurm", "11 PD\n12 R\n13 CG\n"),
        ("lsf", "JOBID USER STAT QUEUE\n11 me PEND normal\n12 me RUN normal\n13 me EXIT normal\n"),
        ("pbs", "Job id Name User Time Use S Queue\n-- -\n11.head p me 0 Q q\n12.head p me 0 R q\n13.head p me 0 C q"),
        ("sge", "job-ID prior name user state\n----\n 11 0.5 p me qw 1\n 12 0.5 p me r 1\n 13 0.5 p me Eqw 1\n"),
    ],
)
def test_each_systems_list_of_jobs_is_read(monkeypatch, system, listing):
    answers = iter([(0, listing, ""), (1, "", "timed out")])
    monkeypatch.setattr(subprocess, "run", lambda words, **_: subprocess.CompletedProcess(words, *next(answers)))
    assert listed_jobs(system) == {"11": "queued", "12": "running", "13": "ended"}
    assert listed_jobs(system) is None
