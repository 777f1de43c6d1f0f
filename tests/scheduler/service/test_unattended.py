"""A server that nobody attends: it watches a folder, tells of each job's end, tidies up, and can be restored."""

import html
import json
import shutil
import sqlite3
import sys
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest.mock import MagicMock, patch

import httpx
import pytest

import percogrid
from percogrid import StorageError, UsageError
from percogrid.cli.service import watched_settings
from percogrid.engine.settings import settings_from
from percogrid.scheduler.publishing.cache import Limits
from percogrid.scheduler.service import notifier, watcher
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.housekeeping import Retention
from percogrid.scheduler.service.notices import notice
from percogrid.scheduler.service.outcome import dataset_record
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.records import CANCELLED, QUEUED
from percogrid.scheduler.service.requests import JobRequest
from percogrid.scheduler.service.users import ADMIN, Users
from percogrid.scheduler.service.workspace import Workspace
from servers import kill_family
from support import assert_same_tables, percogrid_command, read_rows, wait_for, write_rows

SETTLE = 10


class Site:
    """A real queue and database without workers, whose watcher looks when it is told to, by a clock that is set."""

    def __init__(self, folder, monkeypatch):
        self.inbox = folder / "inbox"
        self.time = 0
        self.inbox.mkdir()
        (folder / "workspace").mkdir()
        self.workspace = Workspace(folder / "workspace", [self.inbox])
        self.database = JobDatabase(self.workspace.database, keeps_notices=True)
        self.queue = JobQueue(self.workspace, self.database, MagicMock(), Retention(Limits(), None, None))
        monkeypatch.setattr(watcher, "time", MagicMock(monotonic=lambda: self.time))
        self.restart()

    def restart(self):
        self.watcher = watcher.Watcher(self.queue, [self.inbox], SETTLE, watched_settings)

    def put(self, source, name):
        (self.inbox / name).parent.mkdir(parents=True, exist_ok=True)
        return shutil.copy(source, self.inbox / name)

    def after(self, seconds=SETTLE):
        """The jobs that are submitted if nothing changes for so long: what each adds to, and its runs."""
        known = self.database.numbers(QUEUED, CANCELLED)
        self.watcher.look()
        self.time += seconds
        self.watcher.look()
        new = [self.database.job(job, None) for job in sorted(self.database.numbers(QUEUED) - known)]
        return [(job["added_to"], [run["run"] for run in self.database.runs(job["id"])]) for job in new]

    def asked(self, job):
        return self.database.job(job, None)["request"]

    def log(self, kind):
        return [line for line in self.database.actions(None, None, 1000, 0)[::-1] if line["kind"] == kind]


@pytest.fixture
def site(tmp_path, monkeypatch):
    with closing((made := Site(tmp_path.resolve(), monkeypatch)).database):
        yield made


def test_a_search_is_submitted_once_it_has_stopped_changing_and_only_once(site, study):
    content = study[0].read_bytes()
    path = site.inbox / "a.pin"
    for size in (0, 10_000, 20_000, len(content)):
        path.write_bytes(content[:size])
        assert site.after(SETTLE - 1) == []
    assert site.after(1) == [(None, ["a"])]
    site.restart()
    assert site.after() == []
    path.write_bytes(content)  # as a restore from a backup does
    site.put(study[1], ".a.pin.part")
    site.put(study[1], "notes.txt")
    site.queue.delete(site.database.job(1, None), "admin")
    assert site.after() == [] and site.log("watch") == []
    site.put(study[1], "a.pin")  # searched again
    assert site.after() == [(None, ["a"])]


