"""A study grows on the server: a job that adds to another reads only what is new, and gives a fresh job's result."""

import ctypes
import os
import re
import shutil
import sqlite3
import struct
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

import percogrid
from percogrid import Settings, UsageError
from servers import Processes
from support import ROOT, assert_same_tables, percogrid_command, wait_for, write_rows

pytestmark = pytest.mark.slow

QUICK = Settings(preset="classic", proteins=None)
FASTA = "".join(f">SIM{number:06} GN=Gene{number}\n{'PEPTIDEK' * (1 + number % 9)}\n" for number in range(500))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    root = tmp_path_factory.mktemp("growth").resolve()
    with closing(Processes(root)) as processes:
        served = processes.serve("--data-root", root, "--workers", 1)
        served.root = root
        yield served


@pytest.fixture(scope="module")
def small(server):
    """101 runs in the data root."""
    return percogrid.simulate(server.root / "small", percogrid.Simulation(runs=101, spectra=200, proteins=100))


def copies(runs, folder):
    folder.mkdir(parents=True)
    return [shutil.copy(run, folder / run.name) for run in runs]


def result_of(job, name=None):
    assert job["state"] == "done", job["error"]
    return percogrid.open_result(f"{job['output']}/{name or job['datasets'][0]['name']}")


@contextmanager
def files_opened(folder):
    """By any process, as the kernel tells it."""
    libc = ctypes.CDLL(None)
    names = set()
    when_opened = 0x20
    with os.fdopen(libc.inotify_init1(os.O_NONBLOCK), "rb", buffering=0) as events:
        assert libc.inotify_add_watch(events.fileno(), bytes(folder), when_opened) >= 0
        yield names
        data = events.read(2**22) or b""
        while data:
            *_, size = struct.unpack_from("iIII", data)
            names.add(data[16 : 16 + size].rstrip(b"\0").decode())
            data = data[16 + size :]
        names.discard("")  # the folder itself


def stored_bytes(folder):
    return sum({path.stat().st_ino: path.stat().st_size for path in folder.rglob("*") if path.is_file()}.values())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells which files are opened")
def test_one_run_added_to_a_hundred_is_all_that_is_read_and_stored(server, small, tmp_path):
    first = server.finished(*small[:100], name="liver")
    with files_opened(small[0].parent) as opened:
        grown = server.finished(small[100], add_to=first["id"])
    assert opened == {small[100].name}
    assert (grown["added_to"], len(grown["runs"]), grown["warnings"]) == (first["id"], 101, [])
    fresh = percogrid.run(small, tmp_path, name="liver").datasets["liver"]
    assert_same_tables(fresh, result_of(grown))
    assert [run["inputs"] for run in result_of(grown).summary["runs"]] == [
        run["inputs"] for run in fresh.summary["runs"]
    ]

    folders = [server.workspace / "results" / str(job["id"]) for job in (first, grown)]
    for pattern in (".percogrid/runs/*/*.columns", ".percogrid/datasets/*/derived-*/*.columns"):
        then, now = ({path.stat().st_ino for path in folder.glob(pattern)} for folder in folders)
        assert len(then) == 100 and then < now and len(now) == 101
    on_disk = stored_bytes(server.workspace / "results")
    wait_for(
        lambda: (disk := server.client.disk())["result_bytes"] + disk["kept_bytes"] == pytest.approx(on_disk, rel=0.01)
    )
    server.client.delete(first["id"])
    assert_same_tables(fresh, result_of(grown))


def test_the_settings_stay_unless_a_flag_says_otherwise_and_a_job_waits_for_the_one_it_adds_to(server, small, tmp_path):
    runs = copies(small[:2], server.root / "one" / "a") + copies(small[2:3], server.root / "one" / "b")
    runs[2] = runs[2].rename(runs[2].with_name(runs[0].name))  # so that the first run needs another name
    first = server.client.submit(runs[0], settings=Settings(preset="classic", seed=5, proteins=None), project="p")
    second = server.client.submit(runs[1], add_to=first["id"], priority=100)
    done = server.command("submit", runs[2], runs[1], "--add-to", second["id"], "--iterations", 3, "--wait")
    first, second, third = map(server.client.status, (first["id"], second["id"], int(done.stdout.split()[2])))
    assert first["finished"] <= second["started"] and third["project"] == "p"
    settings = Settings(preset="classic", seed=5, iterations=3, proteins=None)
    fresh = percogrid.run(runs, tmp_path, settings=settings).datasets["pooled"]
    assert_same_tables(fresh, result_of(third, "pooled"))
    assert result_of(third).runs == ["a_sim0001", "b_sim0001", "sim0002"]
    assert [job["id"] for job in server.client.jobs(search="b_sim0001")] == [third["id"]]


