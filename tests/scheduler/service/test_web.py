"""One running server: its API, its pages in a browser, and each security rule."""

import csv
import io
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import psutil
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect

import percogrid
from percogrid import UsageError
from servers import TOKEN, Processes
from support import assert_same_tables, data, percogrid_command, read_rows, write_rows

pytestmark = pytest.mark.slow

HOSTILE = "<img src=x onerror=window.ran=1>'); DROP TABLE jobs;--"


@pytest.fixture(scope="module")
def server(study, tmp_path_factory):
    """Its data root holds the workspace too, and beside the root lies a run that it must not read."""
    folder = tmp_path_factory.mktemp("site") / "root"
    shutil.copytree(study[0].parent, folder / "runs")
    shutil.copy(study[0], folder.parent / "secret.pin")
    processes = Processes(folder)
    served = processes.serve("--data-root", folder, "--workers", 2, "--upload-limit", "6MB")
    served.root = folder
    served.job = served.finished("runs/*.pin", owner="core", description="First")
    served.tables = f"/api/jobs/{served.job['id']}/datasets/pooled/tables"
    yield served
    processes.close()


@pytest.fixture
def session(server):
    with server.session() as opened:
        yield opened


def test_a_job_gives_the_result_of_run_and_every_action_is_logged(server, pooled):
    assert (server.job["state"], server.job["owner"], server.job["attempts"]) == ("done", "core", 1)
    assert_same_tables(pooled, percogrid.open_result(server.job["output"]))
    assert server.actions("job")[:3] == ["submitted", "started", "done"]
    assert server.actions("run")[:4] == ["done"] * 4
    assert server.actions("node") == ["joined"] * 2
    assert 'percogrid_jobs{state="done"}' in server.http.get("/metrics").text
    assert {"/api/jobs", "/api/jobs/{job}/cancel"} <= set(server.http.get("/openapi.json").json()["paths"])


def test_the_commands_submit_report_and_retry(server, study):
    options = ["--server", server.url, "--token", TOKEN]
    path = server.root / "late.pin"
    path.write_bytes(study[0].read_bytes()[:-70])
    failed = percogrid_command("submit", path, "--wait", "--no-proteins", *options)
    assert failed.returncode == 1 and "late.pin, line 3001" in failed.stderr
    number = re.search(r"job (\d+)", failed.stdout)[1]
    assert percogrid_command("cancel", number, *options).returncode == 2
    shutil.copy(study[0], path)
    assert percogrid_command("retry", number, "--wait", *options).returncode == 0
    assert re.search(rf"(?m)^ +{number} +done", percogrid_command("status", *options).stdout)
    assert percogrid_command("status", "--server", server.url, "--token", "wrong").returncode == 2


def test_a_request_sent_twice_is_one_job_and_a_bad_one_is_none(server):
    request = {"inputs": ["runs/sim0001.pin"], "key": "once", "settings": {"proteins": None}}
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: server.http.post("/api/jobs", json=request).json()["id"], range(4)))) == 1
    before = len(server.client.jobs())
    for change, status in [
        ({"settings": {"sead": 1}}, 400),
        ({"settings": {"seed": "x"}}, 400),
        ({"output": "x"}, 422),
    ]:
        assert server.http.post("/api/jobs", json={**request, "key": None, **change}).status_code == status
    assert len(server.client.jobs()) == before


def test_pages_and_downloads_hold_the_rows_of_the_table(server, pooled):
    expected = pooled.peptides(0.05).to_pylist()
    page = server.http.get(f"{server.tables}/peptides", params={"q": 0.05, "offset": 30, "limit": 20}).json()
    assert (page["rows"], page["total"], page["more"]) == (expected[30:50], len(expected), True)
    content = server.http.get(f"{server.tables}/peptides/parquet", params={"q": 0.05}).content
    assert pq.read_table(io.BytesIO(content)).to_pylist() == expected