def test_each_subfolder_is_a_study_that_grows(site, study):
    site.put(study[0], "liver/a.pin")
    site.put(study[1], "liver/day 2/b.pin")
    site.put(study[0], "lung/a.pin")
    assert site.after() == [(None, ["a", "b"]), (None, ["a"])]
    table = write_rows(site.inbox / "liver" / "samples.tsv", [["run", "day"], ["a", "1"]])
    site.put(study[2], "liver/c.pin")
    assert site.after() == [(1, ["a", "b", "c"])]
    assert site.database.job(3, None)["request"]["samples"] == str(table)
    table.unlink()
    (site.inbox / "liver" / "a.pin").unlink()
    site.put(study[3], "liver/d.pin")
    assert site.after() == [(3, ["b", "c", "d"])]
    for job in (3, 4):
        site.queue.delete(site.database.job(job, None), "admin")
    site.put(study[0], "liver/e.pin")
    assert site.after() == [(1, ["b", "c", "d", "e"])]


@pytest.mark.parametrize("is_emptied", [False, True], ids=["away", "empty"])
def test_a_search_that_was_away_while_another_arrived_joins_its_study_again(site, study, is_emptied):
    first = site.put(study[0], "liver/a.pin")
    site.put(study[1], "liver/b.pin")
    assert site.after() == [(None, ["a", "b"])]
    first.write_bytes(b"") if is_emptied else first.unlink()
    site.put(study[2], "liver/c.pin")
    assert len(site.after()) == 1
    site.restart()
    site.put(study[0], "liver/a.pin")
    assert site.after() == [(2, ["a", "b", "c"])]
    first.unlink()  # and no other arrives meanwhile
    assert site.after() == []
    site.put(study[0], "liver/a.pin")
    assert site.after() == []


def test_a_renamed_search_or_study_is_logged_and_not_submitted_again(site, study):
    site.put(study[0], "alone.pin")
    site.put(study[1], "liver/a.pin")
    site.put(study[2], "liver/b.pin")
    site.put(study[3], "lung/c.pin")
    assert len(site.after()) == 3
    for old, new in (("alone.pin", "single.pin"), ("liver/a.pin", "liver/first.pin"), ("liver", "kidney")):
        (site.inbox / old).rename(site.inbox / new)
        assert site.after() == []
        site.restart()
    assert [line["action"] for line in site.log("watch")] == ["renamed"] * 4
    (site.inbox / "lung/c.pin").rename(site.inbox / "kidney/c.pin")  # into another study, where it is new
    assert site.after() == [(2, ["b", "c", "first"])]


def test_what_was_renamed_is_not_gone_and_what_was_deleted_is(site, study):
    for name, run in zip("abc", study, strict=False):
        site.put(run, f"liver/{name}.pin")
    (site.inbox / "liver/db.fasta").write_text(">P\nPEPTIDEK\n")
    (site.inbox / "liver/spectra").mkdir()
    for name in ("a", "b", "c", "d", "first", "second"):
        (site.inbox / f"liver/spectra/{name}.mgf").write_text("BEGIN IONS")
    assert len(site.after()) == 1
    for old, new in (("liver/a.pin", "liver/first.pin"), ("liver", "kidney")):
        (site.inbox / old).rename(site.inbox / new)
        assert site.after() == []
    site.restart()
    site.put(study[3], "kidney/d.pin")
    assert site.after() == [(1, ["b", "c", "d", "first"])] and site.asked(2)["left_out"] == []

    folder = site.inbox / "kidney"
    (folder / "b.pin").rename(folder / "second.pin")
    assert site.after() == []
    deleted = [folder / name for name in ("second.pin", "c.pin", "db.fasta")]
    for path in deleted:
        path.unlink()
    (folder / "a.pin").write_bytes(study[0].read_bytes() + b"\n")
    assert site.after() == [(2, ["a", "d", "first"])] and site.asked(3)["left_out"] == list(map(str, deleted))


def test_a_renamed_study_keeps_its_intensities_without_a_warning(site, study):
    site.put(study[0], "liver/a.pin")
    rows = [["run", "peptide", "charge", "intensity"], ["a", "PEPTIDEK", "2", "1"]]
    write_rows(site.inbox / "liver/intensities/a.tsv", rows)
    assert len(site.after()) == 1
    (site.inbox / "liver").rename(site.inbox / "kidney")
    assert site.after() == []
    site.put(study[1], "kidney/b.pin")
    assert site.after() == [(1, ["a", "b"])] and site.asked(2)["left_out"] == []
    [tables] = site.database.inventory(2)["intensities"]
    assert tables["tables"] == [str(site.inbox / "kidney/intensities/a.tsv")]


