"""The server under a prefix, behind a real nginx."""

import os
import re
import shutil
import socket
from contextlib import closing
from urllib.parse import parse_qs, urljoin, urlsplit

import httpx
import lxml.html
import pytest
from isoforms import QUICK, Isoforms
from playwright.sync_api import expect
from starlette.requests import HTTPConnection

import percogrid
from percogrid import UsageError
from percogrid.scheduler.service.web.prefix import is_same_origin, parse_prefix
from percogrid.scheduler.service.web.rendering import TEMPLATES
from servers import TOKEN, Processes, app_routes
from support import assert_same_tables, read_rows, wait_for, write_rows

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


@pytest.fixture(scope="module")
def server(study, tmp_path_factory):
    root = tmp_path_factory.mktemp("proxy") / "data"
    shutil.copytree(study[0].parent, root)
    header, *rows = read_rows(study[0])
    write_rows(root / "few_decoys.pin", [header, *(row for row in rows if row[1] == "1" or int(row[2]) % 4 == 0)])
    truth = Isoforms(1, genes=450)
    truth.write_fasta(root / "isoforms.fasta", with_decoys=True)
    truth.write_run(root / "sites.pin", spectra=3000)
    with closing(Processes(root.parent)) as processes:
        yield processes.serve("--data-root", root, "--workers", 1, "--root-path", f"{PREFIX}/")


def links_of(answer):
    """Every address in a page or a redirect, with whether a browser would GET it."""
    if answer.is_redirect:
        yield answer.headers["location"], True
    elif answer.headers["content-type"].startswith("text/html"):
        for element, _, link, _ in lxml.html.fromstring(answer.content).iterlinks():
            if not link.startswith("data:"):
                yield link, element.get("method") != "post"
        for link in re.findall(r'"(?:page|link)": ?"(.*?)"', answer.text):  # which the charts follow
            yield link, True


def kind_of(url):
    """What the addresses of pages have in common that differ only in their rows."""
    parts = urlsplit(url)
    return parts.path, *sorted(parse_qs(parts.query))


@pytest.mark.slow
def test_every_link_of_every_page_is_under_the_prefix(server):
    sound = server.finished("sim0001.pin", "sim0002.pin", name="sound")["id"]
    untrusted = server.finished("few_decoys.pin", "sim0003.pin", each=True)["id"]
    server.finished("sites.pin", fasta="isoforms.fasta", settings=QUICK)
    grown = server.client.submit("sim0003.pin", add_to=sound)["id"]
    server.client.cancel(grown)
    compared = f"/jobs/{sound}/datasets/sound/compare?other={untrusted}/few_decoys&strict=false"
    paths = ["", "/?search=sim", "/login", "/dask", "/dask/", f"/jobs/delete?job={sound}&job={grown}", compared]
    paths += ["/jobs/999", f"/jobs/{untrusted}/datasets/few_decoys/psms"]
    to_visit = [server.url + path for path in paths]
    statuses = {}
    with server.session() as (browser, _):
        while to_visit:
            url = to_visit.pop()
            if kind_of(url) in statuses:
                continue
            answer = browser.get(url, headers={"accept": "text/html"})
            statuses[kind_of(url)] = answer.status_code
            for link, is_for_get in links_of(answer):
                target = urljoin(url, link)
                assert target.startswith(f"{server.url}/") and target.count(PREFIX) == 1, (url, link)
                path = urlsplit(target).path.removeprefix(PREFIX)
                # Dask's pages are its own, and each export that is asked for would be written.
                is_skipped = path.startswith(("/dask/", "/api/")) or re.search(
                    "/exports/(?!protein_matrix|mztab$)", path
                )
                if is_for_get and not is_skipped:
                    to_visit.append(target)
    assert [kind for kind, status in statuses.items() if status == 404 or status >= 500] == [(f"{PREFIX}/jobs/999",)]
    visited = {path.removeprefix(PREFIX) for path, *_ in statuses}
    pages = [route for route in app_routes() if "GET" in getattr(route, "methods", ())]
    missed = {route.path for route in pages if not any(map(route.path_regex.match, visited))}
    assert {path for path in missed if not path.startswith("/api/")} == {"/health", "/metrics", "/openapi.json"}


