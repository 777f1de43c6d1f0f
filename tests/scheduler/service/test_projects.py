"""A token with projects finds nothing of another project, by any route or side door."""

import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from unittest.mock import MagicMock

import httpx
import pytest
from fastapi import APIRouter
from fastapi.openapi.utils import get_openapi
from websockets import InvalidStatus
from websockets.sync.client import connect

import percogrid
import percogrid.scheduler.service.users as users_module
from percogrid import UsageError
from percogrid.scheduler.planning.arguments import FILE_ARGUMENTS
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.requests import JobRequest
from percogrid.scheduler.service.users import User, Users, digest
from percogrid.scheduler.service.visible import VisibleJobs
from percogrid.scheduler.service.web import app
from percogrid.scheduler.service.web.project_routes import OPEN_TO_PROJECTS
from servers import Processes, app_routes, run_async
from support import ROOT, wait_for, write_rows

pytestmark = pytest.mark.slow

SECRET = "zebra"  # is in every name, path and protein of the other project
THEIRS = 987655
NEVER = 987650  # numbers of jobs that occur nowhere by chance
PLACEHOLDERS = {"name": "study", "level": "peptides", "format": "tsv", "file": "summary.json", "path": "status"}
PLACEHOLDERS |= {"export": "peptide_matrix", "action": "retry"}


@pytest.fixture(scope="module")
def server(study, tmp_path_factory):
    """The data root holds the folders of acme and of the other project, and the workspace."""
    root = tmp_path_factory.mktemp("projects").resolve()
    for name in ("acme", SECRET, "common"):
        (root / name).mkdir()
    shutil.copy(study[0], root / "acme" / "own.pin")
    (root / "common" / "all.fasta").write_text(">SIM000001\nPEPTIDEKPEPTIDER\n")
    (root / SECRET / f"{SECRET}.fasta").write_text(f">{SECRET}\nPEPTIDEK\n")
    (root / SECRET / f"{SECRET}1.pin").write_text(study[1].read_text().replace("SIM", SECRET))
    (root / "workspace" / "results" / str(THEIRS - 1)).mkdir(parents=True)  # whose number is not given again
    with closing(Processes(root)) as processes:
        served = processes.serve("--data-root", root, "--workers", 1)
        served.root = root
        served.token = served.client.add_token("ann", "admin", projects="acme")
        served.ann = percogrid.Client(served.url, served.token)
        served.as_ann = served.http_with(served.token)
        other = served.http_with(served.client.add_token(f"{SECRET}-lab", projects=[SECRET]))
        form = {"name": "study", "description": SECRET, "owner": SECRET, "key": "weekly", "proteins": "on"}
        upload = {"files": (f"{SECRET}2.pin", (root / SECRET / f"{SECRET}1.pin").read_bytes())}
        assert other.post("/submit", data=form, files=upload).headers["location"] == f"/jobs/{THEIRS}"
        served.client.submit(f"{SECRET}/{SECRET}1.pin", name="study")  # of no project
        served.client.delete(served.client.submit(SECRET, project=SECRET, description=SECRET)["id"])
        served.others = range(THEIRS, THEIRS + 3)
        served.own = served.ann.submit("acme/own.pin", name="study")["id"]
        assert [served.client.wait(job, timeout=200)["state"] for job in (THEIRS, THEIRS + 1, served.own)] == [
            "done"
        ] * 3
        yield served


def requests_naming(route, job, own):
    """Every way to name the job to a route: in its path, and in each of its parameters."""
    described = get_openapi(title="a", version="1", routes=[route])["paths"]
    parameters = [
        parameter
        for methods in described.values()
        for method in methods.values()
        for parameter in method.get("parameters", ())
    ]
    url = route.path.replace(":path", "")
    if "{job}" in url:
        yield url.format(job=job, **PLACEHOLDERS), {}
    for name in (parameter["name"] for parameter in parameters if parameter["in"] == "query"):
        for value in (job, f"{job}/study"):
            if name not in ("offset", "limit", "q"):
                yield url.format(job=own, **PLACEHOLDERS), {name: value}


def without_numbers(text):
    """Without the form's random key, the bytes as last measured, and a job's number where it is merely repeated."""
    return re.sub(r'(?s)name="key" value="\w+"|id="disk">.*?</p>|98765\d', "", text)


