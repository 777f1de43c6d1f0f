"""The database and the pages say what has really happened, through retries, cancellations, deletions and kills."""

import csv
import io
import random
import re
import shutil
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect

import percogrid
from percogrid import Settings, UsageError
from percogrid.nodes.store.results import read_summary
from servers import Processes, kill_family
from support import read_rows, wait_for, write_rows

pytestmark = pytest.mark.slow

QUICK = Settings(preset="classic", iterations=2, proteins=None, leak_guard=False, strict=False)


def write_broken(path, run):
    """A copy with a label that means nothing, far below the lines that are read when a job is submitted."""
    rows = read_rows(run)
    rows[-1][1] = "perhaps"
    return write_rows(path, rows)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return percogrid.simulate(
        tmp_path_factory.mktemp("small"), percogrid.Simulation(runs=20, spectra=400, proteins=100)
    )


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    (folder / "root").mkdir()
    with closing(Processes(folder)) as processes:
        served = processes.serve("--data-root", folder / "root", "--workers", 1)
        served.root = folder / "root"
        yield served


def folder_of(root, name, runs, broken=0):
    (root / name).mkdir()
    for run in runs:
        shutil.copy(run, root / name)
    for number in range(broken):
        write_broken(root / name / f"broken{number}.pin", runs[0])
    return root / name


def states(job):
    return [(run["run"], run["state"]) for run in job["runs"]]


def test_a_retry_lists_only_the_runs_that_are_left(server, small):
    folder = folder_of(server.root, "six", small[:1], broken=5)
    job = server.finished(folder, each=True, settings=QUICK)
    assert [state for _, state in states(job)] == ["failed"] * 5 + ["done"]
    for path in folder.glob("broken*"):
        path.unlink()
    job = server.client.wait(server.client.retry(job["id"])["id"], timeout=100)
    assert (job["state"], states(job)) == ("done", [("sim0001", "done")])
    assert [dataset["name"] for dataset in job["datasets"]] == ["sim0001"]


def retried(server, job):
    return server.client.wait(server.client.retry(job["id"])["id"], timeout=100)


def codes(job):
    return [finding["code"] for finding in job["findings"]]


def set_aside(job):
    return [read_summary(path)["dataset"] for path in sorted(Path(job["output"]).glob(".superseded/*"))]


def searches(server, job):
    """The files that a job's results rest on, by dataset."""
    summaries = {dataset["name"]: read_summary(Path(job["output"], dataset["name"])) for dataset in job["datasets"]}
    return {
        name: sorted(Path(run["inputs"][0]["path"]).relative_to(server.root).as_posix() for run in summary["runs"])
        for name, summary in summaries.items()
    }


def place(server, files):
    """Put runs under some names. A name without a run gets a broken file."""
    for name, run in files.items():
        path = server.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(run, path) if run else path.write_text("SpecId\tLabel")


def test_a_dataset_that_a_retry_no_longer_has_is_set_aside_and_decides_nothing(server, small, study):
    folder = folder_of(server.root, "untrusted", small[:1])
    header, *rows = read_rows(study[0])
    write_rows(folder / "few.pin", [header, *(row for row in rows if row[1] == "1" or int(row[2]) % 4 == 0)])
    job = server.finished(folder, each=True, settings=replace(QUICK, strict=True))
    assert job["exit_status"] == 3
    (folder / "few.pin").unlink()
    job = retried(server, job)
    assert (job["exit_status"], job["warning"], codes(job)) == (0, None, ["input-gone"])
    assert ([dataset["name"] for dataset in job["datasets"]], states(job)) == (["sim0001"], [("sim0001", "done")])
    assert set_aside(job) == ["few"] and "set aside" in server.actions("job")


