"""The queue's page as it changes under the reader, and what comparisons and searches show first."""

import csv
import io
import re
from contextlib import closing

import pytest
from playwright.sync_api import expect

import percogrid
from percogrid import Settings
from servers import TOKEN, Processes
from support import read_rows, write_rows

pytestmark = pytest.mark.slow


@pytest.fixture
def idle(processes, study):
    """A server without workers, whose jobs wait."""
    return processes.serve("--data-root", study[0].parent)


def test_every_waiting_job_can_be_seen_and_a_number_finds_its_job_first(idle, study, page):
    for number in range(22):
        idle.client.submit(study[0], description=f"Plate 2{number}")
    idle.log_in(page)
    seen = page.locator("#queue tbody a").all_inner_texts()
    page.get_by_role("link", name="Next").click()
    page.wait_for_url(re.compile("offset"))
    seen += page.locator("#queue tbody a").all_inner_texts()
    assert [int(text.split()[0]) for text in seen] == list(range(1, 23))
    expect(page.get_by_role("link", name="Next")).to_have_count(0)
    page.get_by_label("Search the jobs").fill("2")
    page.get_by_role("button", name="Find").click()
    page.wait_for_url(re.compile("search"))
    assert page.locator("tbody a").first.inner_text() == "2 · Plate 21"


def test_a_refresh_keeps_ticks_focus_and_scrolling_and_says_when_the_server_is_lost(idle, study, page):
    jobs = [idle.client.submit(study[0])["id"] for _ in range(14)]
    for job in jobs[:8]:
        idle.client.cancel(job)
    page.set_viewport_size({"width": 390, "height": 500})
    idle.log_in(page)
    tick = page.get_by_label("Tick job 3")
    tick.check()
    page.add_style_tag(content="#ended table { width: 900px }")
    page.locator("#ended .table").evaluate("table => table.scrollLeft = 40")
    idle.client.cancel(jobs[8])
    expect(page.get_by_label("Tick job 9")).to_be_visible(timeout=20_000)
    expect(tick).to_be_checked()
    expect(tick).to_be_focused()
    expect(page.locator("input:checked")).to_have_count(1)
    assert page.locator("#ended .table").evaluate("table => table.scrollLeft") == 40
    assert page.evaluate("scrollY") > 0
    expect(page.locator("#lost")).to_be_hidden()
    idle.process.kill()
    expect(page.locator("#lost")).to_contain_text("does not answer", timeout=20_000)


def test_after_a_login_has_expired_the_reader_returns_to_the_page(idle, study, page):
    job = idle.client.submit(study[0])["id"]
    for address, act in ((f"/jobs/{job}", None), (f"/submit?like={job}", "Submit")):
        idle.log_in(page, address)
        page.wait_for_url(idle.url + address)
        page.context.clear_cookies()
        if act:
            page.get_by_role("button", name=act).click()
        page.get_by_label("Token").fill(TOKEN)
        page.get_by_role("button", name="Log in").click()
        page.wait_for_url(idle.url + address)
        page.context.clear_cookies()


@pytest.fixture(scope="module")
def server(tmp_path_factory, large):
    folder = tmp_path_factory.mktemp("live")
    (folder / "root").mkdir()
    with closing(Processes(folder)) as processes:
        served = processes.serve("--data-root", folder / "root", "--data-root", large[0][0].parent, "--workers", 1)
        served.root = folder / "root"
        yield served


def test_the_nodes_and_dask_say_which_job_a_worker_is_busy_with(server, large, page):
    server.log_in(page)
    job = server.client.submit(large[0], each=True)["id"]  # which outlasts several refreshes of the page
    expect(page.locator("#nodes").get_by_role("link", name=f"job {job}")).to_be_visible(timeout=60_000)
    server.until(job, lambda _: server.http.get("/api/nodes").json()[0]["jobs"] == [job])
    worker = re.search(r'href="\.\./(worker/[^"]+)"', server.http.get("/dask/info/main/workers.html").text)[1]
    server.until(job, lambda _: f"-job{job}" in server.http.get(f"/dask/info/{worker}").text)
    server.client.delete(job)