def test_no_route_tells_another_projects_job_from_one_that_never_was(server):
    def answer(http, method, url, query):
        given = http.request(method, url, params=query)
        assert SECRET not in given.text.lower() and given.status_code < 500, (method, url, query)
        return given.status_code, without_numbers(given.text)

    compared = 0
    with server.session(server.token) as (browser, _):
        browser.headers["accept"] = "text/html"
        for route in (route for route in app_routes() if hasattr(route, "dependant") and hasattr(route, "methods")):
            route.include_in_schema = True
            for method in route.methods:
                http = browser if method == "GET" and not route.path.startswith("/api") else server.as_ann
                asked = requests_naming(route, NEVER, server.own)
                expected = [answer(http, method, *request) for request in asked]
                for job in server.others:
                    asked = requests_naming(route, job, server.own)
                    assert [answer(http, method, *request) for request in asked] == expected, (method, route.path)
                    compared += len(expected)
    assert compared > 300
    assert [job["state"] for job in server.client.jobs() if job["id"] in server.others] == ["done", "done"]


def test_every_page_of_its_own_opens_and_names_no_other_project(server):
    for route in app_routes():
        if "GET" in getattr(route, "methods", ()):
            url = route.path.replace(":path", "").format(job=server.own, **PLACEHOLDERS)
            url = url.replace("/static/study", "/static/live.js")
            given = server.as_ann.get(url)
            to_admin = server.http.get(url)
            is_closed = url.startswith(("/dask", "/api/tokens"))
            assert given.status_code == (403 if is_closed else to_admin.status_code), url
            assert SECRET not in given.text.lower(), url
    for url in ("/", "/log", "/api/jobs", "/api/actions", f"/jobs/{server.own}/datasets/study/compare"):
        assert SECRET in server.http.get(url).text  # so the test above can fail
    for spelling in ("+{}", "{}.0", "0{}", "%20{}", "0_{}"):
        assert server.as_ann.get(f"/api/jobs/{spelling.format(THEIRS)}/datasets/study").status_code == 404
    with pytest.raises(InvalidStatus, match="403"):
        headers = {"authorization": f"Bearer {server.token}"}
        connect(f"{server.url.replace('http', 'ws')}/dask/status/ws", additional_headers=headers, proxy=None)


def test_a_route_that_is_added_later_is_closed_to_projects(monkeypatch):
    assert {f"{m} {route.path}" for route in app_routes() for m in getattr(route, "methods", ())} >= OPEN_TO_PROJECTS
    (later := APIRouter()).get("/api/jobs/summary")(lambda: SECRET)
    later.get("/jobs/{job}/datasets/{name}/neighbours")(lambda: SECRET)
    monkeypatch.setattr(app.api, "job_routes", lambda _: later)
    users = MagicMock(with_token=lambda token: User("ann", "admin", 1, ("acme",) if token == "acme" else None))
    served = httpx.ASGITransport(app.web_app(MagicMock(**{"pool.dashboard": ""}), users, 1))

    async def status(url, token):
        async with httpx.AsyncClient(transport=served, base_url="http://127.0.0.1", trust_env=False) as http:
            return (await http.get(url, headers={"authorization": f"Bearer {token}"})).status_code

    for url in ("/api/jobs/summary", "/jobs/1/datasets/study/neighbours"):
        assert [run_async(status(url, token)) for token in ("any", "acme")] == [200, 403]


def test_search_counts_and_the_log_are_of_its_own_jobs(server):
    own = server.client.jobs(search="acme")
    assert server.ann.jobs(search="zeb") == [] and len(server.client.jobs(search="zeb")) == 2
    assert [job["id"] for job in server.ann.jobs()] == [job["id"] for job in own]
    assert {line["job"] for line in server.as_ann.get("/api/actions").json()} == {job["id"] for job in own}
    wait_for(lambda: server.client.disk()["upload_bytes"] and server.ann.disk()["result_bytes"])
    metrics = dict(re.findall(r"(?m)^percogrid_(\S+) (\d+)$", server.as_ann.get("/metrics").text))
    assert sum(int(count) for name, count in metrics.items() if name.startswith("jobs")) == len(own)
    assert metrics['disk_bytes{use="upload"}'] == "0" and not {"tasks", 'disk_bytes{use="free"}'} & set(metrics)
    [node] = server.as_ann.get("/api/nodes").json()
    assert (node["state"], node["tasks"], node["memory"], node["address"]) == ("ready", None, None, "")
    assert "Disk: Results take" in server.command("status", token=server.token).stderr