def test_a_dataset_that_a_retry_names_anew_is_listed_once(server, small):
    place(server, {"glob/a.pin": small[0], "glob/c.pin": None})
    job = server.finished("glob/*.pin", settings=QUICK)
    (server.root / "glob/c.pin").unlink()
    job = retried(server, job)
    assert (job["state"], job["warning"], codes(job), states(job)) == ("done", None, [], [("a", "done")])
    assert searches(server, job) == {"a": ["glob/a.pin"]} and set_aside(job) == ["pooled"]


def test_the_overview_is_the_jobs_own_and_a_lost_run_is_told_at_every_retry(server, small):
    place(server, {"tries/a.pin": small[0], "tries/b.pin": small[1], "tries/c.pin": small[2], "tries/d.pin": None})
    job = server.finished("tries", each=True, settings=QUICK)
    place(server, {"tries/a.pin": None})
    (server.root / "tries/b.pin").unlink()
    job = retried(server, retried(server, job))
    assert codes(job) == ["input-gone"] and set_aside(job) == ["b"]
    table = server.http.get(f"/api/jobs/{job['id']}/overview").text
    assert table == Path(job["output"], "overview.tsv").read_text("utf-8")
    rows = csv.DictReader(io.StringIO(table), delimiter="\t")
    assert {row["dataset"]: row["status"] for row in rows} == {"a": "failed", "c": "done", "d": "failed"}
    page = server.http.get(f"/jobs/{job['id']}/overview").text
    assert re.findall(r'class="tag (done|failed)"', page) == ["failed", "failed", "done", "failed", "failed"]


def test_a_mended_copy_replaces_only_the_failed_search_of_its_dataset(server, small):
    files = {"liver/f1.pin": None, "liver/f2.pin": small[0], "heart/f1.pin": small[1], "mended/f1.pin": small[2]}
    place(server, files)
    rows = [["dataset", "target", "donor"], *([name[:5], name, "Ann"] for name in list(files)[:3])]
    first = server.finished(manifest=write_rows(server.root / "organs.tsv", rows), settings=QUICK)["id"]
    job = server.finished("mended/f1.pin", add_to=first, name="liver")
    assert searches(server, job) == {"heart": ["heart/f1.pin"], "liver": ["liver/f2.pin", "mended/f1.pin"]}
    assert [run["sample"] for run in read_summary(Path(job["output"], "liver"))["runs"]] == [{"donor": "Ann"}] * 2
    job = server.finished("mended/f1.pin", add_to=first, name="heart")
    assert states(job) == [("heart_f1", "done"), ("mended_f1", "done"), ("f1", "failed"), ("f2", "done")]


def test_a_run_is_not_replaced_because_its_dataset_has_failed(server, small):
    place(server, {"x1/f1.pin": small[0], "x2/f1.pin": small[1]})
    foreign = write_rows(server.root / "foreign.tsv", [["protein", "gene"], ["P1", "G1"]])
    first = server.finished("x1", gene_map=foreign, settings=replace(QUICK, proteins=Settings().proteins))
    assert states(first) == [("f1", "failed")]
    job = server.finished("x2/f1.pin", add_to=first["id"], gene_map="")
    assert searches(server, job) == {"x1": ["x1/f1.pin", "x2/f1.pin"]}


def test_a_mended_copy_is_found_however_it_is_given(server, small):
    place(server, {"w1/a.pin": None, "w1/b.pin": small[0], "w2/a.pin": small[1]})
    (server.root / "w2/a.log").write_text("The search has ended.\n")
    first = server.finished(server.root / "w1", settings=QUICK)["id"]
    manifest = write_rows(server.root / "w2.tsv", [["dataset", "target"], ["w1", "w2/a.pin"]])
    for inputs, options in ((["w2"], {}), (["w2/*"], {}), ([], {"manifest": manifest})):
        job = server.finished(*(server.root / name for name in inputs), add_to=first, **options)
        assert (job["state"], searches(server, job)) == ("done", {"w1": ["w1/b.pin", "w2/a.pin"]})