def test_an_input_that_has_changed_is_read_again_and_one_that_is_gone_is_named(server, small, tmp_path):
    runs = copies(small[:4], server.root / "changing")
    first = server.finished(*runs[:3], settings=QUICK)["id"]
    before = runs[0].stat()
    runs[0].write_text(runs[0].read_text().replace("SIM0", "SIM9"))
    os.utime(runs[0], ns=(before.st_atime_ns, before.st_mtime_ns))  # the same size and date
    runs[1].touch()
    runs[2].unlink()
    with pytest.raises(UsageError, match=r"are gone: \S+sim0003.pin. Put them back"):
        server.client.submit(runs[3], add_to=first)
    grown = server.finished(runs[3], add_to=first, skip_missing=True)
    fresh = percogrid.run(runs[0].parent, tmp_path, settings=QUICK).datasets["changing"]
    assert_same_tables(fresh, result_of(grown))
    assert [finding["code"] for finding in grown["findings"]] == ["input-gone", "input-changed"]
    assert grown["warnings"] == [
        f"{runs[2]} of job {first} is gone, and is left out.",
        f"{runs[0]} has changed since job {first}, and was read again.",
    ]
    runs[2].write_text("no search\n")
    with pytest.raises(UsageError, match=r"sim0003\.pin"):
        server.client.submit(runs[2], add_to=grown["id"])


def test_datasets_that_gain_nothing_are_not_made_again(server, small):
    rows = [["dataset", "target", "donor"], ["A", str(small[0]), "Ann"], ["B", str(small[1]), "Bo"]]
    first = server.finished(manifest=write_rows(server.root / "list.tsv", rows), settings=QUICK)
    with pytest.raises(UsageError, match="say by --name which takes the runs: A, B"):
        server.client.submit(small[2], add_to=first["id"])
    grown = server.finished(small[2], add_to=first["id"], name="B")
    assert result_of(first, "A").files("psms")[0].samefile(result_of(grown, "A").files("psms")[0])
    assert [run["sample"].get("donor") for run in result_of(grown, "B").summary["runs"]] == ["Bo", None]
    each = server.finished(small[1], add_to=server.client.submit(small[0], each=True, settings=QUICK)["id"])
    assert [dataset["name"] for dataset in each["datasets"]] == ["sim0001", "sim0002"]


def test_an_earlier_jobs_model_is_applied_and_outlasts_that_job(server, small, study, tmp_path):
    trained = server.finished(*copies(study[:1], server.root / "training"), settings=QUICK)
    fresh = percogrid.run(small[:2], tmp_path, settings=QUICK, model=result_of(trained).path).datasets["pooled"]
    by_path = server.client.submit(small[:2], settings=QUICK, model=result_of(trained).path / "model.json")
    by_number = server.client.submit(small[0], settings=QUICK, model_of=trained["id"])
    with pytest.raises(UsageError, match=f"choose one of {trained['id']}/sim0001"):
        server.client.submit(small[0], model_of=f"{trained['id']}/../..")
    server.client.delete(trained["id"])
    assert_same_tables(fresh, result_of(server.client.wait(by_path["id"])))
    assert_same_tables(fresh, result_of(server.finished(small[1], add_to=by_number["id"])))


def test_uploaded_spectra_are_found_by_name_and_a_new_run_needs_its_own(server, study):
    def submitted(query, searches, spectra):
        files = [("files", (path.name, path.read_bytes())) for path in searches]
        files += [("spectra_files", (name, b"BEGIN IONS\nEND IONS\n")) for name in spectra]
        given = server.http.post(f"/submit{query}", files=files, headers={"accept": "text/html"})
        return given.text if given.is_error else server.client.status(int(given.headers["location"].rpartition("/")[2]))

    assert "two uploads are named a.mgf" in submitted("", study[:2], ["a.mgf", "a.mgf"])
    assert "no spectrum file named after the run &#39;sim0002" in submitted("", study[:2], ["x.mgf", "y.mgf"])
    both = submitted("", study[:2], ["sim0002.mgf", "sim0001.mgf"])
    assert sorted(path.name for path in Path(both["request"]["spectra"]).iterdir()) == ["sim0001.mgf", "sim0002.mgf"]
    single = submitted("", study[:1], ["any name.mgf"])
    grown = submitted(f"?add_to={single['id']}", study[1:2], ["other.mgf"])
    server.client.delete([both["id"], single["id"], grown["id"]])


@pytest.mark.parametrize("datasets", [[], ["--each"]], ids=["one", "several"])
def test_status_and_the_jobs_page_warn_as_run_does(server, small, tmp_path, datasets):
    folder = server.root / f"warned{len(datasets)}"
    copies(small[:2], folder)
    copies(small[2:3], folder / "deeper")
    table = write_rows(server.root / "short.tsv", [["run", "condition"], ["sim0001", "A"], ["sim0009", "B"]])
    options = [folder, "--samples", table, "--preset", "classic", "--no-proteins", *datasets]
    by_run = re.findall(r"Warning: (.*)", percogrid_command("run", *options, "-o", tmp_path).stderr)
    shown = server.command("submit", *options, "--wait").stdout
    assert len(by_run) >= 3 and re.findall(r"Warning: (.*)", shown) == by_run
    page = server.http.get(f"/jobs/{shown.split()[2]}").text.replace("&#39;", "'")
    assert all(f"<li>Warning: {warning}</li>" in page for warning in by_run) and "not in the result: sim0009" in page


