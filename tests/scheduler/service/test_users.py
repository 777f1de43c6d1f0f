"""Roles, tokens, sessions, and requests that are not what they should be."""

import json
import re
import time
from contextlib import closing
from dataclasses import asdict
from unittest.mock import MagicMock

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from starlette.exceptions import HTTPException

import percogrid
from percogrid import Settings, UsageError
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.requests import JobRequest
from percogrid.scheduler.service.users import ADMIN, Users
from percogrid.scheduler.service.web import throttle
from servers import TOKEN, Processes, app_routes, run_async

pytestmark = pytest.mark.slow

ROLES = ["stranger", "viewer", "submitter", "owner", "admin"]  # the owner is the submitter whose job it is
DATASET = "/jobs/{job}/datasets/{name}"
# For each route, the first of ROLES that may use it.
LEAST_ROLE = {
    **dict.fromkeys(["GET /health", "HEAD /health", "GET /login", "POST /login"], "stranger"),
    **dict.fromkeys(["GET /", "GET /log", "GET /jobs/{job}", "GET /static/{name}", "POST /logout"], "viewer"),
    **dict.fromkeys([f"GET {DATASET}", f"GET {DATASET}/{{level}}", f"GET /api{DATASET}"], "viewer"),
    **dict.fromkeys([f"GET /api{DATASET}/files/{{file}}", f"GET /api{DATASET}/tables/{{level}}"], "viewer"),
    **dict.fromkeys([f"GET /api{DATASET}/tables/{{level}}/{{format}}", "GET /openapi.json"], "viewer"),
    **dict.fromkeys([f"GET {DATASET}/{page}" for page in ("protein", "peptide", "match", "compare")], "viewer"),
    **dict.fromkeys([f"GET {DATASET}/{page}" for page in ("gene", "site")], "viewer"),
    **dict.fromkeys([f"GET {DATASET}/exports/{{export}}", f"GET /api{DATASET}/exports/{{export}}"], "viewer"),
    f"GET {DATASET}/exports/{{export}}/file": "viewer",
    "GET /jobs/{job}/overview": "viewer",
    "GET /api/jobs/{job}/overview": "viewer",
    **dict.fromkeys(["GET /api/jobs", "GET /api/jobs/{job}", "GET /api/actions", "GET /api/nodes"], "viewer"),
    **dict.fromkeys(["GET /api/disk", "GET /metrics", "GET /dask", "GET /dask/", "GET /dask/{path:path}"], "viewer"),
    **dict.fromkeys(["GET /submit", "POST /submit", "GET /api/files", "POST /api/jobs"], "submitter"),
    **dict.fromkeys(["GET /jobs/delete", "POST /jobs/delete", "DELETE /api/jobs"], "owner"),
    **dict.fromkeys(["POST /api/jobs/{job}/cancel", "POST /api/jobs/{job}/retry", "DELETE /api/jobs/{job}"], "owner"),
    **dict.fromkeys(["GET /jobs/{job}/delete", "POST /jobs/{job}/{action}"], "owner"),
    **dict.fromkeys(["GET /api/tokens", "POST /api/tokens", "DELETE /api/tokens/{name}"], "admin"),
}


@pytest.fixture(scope="module")
def server(study, tmp_path_factory):
    """Without workers, so that its jobs stay as they are."""
    with closing(Processes(tmp_path_factory.mktemp("users"))) as processes:
        served = processes.serve("--data-root", study[0].parent)
        roles = {"viewer": "viewer", "submitter": "submitter", "owner": "submitter", "admin": "admin"}
        served.tokens = {name: served.client.add_token(f"the-{name}", role) for name, role in roles.items()}
        yield served


def test_the_table_of_roles_has_every_route():
    routes = {f"{method} {route.path}" for route in app_routes() for method in getattr(route, "methods", ())}
    assert routes - {"HEAD /openapi.json"} == set(LEAST_ROLE)


@pytest.mark.parametrize("role", ROLES)
def test_each_role_against_each_route(server, role):
    owner = percogrid.Client(server.url, server.tokens["owner"])

    def status(client, route, action, **form):
        method, path = route.split()
        path += "?job={job}" * (route.endswith(" /jobs/delete") or route == "DELETE /api/jobs")
        job = owner.submit("sim0001.pin")["id"] if "{job}" in path else None
        names = {"job": job, "action": action, "level": "psms", "format": "tsv", "file": "model.json"}
        url = path.replace(":path", "").format(**names, export="mzid", name="live.js", path="status")
        return client.request(method, url, data={"token": TOKEN, **form} if method == "POST" else None).status_code

    for route, least in LEAST_ROLE.items():
        refusal = None if ROLES.index(role) >= ROLES.index(least) else 401 if role == "stranger" else 403
        for action in ("cancel", "retry", "delete") if "{action}" in route else [None]:
            if role == "stranger":
                found = [status(server.stranger, route, action)]
                server.stranger.cookies.clear()
            else:
                with closing(server.http_with(server.tokens[role])) as http:
                    found = [status(http, route, action)]
                if route.startswith("GET") or "/api/" not in route:
                    with server.session(server.tokens[role]) as (browser, key):
                        found.append(status(browser, route, action, form_key=key))
            assert all((code if code in (401, 403) else None) == refusal and code < 500 for code in found), (
                route,
                found,
            )