def test_among_namesakes_a_mended_copy_needs_the_failed_runs_folder(server, small):
    place(server, {"h/day1/run.pin": small[0], "h/day2/run.pin": None, "day3/run.pin": small[1]})
    place(server, {"again/day2/run.pin": small[2]})
    first = server.finished("h", each=True, settings=QUICK)["id"]
    other = server.finished("day3", add_to=first)
    assert states(other) == [("day1_run", "done"), ("day2_run", "failed"), ("day3_run", "done")]
    assert states(server.finished("again", add_to=first)) == [("day1_run", "done"), ("day2_run", "done")]


def test_a_named_dataset_of_a_job_with_each_takes_new_runs(server, small):
    first = server.finished(folder_of(server.root, "apart", small[:2]), each=True, settings=QUICK)["id"]
    place(server, {"more/c.pin": small[2]})
    sent = server.http.post(f"/submit?add_to={first}", data={"inputs": "more/c.pin", "name": "sim0001"})
    job = server.client.wait(int(sent.headers["location"].rpartition("/")[2]), timeout=100)
    assert searches(server, job) == {"sim0001": ["apart/sim0001.pin", "more/c.pin"], "sim0002": ["apart/sim0002.pin"]}


def test_the_form_drops_an_earlier_file_only_if_its_box_is_ticked(server, small, page):
    place(server, {"dropping/a.pin": small[0]})
    (server.root / "db.fasta").write_text(">P1\nPEPTIDEK\n")
    samples = write_rows(server.root / "days.tsv", [["run", "day"], ["a", "1"]])
    first = server.client.submit("dropping", fasta="db.fasta", samples=samples, settings=QUICK)["id"]
    server.log_in(page)
    for dropped, kept in (("db.fasta", "samples"), ("days.tsv", "fasta")):
        page.goto(f"{server.url}/submit?add_to={first}")
        page.get_by_label(f"Go on without {dropped}").check()
        page.get_by_role("button", name="Submit").click()
        page.wait_for_url(re.compile(r"/jobs/\d+"))
        request = server.client.status(int(page.url.rpartition("/")[2]))["request"]
        assert [role for role in ("fasta", "samples") if request[role]] == [kept]


def test_a_retry_without_a_named_file_is_refused_and_the_datasets_stay(server, small, page):
    folder = folder_of(server.root, "named", small[:2], broken=1)
    before = server.finished(*sorted(folder.iterdir()), each=True, settings=QUICK)
    (folder / "broken0.pin").unlink()
    server.log_in(page, f"/jobs/{before['id']}")
    page.get_by_role("button", name="Retry").click()
    expect(page.get_by_role("alert")).to_contain_text("broken0.pin: does not exist")
    assert server.client.status(before["id"]) == before
    page.goto(f"{server.url}/jobs/{before['id']}")
    page.get_by_role("link", name="sim0002", exact=True).click()
    expect(page.locator("h1")).to_contain_text("sim0002")


def test_a_cancelled_job_counts_all_its_datasets(server, small, page):
    job = server.client.submit(folder_of(server.root, "twenty", small), each=True, description="Twenty")["id"]
    server.until(job, lambda found: len(found["datasets"]) >= 3)
    server.client.cancel(job)
    server.log_in(page)
    expect(page.locator("tr", has_text="Twenty").first).to_contain_text(re.compile(r"\b\d+ of 20 datasets"))
    assert server.client.status(job)["dataset_count"] == 20 > len(server.client.status(job)["datasets"])


