"""What a job says of itself, the form, the search, and Dask's dashboard through the server."""

import json
import re
import shutil
from contextlib import closing

import pytest
from playwright.sync_api import expect
from websockets import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

import percogrid
from percogrid.scheduler.service import progress
from percogrid.scheduler.service.status_line import status_line
from percogrid.scheduler.steps.dispatch import Progress
from servers import Processes
from support import ROOT, write_rows

pytestmark = pytest.mark.slow

# The keys of the rectangles in the task stream of Dask's first page: one for each task that has ended.
TASKS_DRAWN = """() => [...(window.Bokeh?.documents[0]?.all_models ?? [])]
    .filter((model) => model.data?.worker_thread && model.data.duration_text)
    .flatMap((source) => [...source.data.key].map(String))"""


@pytest.fixture(scope="module")
def server(study, large, tmp_path_factory):
    folder = tmp_path_factory.mktemp("watching")
    shutil.copytree(study[0].parent, folder / "root" / "week 3")
    with closing(Processes(folder)) as processes:
        served = processes.serve("--data-root", folder / "root", "--data-root", large[0][0].parent, "--workers", 1)
        served.root = folder / "root"
        yield served


def test_without_a_worker_a_job_says_that_it_waits_for_one(processes, study, page):
    server = processes.serve("--data-root", study[0].parent)
    job = server.client.submit(study[0])["id"]
    server.log_in(page, f"/jobs/{job}")
    expect(page.locator("#state")).to_have_text("waiting")
    said = page.locator(".status").inner_text()
    assert "Waits for a worker" in said and f"Job {job}: waiting. {said}" in server.command("status", job).stdout
    assert re.search(rf"{job} +waiting .*{said}", server.command("status").stdout)
    assert server.client.status(job)["state"] == "queued"


def test_a_manifest_shows_the_steps_of_its_datasets_and_its_share_done(server, large):
    rows = [["dataset", "target"], *([f"set{number // 4}", str(run)] for number, run in enumerate(large[0][:12]))]
    job = server.client.submit(manifest=write_rows(server.root / "sets.tsv", rows))["id"]
    seen = []
    server.until(job, lambda found: seen.append(found) or found["state"] == "done")
    running = [found for found in seen if found["phase"] == "running" and found["share_done"] is not None]
    shares = [found["share_done"] for found in running]
    assert shares == sorted(shares) and any(0 < found["share_done"] < 0.33 for found in running)
    steps = {step["step"] for found in running for step in found["progress"] if step["dataset"]}
    assert len(steps) > 1 and "Working" not in steps
    assert any(re.fullmatch(r"\d+% done, about \d+ \w+ left\.", found["status"]) for found in running)


def test_a_result_that_cannot_be_trusted_says_so_first_and_fails_a_strict_job(server, page):
    # These proteins are as present as any, so the test against entrapment must fail.
    done = server.command("submit", "week 3/sim0001.pin", "--entrapment", "SIM0001", "--no-strict", "--wait")
    submitted, first = done.stdout.splitlines()[:2]
    job = server.client.status(int(submitted.split()[-1]))
    assert (done.returncode, job["state"], job["datasets"][0]["trusted"]) == (0, "done", False)
    assert first.startswith("NOT TRUSTED") and server.command("status", job["id"]).stdout.startswith(first)
    assert re.search(rf"(?m)^ +{job['id']} .*not trusted", server.command("status").stdout)

    server.log_in(page, "/submit")
    expect(page.get_by_label("Fail if the error rates")).to_be_checked()
    page.goto(f"{server.url}/jobs/{job['id']}")
    expect(page.locator("#job > :first-child")).to_contain_text(first)
    page.get_by_role("link", name="Submit again with changes").click()
    expect(page.get_by_label("Fail if the error rates")).not_to_be_checked()
    page.get_by_label("Fail if the error rates").check()
    page.get_by_role("button", name="Submit", exact=True).click()
    expect(page.locator("#state")).to_have_text("failed", timeout=120_000)
    assert server.client.status(job["id"] + 1)["exit_status"] == 3

    sound = server.finished("week 3/sim0001.pin")
    assert (sound["state"], sound["warning"], sound["datasets"][0]["trusted"]) == ("done", None, True)
    page.goto(server.url)
    expect(page.locator("tr .tag", has_text="not trusted")).to_have_count(2)


def test_time_left_follows_the_pace_and_leaves_out_time_without_workers(monkeypatch):
    clock = [100]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    job = progress.JobProgress()
    job.expect({"small": 1, "large": 3})
    job.note(Progress("small", "Reading", 0, 1))
    assert job.described()["seconds_left"] is None
    clock[0] += 1000
    job.stood_still(900)
    job.note(Progress("small", "Done", 1, 1))
    job.note(Progress("small", "Scoring", 0, 1))  # from the worker, and late
    assert job.described() == {"progress": [], "share_done": 0.25, "seconds_left": 300}
    assert status_line({**job.described(), "waiting_for": None}, None) == "25% done, about 5 min left."


def test_every_step_that_counts_towards_progress_exists():
    source = "".join(path.read_text() for path in (ROOT / "scheduler").rglob("*.py") if "service" not in path.parts)
    assert [step for step in progress._SPANS if json.dumps(step) not in source] == []