def test_a_failed_search_stays_in_its_study_when_a_namesake_arrives(site, study):
    site.put(study[0], "liver/a.pin")
    broken = site.put(study[1], "liver/day1/run.pin")
    broken.write_text("<html>404</html>")
    assert site.after() == [(None, ["a", "run"])]
    site.database.record_dataset(1, dataset_record("liver", None, None), {"a": None, "run": f"{broken}: is HTML"})
    site.put(study[1], "liver/day2/run.pin")
    assert site.after() == [(1, ["a", "day1_run", "day2_run"])]


def test_nothing_of_a_deleted_settings_file_lingers(site, study):
    (site.inbox / "all.fasta").write_text(">P\nPEPTIDEK\n")
    write_rows(site.inbox / "genes.tsv", [["protein", "gene"], ["P", "G"]])
    site.put(study[0], "liver/a.pin")
    settings = site.inbox / "liver/percogrid.toml"
    settings.write_text('tsv = true\nnormalise = false\nfasta = "../all.fasta"\ngene-map = "../genes.tsv"\nseed = 7')
    assert len(site.after()) == 1 and site.asked(1)["tsv"] and site.asked(1)["gene_map"]
    settings.unlink()
    site.put(study[1], "liver/b.pin")
    site.put(study[2], "lung/c.pin")
    assert site.after() == [(1, ["a", "b"]), (None, ["c"])]
    names = ("tsv", "normalise", "fasta", "gene_map", "settings")
    assert [site.asked(2)[name] for name in names] == [site.asked(3)[name] for name in names]


def test_foreign_text_under_the_name_of_a_search_is_logged(site):
    (site.inbox / "notes.pin").write_text("Dear all, the meeting is on Monday at nine.\n")
    assert site.after() == []
    [line] = site.log("watch")
    assert line["action"] == "refused" and line["name"].endswith("notes.pin")


def test_a_watched_job_has_the_settings_of_its_study_or_else_of_the_watched_folder(site, study):
    (site.inbox / "percogrid.toml").write_text('preset = "classic"\nfasta = "all.fasta"')
    (site.inbox / "all.fasta").write_text(">P\nPEPTIDEK\n")
    site.put(study[0], "a.pin")
    site.put(study[0], "liver/a.pin")
    site.put(study[0], "lung/a.pin")
    of_study = site.inbox / "lung" / "percogrid.toml"
    of_study.write_text("seed = 7\nno-proteins = true")
    assert len(site.after()) == 3
    of_study.unlink()
    site.put(study[1], "lung/b.pin")
    assert site.after() == [(3, ["a", "b"])]
    general = percogrid.Settings(preset="classic"), str(site.inbox / "all.fasta")
    used = [(settings_from(asked["settings"]), asked["fasta"]) for asked in map(site.asked, (1, 2, 3, 4))]
    assert used == [general, general, (percogrid.Settings(seed=7, proteins=None), None), general]


@pytest.mark.skipif(sys.platform == "win32", reason="Wine makes no symbolic links")
def test_a_search_waits_until_the_settings_are_mended_and_each_fault_is_logged(site, study):
    Users(site.database, "own").add_token("ann", "viewer", "admin", ["acme"])
    site.put(study[0], "acme/a.pin")
    private = site.inbox.parent / "private.toml"
    private.write_text("hush = 1")
    settings = site.inbox / "acme" / "percogrid.toml"
    settings.symlink_to(private)
    faults = {"sead = 1": "did you mean 'seed'", "project = 'other'": "no setting 'project'", "= 1": "not valid TOML"}
    for text in (*faults, "fasta = '../../private.toml'", "seed = 2"):
        assert site.after() == []
        settings.unlink()
        settings.write_text(text)
    assert site.after() == [(None, ["a"])]
    causes = ["lies outside", *faults.values(), "lies outside"]
    assert all(cause in line["detail"] for cause, line in zip(causes, site.log("watch"), strict=True))