def test_a_scientist_submits_real_files_and_finds_a_protein(server, page, tmp_path):
    server.log_in(page)
    page.get_by_role("link", name="Submit", exact=True).click()
    page.get_by_label("Upload files").set_input_files([data(f"bsa/BSA{n}.pin") for n in (1, 2, 3)])
    page.get_by_label("Description").fill("Albumin")
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#state")).to_have_text("done", timeout=120_000)  # with no reload
    page.get_by_role("link", name="pooled", exact=True).click()
    expect(page.locator("figcaption").last).to_have_text("Every estimate of the protein FDR")
    expect(page.locator("[data-figure]").last).to_have_class(re.compile("drawn"), timeout=60_000)
    page.get_by_role("link", name="Protein groups", exact=True).click()
    page.get_by_label("Search").fill("albu_bovin")
    page.get_by_label("q-value up to").fill("1")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#rows tbody tr").first).to_contain_text("ALBU_BOVIN")
    expect(page.locator("#rows thead")).to_contain_text("Peptides at q ≤ 0.05")  # since none is accepted at 1%
    with page.expect_download() as download:
        page.get_by_role("link", name="TSV").click()
    _, *rows = read_rows(download.value.path())
    assert rows and all("ALBU_BOVIN" in row[0] for row in rows)
    page.set_viewport_size({"width": 380, "height": 800})
    for path in (page.url, server.url, f"{server.url}/submit"):
        page.goto(path)
        assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_everything_listens_on_loopback(server):
    family = [top := psutil.Process(server.process.pid), *top.children(recursive=True)]
    sockets = [c.laddr for process in family for c in process.net_connections() if c.status == psutil.CONN_LISTEN]
    assert len(sockets) >= 5 and {address.ip for address in sockets} == {"127.0.0.1"}


def test_every_route_but_two_needs_the_token(server):
    routes = [
        (m, re.sub(r"{\w+}", "1", p)) for p, ms in server.http.get("/openapi.json").json()["paths"].items() for m in ms
    ]
    routes += [("get", p) for p in ("/", "/log", "/submit", "/jobs/1", "/static/live.js", "/openapi.json", "/nothing")]
    routes += [("post", p) for p in ("/submit", "/jobs/1/retry", "/logout")]
    for headers in ({}, {"authorization": "Bearer wrong"}, {"cookie": "percogrid_session=9999999999-a.b"}):
        statuses = {route: server.stranger.request(*route, headers=headers).status_code for route in routes}
        assert {route for route, status in statuses.items() if status != 401} == {("get", "/health")}
    assert server.stranger.get("/login").status_code == 200
    assert "set-cookie" not in server.stranger.post("/login", data={"token": "wrong"}).headers


def test_forms_resist_other_sites(server, session):
    (browser, key) = session
    form = {"inputs": "runs/sim0001.pin"}
    assert browser.post("/submit", data=form).status_code == 403
    assert browser.post("/jobs/1/retry", data={"form_key": "guess"}).status_code == 403
    assert browser.post("/submit", data={**form, "form_key": key}, headers={"origin": "null"}).status_code == 403
    assert browser.post("/api/jobs", json={"inputs": ["runs"]}).status_code == 401
    assert browser.post("/submit", data={**form, "form_key": key}).status_code == 303
    cookie = server.stranger.post("/login", data={"token": TOKEN}).headers["set-cookie"].lower()
    server.stranger.cookies.clear()
    assert "httponly" in cookie and "samesite=lax" in cookie