def test_the_dask_dashboard_shows_tasks_move_after_a_login(server, large, page):
    job = server.client.submit(large[0])["id"]
    server.until(job, lambda found: found["share_done"])
    failed = []
    page.on("response", lambda answer: answer.status >= 400 and failed.append(answer.url))
    server.log_in(page, "/dask/status")
    page.wait_for_url(f"{server.url}/dask/status")
    page.wait_for_function("() => window.Bokeh?.documents[0]", timeout=120_000)
    later = server.client.submit(large[0][:8])["id"]  # the first may be over by the time a busy browser is ready
    reads = f"() => ({TASKS_DRAWN})().some((key) => key.includes('-job{later},'))"
    page.wait_for_function(reads, timeout=120_000)  # with no reload
    page.get_by_role("link", name="Info").click()
    page.wait_for_url(f"{server.url}/dask/info/main/workers.html")
    page.get_by_role("link", name="tls://").click()
    expect(page.locator("h1").first).to_contain_text("Worker")
    page.wait_for_load_state()
    assert failed == []
    for number in (job, later):
        server.client.delete(number)


def test_the_dask_dashboard_gives_nothing_without_a_login(server):
    for path in ("/dask/status", "/dask/statics/css/base.css", "/dask/json/counts.json", "/dask/metrics"):
        assert server.stranger.get(path).status_code == 401
    assert server.http.get("/dask/json/counts.json").json()["clients"] >= 1
    assert server.http.get("/dask/proxy/1/127.0.0.1/").status_code == 404

    with server.session() as (browser, key):
        cookie = {"cookie": f"percogrid_session={browser.cookies['percogrid_session']}"}
        session = re.search(r'"token":"([^"]+)"', browser.get("/dask/status").text)[1]

        def socket(headers, origin=server.url):
            url = f"{server.url.replace('http', 'ws')}/dask/status/ws"
            return connect(url, origin=origin, additional_headers=headers, subprotocols=["bokeh", session], proxy=None)

        for refused in (({},), ({"authorization": "Bearer wrong"},), (cookie, "http://elsewhere.invalid")):
            with pytest.raises(InvalidStatus, match="403"), socket(*refused):
                pass
        with socket(cookie) as updates:
            assert json.loads(updates.recv(60))["msgtype"] == "ACK"
            browser.post("/logout", data={"form_key": key})
            with pytest.raises(ConnectionClosed):
                for _ in range(10_000):
                    updates.recv(60)


def test_a_job_is_picked_from_the_servers_files_found_and_submitted_again_with_changes(server, study, page):
    server.log_in(page, "/submit")
    page.get_by_role("button", name="Browse for search results").click()
    page.get_by_role("button", name=f"{server.root}/").click()
    page.get_by_role("button", name="week 3/").click()
    page.get_by_label("sim0002.pin").check()
    page.get_by_role("button", name="Use the ticked").click()
    page.get_by_label("Upload files").set_input_files(study[0])
    page.get_by_label("Description").fill("Größere Leber")
    expect(page.get_by_label("Preset")).to_have_accessible_description(re.compile("classic: Percolator's method"))
    page.get_by_text("More", exact=True).click()
    page.get_by_label("Other settings").fill('{"seed": 7, "proteins": {"grid": "quick"}}')
    page.get_by_role("button", name="Submit", exact=True).click()
    expect(page.locator("#request")).to_contain_text(re.compile(r"week 3/sim0002.pin.*sim0001.pin.*seed\s*7", re.S))
    first = int(page.url.rpartition("/")[2])

    page.get_by_role("link", name="Submit again with changes").click()
    page.get_by_label("Preset").select_option("classic")
    page.get_by_role("button", name="Submit", exact=True).click()
    page.wait_for_url(f"{server.url}/jobs/{first + 1}")

    page.goto(f"{server.url}/jobs/{first}")
    page.get_by_role("link", name="Delete").click()
    assert server.client.status(first)["id"] == first
    page.get_by_role("button", name="Delete for good").click()
    page.wait_for_url(f"{server.url}/")
    summary = percogrid.open_result(server.client.wait(first + 1, timeout=200)["output"]).summary
    assert [run["name"] for run in summary["runs"]] == ["sim0001", "sim0002"]
    used = summary["settings"]
    assert (used["preset"], used["seed"], used["proteins"]["grid"]) == ("classic", 7, "quick")
    assert len(list((server.workspace / "uploads").iterdir())) == 1

    server.client.cancel(server.client.submit("week 3/sim0002.pin", description="Niere")["id"])
    page.get_by_label("Search the jobs").fill("GRÖSSERE sim0002")
    page.get_by_role("button", name="Find").click()
    expect(page.locator("tbody tr")).to_have_text([re.compile(f"{first + 1} · Größere Leber")])
    assert server.client.jobs(search="%") == []


def test_the_picker_lists_only_what_lies_under_a_data_root(server):
    outside = server.root.parent / "outside"
    outside.mkdir()
    (server.root / "door").symlink_to(outside)
    listed = server.http.get("/api/files", params={"folder": str(server.root)}).json()
    assert listed["parent"] == "" and "week 3" in (names := [entry["name"] for entry in listed["entries"]])
    assert "door" not in names
    for folder in ("door", "../outside", str(outside), "../absent", str(server.workspace), "\0"):
        assert (
            "outside the server's data root"
            in server.http.get("/api/files", params={"folder": folder}).json()["detail"]
        )