def test_the_log_says_who_did_what(server):
    owner = percogrid.Client(server.url, server.tokens["owner"])
    job = owner.submit("sim0001.pin", owner="the-submitter")["id"]
    with pytest.raises(UsageError, match="submitted by the-owner"):  # the label gives no rights
        percogrid.Client(server.url, server.tokens["submitter"]).cancel(job)
    owner.cancel(job)
    percogrid.Client(server.url, server.tokens["admin"]).retry(job)
    server.client.delete(job)
    log = [(line["action"], line["actor"]) for line in server.http.get(f"/api/actions?job={job}").json()[::-1]]
    assert log == [
        *(("submitted", "the-owner"), ("cancelled", "the-owner"), ("retried", "the-admin")),
        *(("cancelled", "admin"), ("deleted", "admin")),
    ]


def test_a_token_is_stored_as_a_hash_and_ends_with_its_sessions(server):
    token = server.command("token", "add", "guest", "--role", "viewer").stdout.strip()
    for name, cause in {"Guest": "already", "admin": "already", "a/b": "one word"}.items():
        with pytest.raises(UsageError, match=cause):
            server.client.add_token(name)
    with server.session(token) as (browser, _):
        stored = b"".join(path.read_bytes() for path in server.workspace.glob("jobs.sqlite*"))
        assert b"guest" in stored and not any(s.encode() in stored for s in (token, *browser.cookies.values()))
        assert browser.get("/api/jobs").status_code == 200
        assert server.command("token", "revoke", "guest").returncode == 0
        assert browser.get("/api/jobs").status_code == 401
    with pytest.raises(UsageError, match="revoked"):
        percogrid.Client(server.url, token).jobs()
    assert re.search(r"(?m)^guest +viewer +20\S+ +20\S+$", server.command("token", "list").stdout)
    assert server.actions("token")[-2:] == ["added", "revoked"]


def test_logging_out_ends_the_session_on_the_server(server):
    with server.session() as (browser, key), server.session() as (other, _):
        copied = {"cookie": f"percogrid_session={browser.cookies['percogrid_session']}"}
        assert server.stranger.get("/api/jobs", headers=copied).status_code == 200
        browser.post("/logout", data={"form_key": key})
        assert server.stranger.get("/api/jobs", headers=copied).status_code == 401
        assert other.get("/api/jobs").status_code == 200


def test_a_restart_keeps_what_was_granted_and_what_was_ended(tmp_path):
    with closing(JobDatabase(tmp_path / "jobs.sqlite")) as database:
        users = Users(database, "first")
        kept, revoked = (users.add_token(name, "viewer", "admin") for name in ("kept", "revoked"))
        cookies = [users.log_in(users.with_token(token), "") for token in ("first", kept, revoked, kept)]
        users.revoke_token("revoked", "admin")
        users.log_out(cookies[3], "")
        users.add_token("revoked", "admin", "admin")
        again = Users(database, "first")
        assert [again.in_session(cookie) for cookie in cookies] == [ADMIN, again.with_token(kept), None, None]
        assert again.with_token(kept).name == "kept" and again.with_token(revoked) is None
        assert not any(map(Users(database, "second").in_session, cookies))


def test_login_returns_to_the_page_that_was_asked_for_and_to_no_other_site(server, page):
    server.log_in(page, "/?search=a%26b", server.tokens["viewer"])
    page.wait_for_url(f"{server.url}/?search=a%26b")
    assert page.get_by_role("link", name="Submit").count() == 0
    for wanted in ("//elsewhere.invalid", "/\\elsewhere.invalid", "https://elsewhere.invalid", "/\t/elsewhere.invalid"):
        assert server.stranger.post("/login", data={"token": TOKEN, "next": wanted}).headers["location"] == "/"
    server.stranger.cookies.clear()


def test_failed_logins_are_slowed_and_logged(server):
    before = server.actions("login").count("refused")
    start = time.monotonic()
    for guess in ("a", "b", "c", "c"):
        assert server.stranger.post("/login", data={"token": guess}).status_code == 401
    assert server.stranger.get("/api/jobs", headers={"authorization": "Bearer d"}).status_code == 401
    assert time.monotonic() - start >= 0.5  # a busy machine only adds to it
    assert server.actions("login").count("refused") == before + 4