def test_what_nodes_and_batch_jobs_say_is_not_passed_on():
    queue = MagicMock(**{"pool.nodes_out.return_value": [{"name": "n1", "problem": f"cannot see /data/{SECRET}"}]})
    visible = VisibleJobs(queue, User("ann", "viewer", 1, ("acme",)))
    assert SECRET not in str(visible.nodes_out()) and SECRET in str(VisibleJobs(queue, User("a", "viewer")).nodes_out())


def refusal(http, request):
    given = http.post("/api/jobs", json=request)
    assert given.status_code == 400, request
    return given.json()["detail"]


def test_it_names_inputs_only_in_its_folders_and_cannot_tell_what_exists_elsewhere(server):
    acme = server.root / "acme"
    theirs = server.root / SECRET
    (acme / "links").mkdir()
    (acme / "links" / "link.pin").symlink_to(theirs / f"{SECRET}1.pin")
    (acme / "door").symlink_to(theirs)
    [upload] = (server.workspace / "uploads").rglob("*.pin")
    names = [f"{SECRET}/{SECRET}1.pin", f"acme/../{SECRET}", "*/*.pin", ".", "acme/links/link.pin", "acme/door"]
    names += [
        "common/all.fasta",
        str(upload),
        *(f"workspace/results/{THEIRS}/study{end}" for end in ("", "/model.json")),
    ]
    for name in names:
        for request in [{"inputs": [name]}, *({"inputs": ["acme/own.pin"], role: name} for role in FILE_ARGUMENTS)]:
            assert "outside the folder of the project acme" in refusal(server.as_ann, request), request
    for name in ("acme/links", "acme/d*/*.pin", "acme/**/*.pin"):
        assert SECRET not in refusal(server.as_ann, {"inputs": [name]})

    def told(folder, column, name):
        row = {"dataset": "A", "target": "own.pin", column: name.format(folder)}
        write_rows(acme / "list.tsv", [row, row.values()])
        given = server.as_ann.post("/api/jobs", json={"manifest": "acme/list.tsv"})
        if given.status_code == 201:
            return server.ann.delete(given.json()["id"])
        return given.text.replace(folder, "")

    for column in ("target", "decoy", "spectra", "fasta"):
        assert "outside" in told(SECRET, column, "../{}")
        for name in ("../{}", "../{}/*", "../{}/../acme/o*.pin", "../{}/../acme/links"):
            assert told(SECRET, column, name) == told("absent", column, name), (column, name)

    def listed(folder):
        return server.as_ann.get("/api/files", params={"folder": folder})

    assert [entry["path"] for entry in listed("").json()["entries"]] == [str(acme)]
    assert listed("acme").json()["parent"] == "" and "door" not in listed("acme").text
    assert listed("acme/links").json()["entries"] == []
    assert {listed(name).status_code for name in (".", SECRET, "acme/door", "acme/..", "absent", "workspace")} == {400}
    assert listed(f"{SECRET}/../acme").text == listed("absent/../acme").text


def test_a_link_that_a_customer_plants_misleads_neither_the_facility_nor_an_export(server):
    folder = server.root / "acme" / "planted"
    folder.mkdir()
    (folder / "run.pin").symlink_to(server.root / SECRET / f"{SECRET}1.pin")
    assert "links out of the folder" in refusal(server.http, {"inputs": ["acme/planted"], "project": "acme"})
    shared = server.finished("acme/own.pin", fasta="common/all.fasta", project="acme")["id"]
    assert server.ann.status(shared)["state"] == "done"
    fasta = shutil.copy(server.root / "common" / "all.fasta", folder / "own.fasta")
    job = server.ann.wait(server.ann.submit("acme/own.pin", fasta=fasta)["id"], timeout=200)["id"]
    fasta.unlink()
    fasta.symlink_to(server.root / SECRET / f"{SECRET}.fasta")
    assert "lies outside" in server.as_ann.get(f"/api/jobs/{job}/datasets/own/exports/mzid").json()["detail"]