@pytest.fixture(scope="module")
def compared(server, tmp_path_factory):
    """One search three times: whole, with its cysteines' modification spelled out, and with few of its proteins."""
    [run] = percogrid.simulate(tmp_path_factory.mktemp("one"), percogrid.Simulation(runs=1, spectra=3000, proteins=500))
    header, *rows = ([*row[:3], *row[5:]] for row in read_rows(run))  # without masses, so residues can change
    at = header.index("Peptide")
    rows = [[*row[:at], row[at][:2] + row[at][2:-2].replace("S", "C") + row[at][-2:], *row[at + 1 :]] for row in rows]
    spelled = [[*row[:at], row[at].replace("C", "C[57.0215]"), *row[at + 1 :]] for row in rows]
    write_rows(server.root / "each" / "plain.pin", [header, *rows])
    write_rows(server.root / "each" / "spelled.pin", [header, *spelled])
    write_rows(server.root / "each" / "small.pin", [header, *rows[:1800]])
    accessions = sorted({name for row in rows for name in row[at + 1 :] if not name.lower().startswith("decoy")})
    genes = {name: f"ACT{number}" for number, name in enumerate(accessions)}
    (server.root / "db.fasta").write_text("".join(f">{name} Actin GN={gene}\nMKR\n" for name, gene in genes.items()))
    settings = Settings(preset="classic", strict=False)
    job = server.finished(server.root / "each", each=True, settings=settings, fasta=server.root / "db.fasta")
    return job["id"], {name: percogrid.open_result(f"{job['output']}/{name}") for name in ("plain", "spelled", "small")}


def cards(page, level):
    return [int(text.replace(",", "")) for text in page.locator(f"#{level} b").all_inner_texts()]


def test_a_short_list_is_compared_at_five_percent(server, compared, page):
    job, results = compared
    small = results["small"]
    assert len(small.proteins(0.01)) == 0 < len(small.peptides(0.01)), small.summary["counts"]
    server.log_in(page, f"/jobs/{job}/datasets/small/compare?other={job}/plain")
    expect(page.get_by_role("heading", name="Protein groups at q ≤ 0.05")).to_be_visible()
    expect(page.get_by_role("heading", name="Peptides at q ≤ 0.01")).to_be_visible()
    theirs = {name for names in results["plain"].proteins(0.05)["proteins"].to_pylist() for name in names}
    shared = sum(not theirs.isdisjoint(names) for names in small.proteins(0.05)["proteins"].to_pylist())
    assert cards(page, "proteins")[:2] == [len(small.proteins(0.05)) - shared, shared] and shared > 20


def test_a_fixed_modification_that_one_side_spells_out_makes_no_difference(server, compared, page):
    job, results = compared
    ours, theirs = (set(results[name].peptides(0.01)["sequence"].to_pylist()) for name in ("plain", "spelled"))
    assert sum("C[" in text for text in results["spelled"].peptides(0.01)["proforma"].to_pylist()) > 20
    server.log_in(page, f"/jobs/{job}/datasets/plain/compare?other={job}/spelled")
    expect(page.locator("#peptides")).to_be_visible()
    assert cards(page, "peptides") == [len(ours - theirs), len(ours & theirs), len(theirs - ours)]


def test_an_exact_gene_is_the_first_hit(server, compared):
    job, results = compared
    groups = results["plain"].proteins(0.05).to_pylist()
    genes = [group["gene"] for group in groups]
    gene = next(name for at, name in enumerate(genes) if any(other.startswith(name) for other in genes[:at]))
    for level in ("proteins", "peptides", "psms"):
        page = server.http.get(f"/api/jobs/{job}/datasets/plain/tables/{level}", params={"search": gene.lower()}).json()
        assert set(page["rows"][0]["proteins"]) & set(groups[genes.index(gene)]["proteins"])
        assert page["total"] > 1


def test_the_overview_can_be_downloaded(server, compared, page):
    job, results = compared
    server.log_in(page, f"/jobs/{job}/overview")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download this overview").click()
    rows = csv.DictReader(io.StringIO(download.value.path().read_text("utf-8")), delimiter="\t")
    counts = {row["dataset"]: int(row["psms_q01"]) for row in rows if not row["run"]}
    assert counts == {name: len(result.psms(0.01)) for name, result in results.items()}


def test_the_report_lists_its_proteins_without_javascript(browser, pooled):
    with closing(browser.new_context(java_script_enabled=False)) as context:
        page = context.new_page()
        page.goto(pooled.report.as_uri())
        names = page.locator("tbody:visible tr:has(td:nth-child(5))").locator("xpath=self::*[ancestor::noscript]/td[1]")
        shown = {text.split(",")[0] for text in names.all_inner_texts()}
        assert shown == {group[0] for group in pooled.proteins(0.01)["proteins"].to_pylist()}
        expect(page.locator("#protein-search")).to_be_hidden()