def test_guesses_at_once_wait_in_line_and_a_token_in_use_does_not(tmp_path, monkeypatch):
    waits = []

    async def sleep(seconds):
        waits.append(seconds)

    async def guess(gate):
        assert await gate.identify("right", "here") == ADMIN
        with pytest.raises(HTTPException, match="429"):
            for number in range(12):
                assert await gate.identify(str(number), "here") is None
        waited = len(waits)
        assert await gate.identify("right", "here") == await gate.identify("right", "there") == ADMIN
        assert len(waits) == waited

    monkeypatch.setattr(throttle.asyncio, "sleep", sleep)
    monkeypatch.setattr(throttle, "time", MagicMock(monotonic=lambda: 100))
    with closing(JobDatabase(tmp_path / "jobs.sqlite")) as database:
        run_async(guess(throttle.Throttle(Users(database, "right"), database)))
    assert waits == [0.5, 1.5, 3.5, 7.5, 15.5, 23.5]


ODD = [float("nan"), float("inf"), 10**400, -1, "", "\0", "\ud800", "x" * 5000, "~nobody-has-this/a", "[", "a{99999}"]
VALUES = st.recursive(
    st.sampled_from([*ODD, None, True, 0.5, "sim0001.pin"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["a", "\ud800"]), inner, max_size=2),
    max_leaves=3,
)
DEFAULTS = asdict(Settings())
PLACES = [(name,) for name in JobRequest.model_fields] + [("settings", name) for name in [*DEFAULTS, "saved_model"]]
PLACES += [("settings", part, name) for part in ("reading", "proteins") for name in DEFAULTS[part]]


@settings(max_examples=400)
@given(st.sampled_from(PLACES), VALUES)
@example(("priority",), float("nan"))
@example(("settings", "saved_model"), float("nan"))
@example(("settings", "direction"), [["a", 10**400]])
@example(("inputs",), ["x" * 5000])
@example(("model",), "x" * 5000)
@example(("description",), "\ud800")
def test_no_job_request_gives_a_500(server, place, value):
    for name in reversed(place):
        value = {name: value}
    body = json.dumps({"inputs": ["sim0001.pin"], **value})
    answer = server.http.post("/api/jobs", content=body, headers={"content-type": "application/json"})
    assert answer.status_code in (201, 400, 422), answer.text
    if answer.status_code == 201:
        job = answer.json()["id"]
        for page in ("/api/jobs?limit=1&search=sim", f"/jobs/{job}", f"/submit?like={job}"):
            assert server.http.get(page).status_code == 200


def test_no_other_body_gives_a_500(server):
    bodies = [b"", b"\xff\xfe", b"NaN", b"[" * 100_000, b'{"name": NaN}', b'{"\\ud800": "\\ud800"}', b"1" * 5000]
    bodies += [
        b'{"settings": {"saved_model": %s}}' % (b"[" * 300 + b"]" * 300),
        b"--x\r\nbroken\r\n\r\n--x--",
        b"--x\r\n",
    ]
    kinds = ["application/json", "multipart/form-data; boundary=x", "multipart/form-data", "text/plain"]
    kinds += ["application/x-www-form-urlencoded", "multipart/form-data; boundary=x; charset=nothing"]
    for path in ("/api/jobs", "/api/tokens", "/submit", "/login", "/logout", "/jobs/999999/retry"):
        for kind in kinds:
            for body in bodies:
                answer = server.http.post(path, content=body, headers={"content-type": kind})
                assert answer.status_code < 500, (path, kind, body[:40])
    fields = ["inputs", "manifest", "model", "name", "priority", "preset", "entrapment_ratio", "settings", "form_key"]
    for field in fields:
        for value in ("nan", "1e999", "\0", "x" * 5000, "[]", '{"seed": NaN}', "[" * 5000):
            answer = server.http.post("/submit", data={"inputs": "sim0001.pin", field: value})
            assert answer.status_code in (303, 400), (field, value[:40])
    for name in ("..", "\0", "x" * 5000):
        assert server.http.post("/submit", files={"files": (name, b"text")}).status_code == 400


def test_settings_past_a_limit_are_refused_in_the_api_and_the_form(server):
    values = [at / 2000 for at in range(1, 1001)]
    grid = json.dumps({"proteins": {"alpha": values, "beta": values, "gamma": values}})
    nested = [f'{{"seed": {"[" * depth}{"]" * depth}}}' for depth in (500, 5000)]
    for text in (grid, *nested):
        body = f'{{"inputs": ["sim0001.pin"], "settings": {text}}}'
        answers = [
            server.http.post("/api/jobs", content=body, headers={"content-type": "application/json"}),
            server.http.post("/submit", data={"inputs": "sim0001.pin", "proteins": "on", "settings": text}),
        ]
        for answer in answers:
            assert answer.status_code in (400, 422)
            assert text != grid or "the limit is 200" in answer.text
