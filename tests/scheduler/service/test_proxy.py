"""The server under a prefix, behind a real nginx."""

import os
import re
import shutil
import socket
from urllib.parse import urljoin, urlsplit

import httpx
import pytest
from playwright.sync_api import expect
from starlette.requests import HTTPConnection

import percogrid
from percogrid import UsageError
from percogrid.scheduler.service.web.prefix import is_own_origin, parse_prefix
from servers import TOKEN
from support import assert_same_tables, wait_for

PREFIX = "/tools/percogrid"
# $host lacks the port. The second server takes the prefix off, as proxy_pass does when its address ends in a slash.
NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    root nothing;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path cgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    client_max_body_size 0;
    proxy_http_version 1.1;
    proxy_set_header Host $host;
    proxy_set_header Upgrade $http_upgrade;
    proxy_set_header Connection $http_connection;
    server {{ listen 127.0.0.1:{0}; location {prefix}/ {{ proxy_pass http://{server}; }} }}
    server {{ listen 127.0.0.1:{1}; location {prefix}/ {{ proxy_pass http://{server}/; }} }}
}}
"""


def answers(url):
    try:
        return httpx.head(url, trust_env=False).status_code == 200
    except httpx.TransportError:
        return False


def behind_nginx(processes, server):
    """Two addresses of the server."""
    if not (nginx := shutil.which("nginx") or shutil.which("/usr/sbin/nginx")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this needs nginx")
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        ports = first.getsockname()[1], second.getsockname()[1]
    settings = processes.folder / "nginx.conf"
    settings.write_text(NGINX.format(*ports, prefix=PREFIX, server=urlsplit(server.url).netloc))
    processes.launch([nginx, "-p", processes.folder, "-e", "stderr", "-c", settings])
    urls = [f"http://127.0.0.1:{port}{PREFIX}" for port in ports]
    wait_for(lambda: all(answers(f"{url}/health") for url in urls))
    return urls


def test_a_browser_and_a_client_work_through_nginx_under_a_prefix(processes, study, pooled, page):
    server = processes.serve("--data-root", study[0].parent, "--workers", 1, "--root-path", f"{PREFIX}/")
    url, stripping = behind_nginx(processes, server)
    refused, frames = [], []
    page.on("response", lambda answer: answer.status >= 400 and refused.append((answer.url, answer.status)))
    page.on("websocket", lambda opened: opened.on("framereceived", lambda _: frames.append(opened.url)))

    def log_in(address):
        page.goto(address)
        page.get_by_label("Token").fill(TOKEN)
        page.get_by_role("button", name="Log in").click()
        expect(page).to_have_url(address)

    log_in(f"{url}/submit")
    assert [cookie["path"] for cookie in page.context.cookies()] == [PREFIX]
    with page.expect_response(re.compile(f"{PREFIX}/api/files")):
        page.locator("[data-pick=inputs]").click()
    page.keyboard.press("Escape")
    page.locator("[name=files]").set_input_files(study)
    page.locator("form[enctype]").evaluate("form => form.requestSubmit()")
    expect(page).to_have_url(f"{url}/jobs/1")
    expect(page.locator("#state")).to_have_text("done", timeout=200_000)
    assert_same_tables(pooled, percogrid.open_result(percogrid.Client(url, TOKEN).status(1)["output"]))

    dataset = f"{url}/jobs/1/datasets/pooled"
    protein = f"{dataset}/protein?accession={pooled.proteins(0.01)['proteins'][0][0]}"
    for address in (f"{url}/", f"{url}/jobs/1", f"{url}/jobs/1/overview", dataset, f"{dataset}/psms", protein):
        page.goto(address)
        links = page.evaluate("[...document.querySelectorAll('a[href], form')].map((own) => own.href || own.action)")
        assert len(links) > 4 and [link for link in links if not link.startswith(f"{url}/")] == []
        for runs in page.evaluate("[...document.querySelectorAll('#run-data')].map((own) => own.textContent)"):
            assert {urljoin(address, own) for own in re.findall(r'"page": "(.*?)"', runs)} <= {dataset}
    page.goto(dataset)
    with page.expect_download() as download:
        page.get_by_role("link", name="summary.json").click()
    assert download.value.path().read_bytes().startswith(b"{")

    page.get_by_role("link", name="Tasks").click()
    expect(page).to_have_url(f"{url}/dask/status")
    page.wait_for_function("window.Bokeh && Bokeh.documents.length && Bokeh.documents[0].roots().length")
    assert set(frames) == {f"ws{url.removeprefix('http')}/dask/status/ws"}
    page.goto(f"{url}/log")
    page.get_by_role("button", name="Log out").click()
    expect(page).to_have_url(f"{url}/login")
    assert page.context.cookies() == []

    log_in(f"{stripping}/jobs/1/delete")
    page.get_by_role("button", name="Delete for good").click()
    expect(page).to_have_url(f"{stripping}/")
    assert percogrid.Client(stripping, TOKEN).jobs() == []
    assert [answer for answer in refused if "favicon" not in answer[0]] == []
    assert server.stranger.get("/api/jobs").status_code == 401
    assert server.stranger.post("/login", headers={"origin": "http://elsewhere.example"}).status_code == 403


@pytest.mark.parametrize(
    ("origin", "headers", "is_own"),
    [
        ("https://lab.example:8443", {"host": "lab.example"}, True),
        ("https://lab.example", {"host": "lab.example:443"}, True),
        ("http://[::1]:8765", {"host": "[::1]:8765"}, True),
        ("https://lab.example", {"host": "127.0.0.1:8765", "x-forwarded-host": "lab.example"}, True),
        ("https://lab.example:9000", {"host": "lab.example", "sec-fetch-site": "same-site"}, False),
        ("https://lab.example:9000", {"host": "lab.example:8443"}, False),
        ("https://lab.example.other.example", {"host": "lab.example"}, False),
        ("https://lab.example:port", {"host": "lab.example"}, False),
        ("null", {}, False),
    ],
)
def test_which_origins_are_the_servers_own(origin, headers, is_own):
    scope = {"type": "http", "headers": [(name.encode(), value.encode()) for name, value in headers.items()]}
    assert is_own_origin(HTTPConnection(scope), origin) == is_own


def test_a_prefix_is_a_plain_path():
    assert [parse_prefix(given) for given in ("", "/", "a/b/", "/api/grid")] == ["", "", "/a/b", "/api/grid"]
    for given in ("https://lab.example/a", "/a b", '/a"', "/a/../b", "/jobs"):
        with pytest.raises(UsageError, match="--root-path"):
            parse_prefix(given)