def test_a_refused_form_keeps_its_uploads_and_names_its_fields(server, small, page, tmp_path):
    fasta = tmp_path / "db.fasta"
    fasta.write_text(">P1\nPEPTIDEK\n")
    samples = write_rows(tmp_path / "samples.tsv", [["run", "day"], ["sim0001", "1"]])
    server.log_in(page, "/submit")
    page.get_by_label("Upload files").set_input_files(small[0])
    page.get_by_label("Upload the FASTA").set_input_files(fasta)
    page.get_by_label("Upload a sample table").set_input_files(samples)
    for label, wrong in (("Dataset name", "../up"), ("Priority", "1000")):
        page.get_by_label(label).fill(wrong)
        page.get_by_role("button", name="Submit").click()
        expect(page.get_by_role("alert")).to_contain_text(f"“{label}”")
        expect(page.get_by_role("alert")).not_to_contain_text("--")
        page.get_by_label(label).fill("")
    page.get_by_role("button", name="Submit").click()
    page.wait_for_url(re.compile(r"/jobs/\d+"))
    job = server.client.wait(int(page.url.rpartition("/")[2]), timeout=100)
    summary = percogrid.open_result(job["output"]).summary
    assert summary["runs"][0]["sample"] == {"day": "1"} and summary["proteins"]["fasta"]["path"].endswith("db.fasta")
    assert [path.name for path in (server.workspace / "uploads").iterdir()] == [job["request"]["uploads"]]


def test_kept_uploads_are_only_for_the_person_who_sent_them(server, small):
    files = {"files": ("a.pin", small[0].read_bytes())}
    kept = re.search(r'name="kept" value="(\w+)"', server.http.post("/submit", data={"name": "/"}, files=files).text)[1]
    other = server.http_with(server.client.add_token("bob", all_projects=True))
    assert "no longer kept" in other.post("/submit", data={"kept": kept, "again0": "on"}).text
    assert server.http.post("/submit", data={"kept": kept, "again0": "on"}).status_code == 303


def test_the_mended_copy_of_a_broken_upload_replaces_it(server, small, page, tmp_path):
    broken = write_broken(tmp_path / small[1].name, small[1])
    server.log_in(page, "/submit")
    page.get_by_label("Upload files").set_input_files([small[0], broken])
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#state")).to_have_text("failed", timeout=60_000)
    page.get_by_role("link", name="Add runs").click()
    page.get_by_label("Upload files").set_input_files(small[1])
    page.get_by_role("button", name="Submit").click()
    page.wait_for_url(re.compile(r"/jobs/\d+"))
    job = server.client.wait(int(page.url.rpartition("/")[2]), timeout=100)
    assert (job["state"], states(job)) == ("done", [("sim0001", "done"), ("sim0002", "done")])


def test_a_field_that_is_emptied_stays_empty(server, small, page):
    folder = folder_of(server.root, "acme", small[:3])
    labels = {"project": "acme", "owner": "Ann", "description": "Liver"}
    first = server.client.submit(folder / small[0].name, settings=QUICK, tsv=True, **labels)["id"]

    def kept(job):
        return [job[name] for name in labels] + [job["request"]["tsv"]]

    grown = server.client.submit(folder / small[1].name, add_to=first)
    assert kept(grown) == ["acme", "Ann", "Liver", True]
    cleared = server.client.submit(folder / small[1].name, add_to=first, tsv=False, **dict.fromkeys(labels, ""))
    assert kept(cleared) == [None, "", "", False]
    for address, is_ticked in ((f"/submit?add_to={first}", True), (f"/submit?like={grown['id']}", False)):
        page.context.clear_cookies()
        server.log_in(page, address)
        page.get_by_label("Or files on the server").fill(str(folder / small[2].name))
        for label in ("Project", "Owner", "Description"):
            page.get_by_label(label, exact=True).fill("")
        if not is_ticked:
            page.get_by_label("Also write each table as text").uncheck()
        page.get_by_role("button", name="Submit").click()
        page.wait_for_url(re.compile(r"/jobs/\d+"))
        assert kept(server.client.status(int(page.url.rpartition("/")[2]))) == [None, "", "", is_ticked]