def test_a_study_with_a_folder_of_spectra_has_those_of_every_run(site, study):
    def spectra_of(job):
        return [run["spectra"] for run in site.database.inventory(job)["datasets"][0]["runs"]]

    site.put(study[0], "liver/a.pin")
    assert site.after() == [(None, ["a"])]
    folder = site.inbox / "liver" / "spectra"
    folder.mkdir()
    a = folder / "a.mgf"
    a.write_text("BEGIN IONS")
    site.put(study[1], "liver/b.pin")
    assert site.after() == [] and "no spectrum file named after the run 'b'" in site.log("watch")[0]["detail"]
    b = folder / "b.mzML.gz"
    b.write_text("begun")
    assert site.after(SETTLE - 1) == []
    assert site.after(1) == [(1, ["a", "b"])] and spectra_of(2) == [str(a), str(b)]
    shutil.rmtree(folder)
    site.put(study[2], "liver/c.pin")
    assert site.after() == [(2, ["a", "b", "c"])] and spectra_of(3) == [None] * 3


def test_a_search_waits_only_so_long_for_another_that_keeps_changing(site, study):
    site.put(study[0], "liver/a.pin")
    submitted = []
    for size in range(1, 8):
        (site.inbox / "liver" / "b.pin").write_bytes(study[1].read_bytes()[: 1000 * size])
        submitted.append(site.after(SETTLE - 1))
    assert submitted == [[], [], [], [], [], [(None, ["a"])], []]


def test_a_bad_search_is_logged_once_and_holds_no_other_back(site, study, rows):
    write_rows(site.inbox / "liver" / "a.pin", rows[2:])
    assert site.after() == site.after() == []
    assert ["lost its header" in line["detail"] for line in site.log("watch")] == [True]
    site.put(study[0], "liver/a.pin")
    site.put(study[2], "liver/c.pin")
    write_rows(
        site.inbox / "liver" / "b.pin", [[*row[:6], *row[7:]] for row in read_rows(study[1])]
    )  # which lacks a feature
    assert site.after() == [(None, ["a"]), (1, ["a", "b"]), (2, ["a", "b", "c"])]


def test_an_error_page_under_a_searchs_name_is_a_run_of_its_study(site, study):
    site.put(study[0], "liver/a.pin")
    assert site.after() == [(None, ["a"])]
    for name in ("liver/b.pin", "alone.pin"):
        (site.inbox / name).write_text("<!DOCTYPE html>\n<html><body>502 Bad Gateway</body></html>\n")
    assert site.after() == [(1, ["a", "b"])]
    assert [(line["name"], line["action"]) for line in site.log("watch")] == [
        (str(site.inbox / "alone.pin"), "refused")
    ]


def test_an_unforeseen_fault_in_one_study_holds_no_other_back(site, study):
    site.put(study[0], "liver/a.pin")
    site.put(study[1], "lung/b.pin")
    settings = site.inbox / "liver" / "percogrid.toml"
    settings.write_text("seed = 2")
    with patch("tomllib.loads", side_effect=ZeroDivisionError), pytest.raises(ZeroDivisionError):
        site.after()
    assert site.asked(1)["name"] == "lung"
    settings.unlink()
    assert site.after() == [(None, ["a"])]


@pytest.mark.skipif(sys.platform == "win32", reason="Wine makes no symbolic links")
def test_what_arrives_in_a_projects_folder_is_its_own_and_no_link_leads_out(site, study):
    Users(site.database, "own").add_token("ann", "viewer", "admin", ["acme"])
    site.put(study[0], "acme/a.pin")
    (site.inbox / "acme" / "link.pin").symlink_to(site.put(study[1], "other/b.pin"))
    assert site.after() == [(None, ["a"]), (None, ["b"])]
    assert [site.database.job(job, None)["project"] for job in (1, 2)] == ["acme", None]
    assert [(line["action"], line["project"]) for line in site.log("watch")] == [("refused", "acme")]