def test_a_customers_manifest_names_only_their_files_even_if_the_facility_submits_it(server):
    theirs = server.root / SECRET / f"{SECRET}1.pin"
    allowed = {"dataset": "A", "target": server.root / "acme" / "own.pin"}

    def manifest(folder, row):
        return str(write_rows(server.root / folder / "wishes.tsv", [row, map(str, row.values())]))

    for column in ("target", "decoy", "spectra", "fasta", "quantify"):
        request = {"manifest": manifest("acme", allowed | {column: theirs}), "project": "acme"}
        assert "outside the folder of the project" in refusal(server.http, request), column
    for folder, row in (("acme", allowed), ("common", allowed | {"fasta": "all.fasta"})):
        job = server.client.submit(manifest=manifest(folder, row), project="acme")
        assert job["project"] == "acme"
        server.client.delete(job["id"])


def test_a_body_cannot_name_another_projects_job(server):
    """Every field of a request is tried, also one that is added later."""
    no_texts_in_form = {"add_to", "each", "tsv", "skip_missing", "strict", "fail_on", "normalise"}

    def answers(job):
        found = []
        for field in JobRequest.model_fields.keys() - {"name", "owner", "description", "key"}:
            for value in (job, str(job), f"{job}/study", f"workspace/results/{job}/study"):
                request = {"inputs": ["acme/own.pin"], field: value}
                found += [server.as_ann.post("/api/jobs", json=request)]
                if field not in no_texts_in_form:
                    found += [server.as_ann.post("/submit", data=request, headers={"accept": "text/html"})]
        return [(given.status_code, without_numbers(given.text)) for given in found]

    expected = answers(NEVER)
    assert {status for status, _ in expected} == {400, 404, 422}
    for job in server.others:
        assert answers(job) == expected


def test_adding_to_the_facilitys_job_opens_none_of_the_facilitys_files(server, study):
    common = server.root / "common"
    own = "acme/own.pin"
    search = shutil.copy(study[2], common / "given.pin")
    fasta = shutil.copy(common / "all.fasta", common / "b.fasta")
    job = server.client.submit(search, fasta=fasta, project="acme")["id"]
    grown = server.ann.wait(server.ann.submit(own, add_to=job)["id"], timeout=200)
    assert [(run["run"], run["state"]) for run in grown["runs"]] == [("given", "done"), ("own", "done")]
    for named in ({"inputs": ["common"]}, {"inputs": [own], "fasta": "common/all.fasta"}):
        assert "outside" in refusal(server.as_ann, {"add_to": job, **named})
    assert "projects: acme" in refusal(server.as_ann, {"add_to": job, "project": SECRET})
    shutil.copy(server.root / SECRET / f"{SECRET}.fasta", fasta)  # the facility uses the names again
    assert "b.fasta: lies outside" in refusal(server.as_ann, {"add_to": job})
    shutil.copy(server.root / SECRET / f"{SECRET}1.pin", search)
    shutil.copy(common / "all.fasta", server.root / "acme")
    assert "given.pin: lies outside" in refusal(server.as_ann, {"add_to": job, "fasta": "acme/all.fasta"})


def test_an_earlier_input_that_became_a_link_is_not_opened_even_to_say_what_is_wrong_with_it(server, study):
    folder = server.root / "acme" / "swapped"
    folder.mkdir()
    note = server.root / SECRET / "note.txt"
    note.write_text(f"{SECRET} is no search\n" * 3)
    run = shutil.copy(study[0], folder / "a.pin")
    fasta = shutil.copy(server.root / "common" / "all.fasta", folder)
    manifest = write_rows(folder / "list.tsv", [["dataset", "target", "fasta"], ["A", "a.pin", "all.fasta"]])
    server.ann.cancel(job := server.ann.submit(manifest=manifest)["id"])
    for path in map(Path, (fasta, run)):
        told = set()
        for target in (note, note.with_name("absent")):
            path.unlink()
            path.symlink_to(target)
            told.add(refusal(server.as_ann, {"add_to": job, "inputs": ["acme/own.pin"]}))
        [text] = told
        assert f"{path}: lies outside" in text and SECRET not in text