@pytest.mark.parametrize("last_step", ["delete_folder", "JobDatabase.delete"])
def test_the_next_start_finishes_a_deletion(processes, small, tmp_path, last_step):
    dying = (
        "import os; from percogrid.scheduler.service import deletion; from percogrid.cli import main; "
        f"deletion.{last_step} = lambda *_: os._exit(9); main()"
    )
    server = processes.serve("--data-root", small[0].parent, "--workers", 1, program=["-c", dying])
    job = server.finished(small[0], settings=QUICK)["id"]
    with suppress(percogrid.ClusterError):
        server.client.delete(job)
    assert server.process.wait(20) == 9
    server = processes.serve("--data-root", small[0].parent)
    assert server.client.jobs() == [] and list((server.workspace / "results").iterdir()) == []
    assert server.actions("job")[-1] == "deleted"


def disagreements(server):
    """Between the database and the disk, for the jobs that have ended."""
    jobs = [server.client.status(job["id"]) for job in server.client.jobs()]
    folders = {path.name for path in (server.workspace / "results").glob("*")}
    found = [f"{name} is of no job" for name in folders - {str(job["id"]) for job in jobs}]
    for job in (job for job in jobs if job["state"] not in ("queued", "running")):
        results = (server.workspace / "results" / str(job["id"])).glob("[!.]*")
        on_disk = {path.name: summary for path in results if (summary := read_summary(path))}
        counts = {name: summary["counts"]["psms"]["0.01"] for name, summary in on_disk.items()}
        if counts != {dataset["name"]: dataset["counts"]["psms"] for dataset in job["datasets"] if dataset["counts"]}:
            found.append(f"job {job['id']} has other datasets than {sorted(on_disk)}")
        done = {(run["dataset"], run["run"]) for run in job["runs"] if run["state"] == "done"}
        if done != {(name, run["name"]) for name, summary in on_disk.items() for run in summary["runs"]}:
            found.append(f"job {job['id']} has other runs done than its results: {states(job)}")
        is_whole = all(state == "done" for _, state in states(job))
        if {"queued", "running"} & {state for _, state in states(job)} or (job["state"] == "done" and not is_whole):
            found.append(f"job {job['id']} is {job['state']} with {states(job)}")
    return found


def test_after_each_of_many_random_steps_the_database_agrees_with_the_disk(processes, small, tmp_path):
    rng = random.Random(1)
    root = tmp_path / "root"
    root.mkdir()
    server = processes.serve("--data-root", root)
    processes.start("node", "--workspace", "workspace", "--workers", 1)
    steps = ["submit"] * 10 + ["retry"] * 8 + ["cancel"] * 10 + ["delete"] * 5 + ["change"] * 8 + ["kill"] * 3
    rng.shuffle(steps)
    for number, step in enumerate(["submit", *steps]):
        jobs = server.client.jobs()
        busy = [job["id"] for job in jobs if job["state"] in ("queued", "running")]
        ended = [job["id"] for job in jobs if job["state"] in ("failed", "cancelled")]
        with suppress(UsageError):  # such as a job that has ended meanwhile
            if step == "submit":
                folder = folder_of(root, f"study{number}", rng.sample(small, 4), broken=rng.randrange(2))
                server.client.submit(folder, each=rng.random() < 0.7, settings=QUICK)
            elif step == "change":
                path = rng.choice(sorted(root.glob("*/*.pin")))
                path.unlink() if rng.random() < 0.5 else write_rows(path, read_rows(rng.choice(small)))
            elif step == "kill":
                kill_family(server.process)
                server.process.wait()
                server = processes.serve("--data-root", root)
            elif chosen := {"retry": ended, "cancel": busy, "delete": [job["id"] for job in jobs]}[step]:
                getattr(server.client, step)(rng.choice(chosen))
        time.sleep(rng.uniform(0, 0.5))
        # A job that is being stopped needs a moment to note what it has published.
        with suppress(AssertionError):
            wait_for(lambda server=server: not disagreements(server), 15)
        assert disagreements(server) == [], (number, step)
    for job in server.client.jobs():
        server.client.wait(job["id"], timeout=200)
    assert disagreements(server) == []
    assert {"done", "failed", "cancelled", "retried", "deleted"} <= set(server.actions("job"))