def test_inputs_must_lie_under_the_data_root(server):
    secret = server.root.parent / "secret.pin"
    good = "runs/sim0001.pin"
    (server.root / "linked").mkdir()
    (server.root / "linked" / "link.pin").symlink_to(secret)
    (server.root / "door").symlink_to(secret.parent)
    (server.root / "loop").symlink_to("loop")
    names = [
        "**/../secret.p*",
        "**/../absent*",
        secret,
        "../secret.pin",
        "../absent.pin",
        "../*.pin",
        "linked/link.pin",
        "linked",
        "l*/*.pin",
        "do*/s*.pin",
    ]
    attempts = [{"inputs": name} for name in (*names, "workspace/jobs.sqlite")]
    attempts += [
        {"inputs": good, role: secret} for role in ("decoy", "spectra", "fasta", "present", "model", "manifest")
    ]
    attempts.append({"inputs": good, "fasta": "loop/../door/secret.pin"})
    for column in ("target", "decoy", "spectra", "fasta"):
        row = {"dataset": "A", "target": good, column: "door/secret.pin"}
        attempts.append({"manifest": write_rows(server.root / f"{column}.tsv", [row, row.values()])})
    for attempt in attempts:
        request = {role: [str(name)] if role == "inputs" else str(name) for role, name in attempt.items()}
        assert "outside the server's data root" in server.http.post("/api/jobs", json=request).json()["detail"], attempt


def test_results_stay_in_the_workspace(server):
    with pytest.raises(UsageError, match="cannot name a folder"):
        server.client.submit("runs", name="../../escape")
    assert server.http.get(f"/api/jobs/{server.job['id']}/datasets/%2e%2e").status_code == 404


def test_uploads_are_limited_and_their_names_cannot_escape(server, session, study):
    browser, key = session
    before = set((server.workspace / "uploads").glob("*"))
    assert (
        browser.post("/submit", data={"form_key": key}, files={"files": ("big.pin", b"x" * 6_100_000)}).status_code
        == 413
    )
    unannounced = (b"form_key=" + b"x" * 900_000 + b"&" for _ in range(7))
    headers = {"content-type": "application/x-www-form-urlencoded"}
    assert browser.post("/submit", content=unannounced, headers=headers).status_code == 413
    assert set((server.workspace / "uploads").glob("*")) == before
    for _ in range(7):  # of refused forms, only the last five are kept
        assert browser.post("/submit", data={"form_key": key}, files={"files": ("bad.pin", b"text")}).status_code == 400
    assert len(list(server.workspace.glob("uploads/*/*/bad.pin"))) == 5
    upload = {"files": ("../../../up.pin", study[0].read_bytes())}
    assert browser.post("/submit", data={"form_key": key}, files=upload).status_code == 303
    [saved] = server.root.parent.rglob("up.pin")
    assert saved.is_relative_to(server.workspace / "uploads")


def test_names_stay_text_in_pages_sql_headers_and_downloads(server, page, rows):
    for row in rows[1::2]:
        row[-2 if len(row) == len(rows[0]) else len(rows[0]) - 2] = "-" + row[len(rows[0]) - 2][1:]
        row[len(rows[0]) - 1] = "=cmd" + HOSTILE.partition(";")[0].replace(" ", "/") + row[len(rows[0]) - 1]
    write_rows(server.root / "odd.pin", rows)
    job = server.finished("odd.pin", name="é'; a=b", owner=HOSTILE, description=HOSTILE)
    assert [found["id"] for found in server.client.jobs(owner=HOSTILE)] == [job["id"]]
    place = f"jobs/{job['id']}/datasets/é'; a=b"
    download = server.http.get(f"/api/{place}/tables/peptides/tsv")
    assert download.headers["content-disposition"] == "attachment; filename*=UTF-8''%C3%A9%27%3B%20a%3Db.peptides.tsv"
    table = list(csv.DictReader(io.StringIO(download.text), delimiter="\t"))
    assert all(row["peptide"].startswith("-.") and row["proteins"][0] not in "=+-@" for row in table)
    assert float(table[-1]["score"]) < 0
    server.log_in(page)
    for path in ("", f"jobs/{job['id']}", "log", f"{place}/proteins?search=<img&q=1"):
        page.goto(f"{server.url}/{path}")
        expect(page.locator("main")).to_contain_text(re.compile("<img.src=x"))
        assert page.locator("img").count() == 0