def test_a_job_goes_to_a_project_of_its_token(server):
    for project in (SECRET, "absent"):
        assert refusal(server.as_ann, {"inputs": ["acme/own.pin"], "project": project}).endswith("projects: acme")
    token = server.command("token", "add", "both", "--project", "acme", "--project", "common").stdout.strip()
    assert "projects: acme, common" in server.command("submit", "acme/own.pin", token=token).stderr
    done = server.command("submit", "acme/own.pin", "--fasta", "common/all.fasta", "--project", "common", token=token)
    assert server.as_ann.get(f"/api/jobs/{done.stdout.split()[-1]}").status_code == 404
    assert re.search(r"(?m)^both +submitter .* acme, common$", server.command("token", "list").stdout)
    assert server.command("token", "list", token=token).stdout == ""
    again = server.as_ann.post("/api/jobs", json={"inputs": ["acme/own.pin"], "key": "weekly"}).json()
    assert (again["project"], again["key"]) == ("acme", "weekly")  # though the other project has used that key
    for name, cause in {
        "Acme": "letter case",
        "..": "one word",
        "a/b": "one word",
        "": "one word",
        "a.": "dot",
    }.items():
        with pytest.raises(UsageError, match=cause):
            server.client.add_token("other", projects=[name])
    inside = server.http_with(server.client.add_token("inside", projects="workspace"))
    assert "outside" in refusal(inside, {"inputs": ["workspace/token"]})
    assert inside.get("/api/files", params={"folder": "workspace"}).status_code == 400


def test_no_token_makes_one_that_has_more_or_lasts_longer(server):
    for attempt in (lambda: server.ann.add_token("wider", "admin"), lambda: server.ann.revoke_token(f"{SECRET}-lab")):
        with pytest.raises(UsageError, match="not open to a token with projects"):
            attempt()
    brief = percogrid.Client(server.url, server.client.add_token("brief", "admin", all_projects=True, expires="1h"))
    brief.add_token("heir", "admin", all_projects=True)
    brief.add_token("late", all_projects=True, expires="2999-01-01")
    ends = {token["name"]: token["expires"] for token in server.client.tokens()}
    assert ends["heir"] == ends["late"] == ends["brief"] is not None
    for when, cause in {"2001-01-01": "expired already", "30": "neither", "9" * 30 + "w": "neither"}.items():
        with pytest.raises(UsageError, match=cause):
            server.client.add_token("never", all_projects=True, expires=when)


def test_an_expired_token_ends_with_its_sessions_also_after_a_restart(tmp_path, monkeypatch):
    with closing(JobDatabase(tmp_path / "jobs.sqlite")) as database:
        users = Users(database, "own")
        token = users.add_token("ann", "viewer", "admin", ["acme"], "2999-01-01T00:00:00+00:00")
        cookie = users.log_in(users.with_token(token), "")
        assert Users(database, "own").in_session(cookie).projects == ("acme",)
        monkeypatch.setattr(users_module, "now", lambda: "2999-01-01T00:00:00+00:00")
        for knowing in (users, Users(database, "own")):
            assert knowing.with_token(token) is knowing.in_session(cookie) is None
        assert users.with_token(users.add_token("ann", "viewer", "admin", all_projects=True)) and not users.in_session(
            cookie
        )


@pytest.mark.parametrize("release", ["format-1", "release-2"])
def test_a_released_workspace_opens_with_its_tokens_and_shows_a_project_nothing(processes, tmp_path, release):
    workspace = shutil.copytree(ROOT / "tests" / "fixtures" / release / "workspace", tmp_path / "workspace")
    (workspace / "token").write_text("the token of old\n")
    tokens = ["the token of old"]
    with closing(sqlite3.connect(workspace / "jobs.sqlite")) as database, database:
        before = database.execute("SELECT id, state, description FROM jobs ORDER BY id DESC").fetchall()
        if release == "release-2":  # the fixture has only the hash of this token
            database.execute("UPDATE tokens SET hash = ? WHERE name = 'core-lab'", [digest("of the core lab")])
            tokens.append("of the core lab")
    server = processes.serve(token="")
    for token in tokens:
        jobs = percogrid.Client(server.url, token).jobs()
        assert [(job["id"], job["state"], job["description"]) for job in jobs] == before
        assert server.http_with(token).get("/dask/status").status_code == 200
    new = percogrid.Client(server.url, tokens[0]).add_token("ann", projects="acme")
    assert percogrid.Client(server.url, new).jobs() == server.http_with(new).get("/api/actions").json() == []