def test_no_template_has_a_link_from_the_root_of_the_site():
    """This also covers the parts of pages that only a rare state shows."""
    templates = list(TEMPLATES.glob("*.html"))
    assert templates
    for template in templates:
        assert re.findall(r"""(?:href|src|action)=["']/.*|["']/(?:api|jobs)[/%].*""", template.read_text("utf-8")) == []


@pytest.mark.slow
@pytest.mark.parametrize("prefix", [PREFIX, ""], ids=["kept", "stripped"])
def test_the_guard_sees_the_same_path_whether_or_not_the_proxy_strips_the_prefix(server, prefix):
    url = server.url.removesuffix(PREFIX) + prefix
    viewer = server.http_with(server.client.add_token(f"viewer{len(prefix)}", "viewer"))
    statuses = [viewer.get(url + path).status_code for path in ("", "/api/jobs", "/api/tokens", "/submit")]
    assert statuses == [200, 200, 403, 403]
    assert [server.stranger.get(url + path).status_code for path in ("/health", "/api/jobs")] == [200, 401]
    assert server.http.get(f"{url}{PREFIX}{PREFIX}/api/tokens").status_code == 404
    sent_to_login = server.stranger.get(f"{url}/log", headers={"accept": "text/html"})
    assert sent_to_login.headers["location"] == f"{PREFIX}/login?next=%2Flog"
    assert server.http.get(f"{url}/openapi.json").json()["servers"] == [{"url": PREFIX}]


def test_a_browser_and_a_client_work_through_nginx_under_a_prefix(server, processes, study, pooled, page):
    url, stripping = behind_nginx(processes, server)
    refused = []
    frames = []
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
    expect(page).to_have_url(re.compile(rf"{re.escape(url)}/jobs/\d+"))
    job = int(page.url.rpartition("/")[2])
    expect(page.locator("#state")).to_have_text("done", timeout=200_000)
    assert_same_tables(pooled, percogrid.open_result(percogrid.Client(url, TOKEN).status(job)["output"]))

    dataset = f"{url}/jobs/{job}/datasets/pooled"
    protein = f"{dataset}/protein?accession={pooled.proteins(0.01)['proteins'][0][0]}"
    for address in (f"{url}/", f"{url}/jobs/{job}", f"{url}/jobs/{job}/overview", dataset, f"{dataset}/psms", protein):
        page.goto(address)
        links = page.evaluate("[...document.querySelectorAll('a[href], form')].map((tag) => tag.href || tag.action)")
        assert len(links) > 4 and [link for link in links if not link.startswith(f"{url}/")] == []
        for runs in page.evaluate("[...document.querySelectorAll('#run-data')].map((tag) => tag.textContent)"):
            assert {urljoin(address, link) for link in re.findall(r'"page": "(.*?)"', runs)} <= {dataset}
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

    log_in(f"{stripping}/jobs/{job}/delete")
    page.get_by_role("button", name="Delete for good").click()
    expect(page).to_have_url(f"{stripping}/")
    assert job not in [left["id"] for left in percogrid.Client(stripping, TOKEN).jobs()]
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
    assert is_same_origin(HTTPConnection(scope), origin) == is_own


def test_a_prefix_is_a_plain_path():
    assert [parse_prefix(given) for given in ("", "/", "a/b/", "/api/grid")] == ["", "", "/a/b", "/api/grid"]
    for given in ("https://lab.example/a", "/a b", '/a"', "/a/../b", "/jobs"):
        with pytest.raises(UsageError, match="--root-path"):
            parse_prefix(given)