def test_a_study_goes_on_when_its_folder_becomes_a_projects(site, study):
    site.put(study[0], "acme/a.pin")
    assert site.after() == [(None, ["a"])]
    Users(site.database, "own").add_token("ann", "viewer", "admin", ["acme"])
    site.put(study[1], "acme/b.pin")
    assert site.after() == [(None, ["a", "b"])] and site.database.job(2, ("acme",))


def test_a_crash_while_a_search_is_submitted_leaves_neither_its_job_nor_its_mark(site, study):
    site.put(study[0], "a.pin")
    with site.database.transaction() as db:  # the last write of a submission fails
        db.execute("CREATE TRIGGER crash BEFORE INSERT ON runs BEGIN SELECT * FROM nowhere; END")
    with pytest.raises(StorageError):
        site.after()
    with site.database.transaction() as db:
        db.execute("DROP TRIGGER crash")
    site.restart()
    assert site.after() == [(None, ["a"])] and site.database.counts(None)[QUEUED] == 1


@pytest.fixture
def listener():
    """On loopback. It answers with its `status`, and keeps what it was sent."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["content-length"])))
            self.server.posts.append((status := self.server.status, self.path, body))
            self.send_response(status)
            self.send_header("location", "/elsewhere")
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts = []
        server.status = 200
        server.url = f"http://127.0.0.1:{server.server_port}/hush"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_notice_is_tried_ever_less_often_for_a_day_and_follows_no_redirect(site, study, listener, monkeypatch):
    request = JobRequest(inputs=[str(site.put(study[0], "a.pin"))], description="<!channel>").model_dump()
    site.queue.cancel(site.queue.submit(request, ADMIN), "admin")
    listener.status = 307
    clock = [0]
    monkeypatch.setattr(notifier, "time", MagicMock(time=lambda: clock[-1]))
    with httpx.Client(trust_env=False) as http:
        while due := site.database.select("SELECT due FROM notices"):
            clock.append(due[0]["due"])
            notifier.Notifier(site.database, httpx.URL(listener.url), "").send_due(http)
    assert clock[1:6] == [0, 1, 3, 7, 15] and clock[-1] == pytest.approx(24 * 3600, rel=0.01)
    assert {path for _, path, _ in listener.posts} == {"/hush"} and "<" not in listener.posts[0][2]["text"]
    assert [line["action"] for line in site.log("notice")] == ["will be tried again", "given up"]
    for address in ("", "example", "file:///tmp/x", "http://", "http://127.0.0.1:99999"):
        with pytest.raises(UsageError, match="--notify needs"):
            notifier.checked_address(address)


def test_a_notice_has_a_text_and_a_card_in_which_a_description_stays_plain(site, study):
    typed = "@channel *now* `x` [click](http://example.invalid) <!here>"
    job = site.queue.submit(
        JobRequest(inputs=[str(site.put(study[0], "a.pin"))], description=typed).model_dump(), ADMIN
    )
    body = notice(1, site.database.job(job, None), "https://lab.invalid/percogrid")
    outside, inside, end = body["text"].split("`")
    assert (outside, end) == ("Job 1 (", "): queued. https://lab.invalid/percogrid/jobs/1")
    assert not any(live in inside for live in ("@channel", "](", "<"))
    assert html.unescape(inside).replace("\u200b", "") == typed.replace("`", "'")
    [card] = body["attachments"]
    assert (body["type"], card["contentType"]) == ("message", "application/vnd.microsoft.card.adaptive")
    assert card["content"]["body"][0]["inlines"] == [{"type": "TextRun", "text": f"Job 1 ({typed}): queued."}]
    assert card["content"]["actions"][0]["url"] == body["url"]


@pytest.mark.slow
def test_a_notice_links_to_the_address_at_which_staff_reach_the_server(processes, study, listener, tmp_path):
    shutil.copytree(study[0].parent, tmp_path / "root" / "acme")
    server = processes.serve("--data-root", tmp_path / "root", "--notify", listener.url, "--root-path", "/pg")
    customer = server.http_with(server.client.add_token("ann", projects="acme"))
    links = []
    for http, host in (
        (server.http, None),
        (server.http, "lab.invalid"),
        (customer, "evil.invalid"),
        (server.http, None),
    ):
        proxied = {"x-forwarded-host": host, "x-forwarded-proto": "https"} if host else {}
        job = http.post("/api/jobs", json={"inputs": ["acme"]}, headers=proxied).json()["id"]
        server.client.cancel(job)
        wait_for(lambda job=job: len(listener.posts) == job)
        links.append(listener.posts[-1][2]["url"].removesuffix(f"/jobs/{job}"))
    assert links == [server.url, *["https://lab.invalid/pg"] * 3]


def test_a_watched_study_grows_and_is_told_of_across_a_kill(processes, study, listener, tmp_path):
    liver = tmp_path / "inbox" / "liver"
    liver.mkdir(parents=True)
    options = ["--watch", liver.parent, "--settle", "0.5s", "--notify", listener.url, "--workers", 1]
    listener.status = 503
    shutil.copy(study[0], liver)
    (liver / "percogrid.toml").write_text('preset = "classic"')
    server = processes.serve(*options)
    wait_for(lambda: len(listener.posts) >= 2)
    assert server.http.post("/api/jobs", json={"inputs": ["liver"], "notify": listener.url}).status_code == 422
    kill_family(server.process)
    server.process.wait()
    listener.status = 200
    shutil.copy(study[1], liver)
    server = processes.serve(*options)
    wait_for(lambda: server.actions("notice").count("sent") == 2)
    second, first = server.client.jobs()
    taken = [body for status, _, body in listener.posts if status == 200]
    assert sorted((body["id"], body["state"], body["trusted"]) for body in taken) == [
        (1, "done", True),
        (2, "done", True),
    ]
    assert (first["request"]["inputs"], second["added_to"]) == ([str(liver.resolve() / study[0].name)], 1)
    fresh = percogrid.run(liver, tmp_path / "out", settings=percogrid.Settings(preset="classic")).datasets["liver"]
    assert_same_tables(fresh, percogrid.open_result(second["output"]))
    assert "hush" not in server.http.get("/api/actions").text + server.process.log.read_text()


def test_the_log_is_trimmed_but_keeps_what_happened_to_existing_jobs(site, study):
    request = JobRequest(inputs=[str(site.put(study[0], "a.pin"))]).model_dump()
    site.queue.submit(request, ADMIN)
    for number in range(5):
        site.database.note("node", str(number), "joined")
    site.database.trim_log("", 2)
    assert [line["name"] for line in site.log("node")] == ["3", "4"] and len(site.log("job")) == 1
    site.database.trim_log("2999", 2)
    assert site.log("node") == site.log("job") == []


def test_an_upload_is_swept_only_if_no_job_has_it_or_is_about_to(site, study):
    with site.queue.uploads.new() as name:
        for folder in (name, "cut-off"):
            site.workspace.uploads(folder).mkdir(parents=True)
        upload = shutil.copy(study[0], site.workspace.uploads(name))
        site.queue.uploads.sweep()
        site.queue.submit(JobRequest(inputs=[upload]).model_dump() | {"uploads": name}, ADMIN)
    site.queue.uploads.sweep()
    assert [path.name for path in site.workspace.uploads("").iterdir()] == [name]


def test_a_backup_restores_the_server_and_old_results_expire(processes, study, tmp_path):
    """The steps are those of docs/upkeep.md."""
    server = processes.serve("--data-root", study[0].parent, "--workers", 1)
    backup = tmp_path / "backups" / "monday"
    token = server.client.add_token("ann", projects="acme")
    form = {"proteins": "on", "preset": "classic"}
    server.http_with(token).post("/submit", data=form, files={"files": ("up.pin", study[0].read_bytes())})
    table = (
        server.client.wait(1, timeout=200) and server.http.get("/api/jobs/1/datasets/up/tables/proteins/tsv").content
    )
    server.client.submit(study[1], add_to=1)
    assert "Copied 2 job(s)" in percogrid_command("backup", server.workspace, "-o", backup).stdout
    assert not list(backup.rglob(".percogrid"))
    assert "must be a new folder" in percogrid_command("backup", server.workspace, "-o", backup).stderr
    lost = server.client.wait(2, timeout=200)
    kill_family(server.process)
    server.process.wait()

    server.workspace.rename(tmp_path / "damaged")
    shutil.copytree(backup, server.workspace)
    server = processes.serve("--data-root", study[0].parent, "--workers", 1)
    assert server.http_with(token).get("/api/jobs/1/datasets/up/tables/proteins/tsv").content == table
    assert percogrid.Client(server.url, token).wait(2, timeout=200)["datasets"] == lost["datasets"]
    more = [server.client.submit(study[0], settings={"proteins": None})["id"] for _ in range(2)]
    assert (
        "there is no job 99" in server.command("delete", *more, 99, "--yes").stderr and len(server.client.jobs()) == 4
    )
    assert server.command("delete", *more, input="y\n").stdout.count("is deleted") == 2
    kill_family(server.process)
    server.process.wait()

    with closing(sqlite3.connect(server.workspace / "jobs.sqlite")) as database, database:
        database.execute("UPDATE jobs SET finished = '2001-01-01T00:00:00+00:00' WHERE id = 1")
    server.workspace.joinpath("uploads", "cut-off").mkdir()
    server = processes.serve("--keep-results-for", "30d")
    wait_for(lambda: "swept uploads" in server.actions("disk"))
    [left] = server.client.jobs()
    assert (
        left["id"] == 2 and left["expires"] > left["finished"] and "will be deleted" in server.http.get("/jobs/2").text
    )
    assert [path.name for path in server.workspace.glob("results/*")] == ["2"]
    assert [path.name for path in server.workspace.glob("uploads/*/*/*")] == ["up.pin"]  # which job 2 has too


@pytest.mark.parametrize("folder", ["intensities", "reporters"])
def test_a_study_is_submitted_again_when_its_intensities_change_and_they_are_no_searches(site, study, folder):
    def table(name, intensity):
        rows = [["run", "peptide", "charge", "intensity"], ["a", "PEPTIDEK", "2", intensity]]
        return write_rows(site.inbox / "liver" / folder / name, rows)

    site.put(study[0], "liver/a.pin")
    (site.inbox / "percogrid.toml").write_text('reference = "pool"')
    assert site.after() == [(None, ["a"])] and site.asked(1)["quantify"] is None
    if folder != "intensities":
        (site.inbox / "liver" / "percogrid.toml").write_text(f'quantify = "{folder}"\nreference = "pool"')
    path = table("a.pin.tsv", "5")
    assert site.after(SETTLE - 1) == []
    assert site.after(1) == [(1, ["a"])]
    assert (site.asked(2)["quantify"], site.asked(2)["reference"]) == (str(path.parent), "pool")
    table("a.pin.tsv", "5")
    site.restart()
    assert site.after() == []
    table("a.pin.tsv", "6")
    assert site.after() == [(2, ["a"])]
    write_rows(site.inbox / "liver" / "samples.tsv", [["run", "sample"], ["a", "Ann"]])
    assert site.after() == [(3, ["a"])]
    (site.inbox / "liver").rename(site.inbox / "kidney")
    assert site.after() == []
    assert {line["action"] for line in site.log("watch")} == {"renamed"}


def test_a_watched_study_takes_no_intensities_from_where_nobody_watches(site, study):
    site.put(study[0], "liver/a.pin")
    (site.inbox / "liver" / "percogrid.toml").write_text('quantify = "../elsewhere"')
    assert site.after() == [] and "in the study's folder" in site.log("watch")[0]["detail"]
