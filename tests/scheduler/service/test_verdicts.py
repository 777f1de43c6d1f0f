"""The verdict ends a job on the server as it ends `run`, also for the jobs that an older release has stored."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

import percogrid
from percogrid.engine.findings import text_of
from percogrid.scheduler.service import migrations
from percogrid.scheduler.service.backup import back_up
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.notices import notice
from servers import Processes
from support import ROOT, percogrid_command, read_rows, write_rows

QUICK = ["--preset", "classic", "--no-proteins"]
SETTINGS = percogrid.Settings(preset="classic", proteins=None)


def codes(record):
    return [finding["code"] for finding in record["findings"]]


@pytest.fixture(scope="module")
def server(study, tmp_path_factory):
    root = tmp_path_factory.mktemp("verdicts").resolve() / "data"
    header, *rows = read_rows(study[0])
    write_rows(root / "few_decoys.pin", [header, *(row for row in rows if row[1] == "1" or int(row[2]) % 4 == 0)])
    shutil.copy(study[1], root / "whole.pin")
    with closing(Processes(root.parent)) as processes:
        served = processes.serve("--data-root", root, "--workers", 1)
        served.root = root
        yield served


@pytest.mark.slow
def test_an_untrusted_dataset_fails_the_job_in_the_words_of_run(server, tmp_path):
    options = [server.root / "few_decoys.pin", server.root / "whole.pin", "--each", *QUICK]
    by_run = percogrid_command("run", *options, "-o", tmp_path, "--quiet")
    submitted = server.command("submit", *options, "--wait", "--json")
    job = json.loads(submitted.stdout)
    assert (by_run.returncode, submitted.returncode, job["exit_status"], job["state"]) == (3, 3, 3, "failed")
    assert [run["state"] for run in job["runs"]] == ["done", "done"]
    untrusted, sound = job["datasets"]
    assert (untrusted["trusted"], sound["trusted"], sound["verdict"]) == (False, True, None)
    assert untrusted["findings"] == percogrid.open_result(tmp_path / "few_decoys").findings
    assert (
        untrusted["doubts"]
        == [text_of(finding) for finding in untrusted["findings"] if finding["severity"] == "failure"]
        != []
    )
    status = server.command("status", job["id"], "--wait")
    assert status.returncode == 3 and "NOT TRUSTED" in by_run.stderr and status.stdout.startswith(by_run.stderr)
    assert server.command("retry", job["id"], "--wait").returncode == 3


@pytest.mark.slow
def test_a_job_goes_on_from_an_untrusted_one_and_is_lenient_only_if_told(server):
    first = server.finished("few_decoys.pin", settings=SETTINGS)
    grown = server.finished("whole.pin", add_to=first["id"], strict=False)
    assert (first["exit_status"], grown["exit_status"], grown["state"]) == (3, 0, "done")
    assert (len(grown["runs"]), grown["datasets"][0]["trusted"]) == (2, False)
    assert server.finished("whole.pin", model_of=first["id"], settings=SETTINGS)["exit_status"] == 0
    assert server.command("submit", "few_decoys.pin", *QUICK, "--no-strict", "--wait").returncode == 0
    form = {"inputs": "few_decoys.pin", "preset": "classic"}
    for box, strict in [({}, True), ({"offers_strict": "on"}, False)]:
        number = int(server.http.post("/submit", data=form | box).headers["location"].rpartition("/")[2])
        assert server.client.cancel(number)["request"]["settings"]["strict"] is strict
        assert server.client.status(number)["exit_status"] == 1


@pytest.mark.slow
def test_fail_on_takes_the_codes_of_a_dataset_and_of_the_job(server, study):
    table = write_rows(server.root / "samples.tsv", [["run", "day"], ["whole", "1"], ["absent", "2"]])
    job = server.finished("whole.pin", settings=SETTINGS, samples=table, fail_on="unused-sample-rows")
    assert (job["exit_status"], job["datasets"][0]["trusted"]) == (3, False)
    brief = shutil.copy(study[2], server.root / "brief.pin")
    first = server.finished("whole.pin", brief, settings=SETTINGS)
    brief.unlink()
    grown = server.finished(add_to=first["id"], skip_missing=True, fail_on=["input-gone"])
    assert (grown["exit_status"], codes(grown), grown["findings"][0]["severity"]) == (3, ["input-gone"], "failure")
    assert server.http.post("/api/jobs", json={"inputs": ["whole.pin"], "fail_on": ["none"]}).status_code == 400


@pytest.mark.slow
def test_an_uploaded_error_page_is_a_failed_run(server, study):
    files = [("files", ("good.pin", study[0].read_bytes())), ("files", ("bad.pin", b"<html><body>404</body></html>"))]
    posted = server.http.post("/submit", data={"preset": "classic"}, files=files)
    job = server.client.wait(int(posted.headers["location"].rpartition("/")[2]), timeout=200)
    assert {run["run"]: run["state"] for run in job["runs"]} == {"bad": "failed", "good": "done"}
    assert (job["exit_status"], job["datasets"][0]["verdict"]) == (1, "INCOMPLETE")


def stored_workspace(release, folder):
    return shutil.copytree(ROOT / "tests" / "fixtures" / release / "workspace", folder / "workspace")


def migrated_jobs(workspace):
    with closing(JobDatabase(workspace / "jobs.sqlite")) as database:
        return database.jobs(None)[::-1]


@pytest.mark.parametrize(("release", "statuses"), [("format-1", [1, 1, 0]), ("release-2", [0]), ("release-3", [0] * 3)])
def test_a_stored_job_gets_todays_shape_from_its_results_and_is_strict(tmp_path, release, statuses):
    workspace = stored_workspace(release, tmp_path)
    back_up(workspace, tmp_path / "backup")
    jobs = migrated_jobs(workspace)
    assert [job["exit_status"] for job in jobs] == statuses
    assert migrated_jobs(tmp_path / "backup") == jobs
    for job in jobs:
        assert job["request"]["settings"]["strict"] is True
        for dataset in job["datasets"]:
            result = percogrid.open_result(workspace / "results" / str(job["id"]) / dataset["name"])
            assert dataset["findings"] == result.findings
            assert (dataset["trusted"], dataset["complete"]) == (result.trusted, result.complete)
            assert dataset["counts_q05"] == {level: n["0.05"] for level, n in result.summary["counts"].items()}


def test_a_stored_job_whose_results_are_gone_keeps_what_it_said(tmp_path):
    workspace = stored_workspace("format-1", tmp_path)
    shutil.rmtree(workspace / "results")
    [liver] = migrated_jobs(workspace)[1]["datasets"]
    assert (liver["counts"]["psms"], liver["verdict"], liver["trusted"]) == (301, "INCOMPLETE", None)


def test_a_notice_that_waits_in_a_stored_database_can_be_sent(tmp_path):
    workspace = stored_workspace("release-3", tmp_path)
    with closing(sqlite3.connect(workspace / "jobs.sqlite")) as database, database:
        database.row_factory = sqlite3.Row
        kept = dict(database.execute("SELECT * FROM jobs WHERE id = 1").fetchone())
        kept |= {name: json.loads(kept[name]) for name in ("request", "datasets", "warnings")}
        doubted = {**kept["datasets"][0], "trusted": False, "doubts": ["Too few decoys."]}
        deleted = {**kept, "id": 9, "datasets": [doubted], "warnings": ["a.pin is gone."]}
        database.executemany("INSERT INTO notices (job) VALUES (?)", [[json.dumps(job)] for job in (kept, deleted)])
    with closing(JobDatabase(workspace / "jobs.sqlite")) as database:
        first, second = (notice(1, json.loads(row["job"]), "") for row in database.select("SELECT * FROM notices"))
    assert [(body["trusted"], body["exit_status"]) for body in (first, second)] == [(True, 0), (False, 3)]
    assert (second["warnings"], second["datasets"][0]["doubts"]) == (["a.pin is gone."], ["Too few decoys."])


def test_a_migration_that_is_cut_short_changes_nothing(tmp_path, monkeypatch):
    workspace = stored_workspace("release-3", tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(migrations, "_upgrade_notices", lambda _: 1 / 0)
        JobDatabase(workspace / "jobs.sqlite")
    with closing(sqlite3.connect(workspace / "jobs.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (4,)
    assert len(migrated_jobs(workspace)) == 3