def test_a_scientist_uploads_a_search_adds_a_run_and_finds_the_charts_by_condition(server, study, page, tmp_path):
    fasta = tmp_path / "mouse.fasta"
    fasta.write_text(FASTA)
    rows = [["run", "condition"], ["sim0001", "control"], ["sim0002", "treated"]]
    server.log_in(page, "/submit", server.client.add_token("ann", projects="acme"))
    page.get_by_label("Upload files").set_input_files(study[0])
    page.get_by_label("Upload the FASTA").set_input_files(fasta)
    page.get_by_label("Upload a sample table").set_input_files(write_rows(tmp_path / "first.tsv", rows[:2]))
    expect(page.get_by_label("Upload spectra")).to_be_visible()
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#state")).to_have_text("done", timeout=120_000)
    expect(page.locator("time").first).to_have_text(re.compile(r"20\d\d"))
    first = int(page.url.rpartition("/")[2])

    page.get_by_role("link", name="Add runs").click()
    expect(page.locator("main")).to_contain_text("mouse.fasta is kept")
    page.get_by_label("Upload files").set_input_files(study[1])
    page.get_by_label("Upload a sample table").set_input_files(write_rows(tmp_path / "second.tsv", rows))
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#state")).to_have_text("done", timeout=120_000)
    second = int(page.url.rpartition("/")[2])
    page.get_by_role("link", name="pooled", exact=True).click()
    expect(page.get_by_label("Colour and order by")).to_have_value("condition")
    expect(page.locator("#run-legend")).to_contain_text(re.compile("control.*treated"), timeout=60_000)
    expect(page.locator("#quality ~ * [data-figure]").first).to_have_class(re.compile("drawn"), timeout=60_000)
    expect(page.locator("#best")).to_contain_text("Gene")

    # The uploads outlast the job that they came with, for as long as a later one needs them.
    page.goto(server.url)
    page.get_by_label(f"Tick job {first}").check()
    page.get_by_role("button", name="Delete the ticked").click()
    page.get_by_role("button", name="Delete for good").click()
    page.goto(f"{server.url}/jobs/{second}")
    page.get_by_role("link", name="Submit again with changes").click()
    page.get_by_label("Preset").select_option("classic")
    page.get_by_role("button", name="Submit").click()
    third = server.client.wait(second + 1, timeout=200)
    fresh = percogrid.run(study[:2], tmp_path / "out", fasta=fasta, settings=Settings(preset="classic"))
    assert_same_tables(fresh.datasets["pooled"], result_of(third))
    page.set_viewport_size({"width": 380, "height": 800})
    for path in ("", f"/jobs/{second}", f"/submit?add_to={second}", f"/jobs/delete?job={second}&job={second + 1}"):
        page.goto(server.url + path)
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
    uploads = [server.workspace / "uploads" / name for name in third["request"]["earlier_uploads"]]
    assert len(uploads) == 2 and all(folder.exists() for folder in uploads)
    page.get_by_role("button", name="Delete for good").click()
    wait_for(lambda: not any(folder.exists() for folder in uploads))


def test_a_job_of_the_second_release_can_be_added_to(processes, study, tmp_path):
    stored = ROOT / "tests" / "fixtures" / "release-2" / "workspace"
    workspace = shutil.copytree(stored, tmp_path / "workspace")
    runs = copies(study[:3], tmp_path / "root" / "liver")
    fasta = tmp_path / "root" / "mouse.fasta"
    fasta.write_text(FASTA)
    root = (tmp_path / "root").as_posix()
    summary = workspace / "results" / "1" / "liver" / "summary.json"
    summary.write_text(summary.read_text("utf-8").replace("/srv/searches", root), "utf-8")
    with closing(sqlite3.connect(workspace / "jobs.sqlite")) as database, database:
        database.execute("UPDATE jobs SET request = replace(request, '/srv/searches', ?)", [root])
    new = runs[2].rename(fasta.with_name("new.pin"))
    copies(study[3:], runs[0].parent / "x")[0].rename(runs[0].with_name("unrelated.pin"))  # since that job
    grown = processes.serve("--data-root", root, "--workers", 1).finished(new, add_to=1)
    assert result_of(grown, "liver").runs == ["new", "sim0001", "sim0002"]
    assert result_of(grown).summary["proteins"]["fasta"]["path"] == str(fasta)
    assert grown["description"] == "Liver, week 3" and "has changed since job 1" in grown["warnings"][0]
