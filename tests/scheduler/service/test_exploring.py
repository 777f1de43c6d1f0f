"""A scientist's ways through the results on a real server, in a real browser."""

import csv
import gzip
import io
import json
import re
import shutil
from contextlib import closing
from itertools import combinations

import pytest
from playwright.sync_api import expect
from pyteomics import mass, mgf

import percogrid
from servers import Processes
from support import data, read_rows, write_rows

pytestmark = pytest.mark.slow

DESCRIPTION = "=cmd </script><img src=x onerror=window.ran=1>"


@pytest.fixture(scope="module")
def server(study, tmp_path_factory):
    """Job 1 pools four runs, of which the third is badly calibrated. Job 2 takes three one by one."""
    root = tmp_path_factory.mktemp("lab") / "data"
    for path in study:
        header, *rows = read_rows(path)
        for row in rows if path == study[2] else ():
            row[3] = str(float(row[3]) * (1 + 15e-6))
        write_rows(root / "runs" / path.name.replace("3", "3 & é"), [header, *rows])
    with closing(Processes(root.parent)) as processes:
        served = processes.serve("--data-root", root, "--workers", 1)
        served.root, served.pooled, served.each = (
            root,
            served.finished("runs"),
            served.finished("runs/sim000[123]*", each=True),
        )
        yield served


@pytest.fixture(scope="module")
def real(server):
    """A search with its spectra, and a FASTA of its proteins in which each has a gene."""
    for name in ("hcd_slices.pin.gz", "hcd_slices.mgf.gz"):
        shutil.copy(data(f"spectra/{name}"), server.root)
    named = set(gzip.decompress((server.root / "hcd_slices.pin.gz").read_bytes()).decode().split())
    entries = gzip.decompress(data("fasta/human_target_decoy.fasta.gz").read_bytes()).decode().split(">")
    with (server.root / "db.fasta").open("w") as handle:
        for name, _, sequence in (entry.partition("\n") for entry in entries):
            if name in named:
                gene = "SEPT2" if "VIME_" in name else name.split("|")[-1].removesuffix("_HUMAN")
                handle.write(f">{name} {DESCRIPTION} GN={gene}\n{sequence}")
    return server.finished("hcd_slices.pin.gz", spectra="hcd_slices.mgf.gz", fasta="db.fasta")


def table_of(response):
    return list(csv.DictReader(io.StringIO(response.raise_for_status().text), delimiter="\t"))


def test_from_a_batch_with_one_bad_run_to_its_charts(server, page):
    for job in (server.pooled, server.each):
        said = server.command("status", job["id"]).stdout
        assert re.findall("Stands out: .*", said) == ["Stands out: run sim0003 & é: shifted mass error."]
    server.log_in(page, f"/jobs/{server.pooled['id']}")
    page.locator("#outliers").get_by_role("link", name="sim0003 & é").click()
    expect(page.locator("#run-flags")).to_have_text("shifted mass error")
    expect(page.locator("#run-charts .drawn")).to_have_count(6, timeout=60_000)
    expect(page.locator("#run-charts")).to_be_in_viewport()
    # What Bokeh has drawn: the bars of the second chart, weighed by their heights.
    middle = """() => {
        const views = Bokeh.index.roots.filter((view) => view.model.renderers && view.el.closest("#run-charts"));
        const { x, top } = views[1].model.renderers[0].data_source.data;
        return x.reduce((sum, at, n) => sum + at * (top[n] || 0), 0) / top.reduce((sum, n) => sum + (n || 0), 0);
    }"""
    assert page.evaluate(middle) == pytest.approx(15, abs=3)

    chart = page.locator(".byRun.drawn").first
    chart.click(position={"x": 95, "y": 130})  # the first run's bar
    expect(page.locator("#run-flags")).to_be_hidden(timeout=60_000)
    expect(page.locator("#run-charts .drawn")).to_have_count(6, timeout=60_000)
    assert page.evaluate(middle) == pytest.approx(0, abs=3)
    page.locator("#run").get_by_role("link", name="protein groups").click()
    held = [
        row for row in percogrid.open_result(server.pooled["output"]).rows("protein_runs") if row["run"] == "sim0001"
    ]
    with page.expect_download() as download:
        page.get_by_role("link", name="TSV").click()
    header, *rows = read_rows(download.value.path())
    assert [int(row[header.index("group")]) for row in rows] == [row["group"] for row in held]

    page.goto(f"{server.url}/jobs/{server.each['id']}")
    page.get_by_role("link", name="See all runs side by side").click()
    page.locator("#outliers a").click()
    expect(page.locator("#run-flags")).to_have_text("shifted mass error")


def test_from_a_gene_to_its_protein_a_peptide_and_a_spectrum(server, real, page):
    result = percogrid.open_result(real["output"])
    [group] = [row for row in result.rows("proteins", 1) if row["gene"] == "SEPT2"]
    peptides = [row for row in result.rows("peptides", 0.01) if set(row["proteins"]) & set(group["proteins"])]
    server.log_in(page, f"/jobs/{real['id']}/datasets/hcd_slices")
    page.get_by_label("Find a protein").fill("sept2")
    page.get_by_role("button", name="Find").click()
    expect(page.locator("#rows tbody tr")).to_have_count(1)
    page.get_by_role("link", name="VIME_HUMAN").click()
    expect(page.locator(".subject")).to_have_text(f"SEPT2 · {DESCRIPTION}")
    assert page.locator("#rows .peptide").all_inner_texts() == [row["peptide"] for row in peptides]
    marked = "".join(page.locator("#sequence mark").all_inner_texts())
    assert all(row["sequence"].replace("I", "L") in marked.replace("I", "L") for row in peptides)
    protein_page = page.url

    page.locator("#rows .peptide a").first.click()
    peptide_page = page.url
    page.locator("#rows tbody a").first.click()
    expect(page.locator(".spectrum.drawn")).to_be_visible(timeout=60_000)
    peaks = page.evaluate("() => JSON.parse(document.querySelector('.spectrum').dataset.figure).peaks")
    sequence, marked = peptides[0]["sequence"], {name: mz for mz, _, name in peaks if re.fullmatch(r"y\d+", name)}
    assert peptides[0]["proforma"] == sequence and len(marked) > len(sequence) / 2
    assert all(abs(mass.fast_mass(sequence[-int(name[1:]) :], "y", 1) - mz) < 0.021 for name, mz in marked.items())
    with gzip.open(server.root / "hcd_slices.mgf.gz", "rt") as handle:
        assert any([round(mz, 4) for mz in one["m/z array"]] == [peak[0] for peak in peaks] for one in mgf.MGF(handle))

    page.set_viewport_size({"width": 380, "height": 800})
    labels = """() => {
        const view = [...Bokeh.index].find(({ model }) => model.renderers), { x_scale, y_scale } = view.frame;
        const { mz, foot, ion } = view.model.renderers.at(-1).data_source.data;
        const boxes = ion.map((name, at) => [x_scale.compute(mz[at]), y_scale.compute(foot[at]), 3.2 * name.length]);
        return boxes.filter(([, y]) => y >= 0);
    }"""
    page.reload()
    expect(page.locator(".spectrum.drawn")).to_be_visible(timeout=60_000)
    boxes = page.evaluate(labels)
    assert len(boxes) > len(marked) / 2
    for (x, y, half), (other_x, other_y, other_half) in combinations(boxes, 2):
        assert abs(x - other_x) >= half + other_half or abs(y - other_y) >= 12
    for address in (page.url, peptide_page, protein_page, result.report.as_uri()):
        page.goto(address)
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        assert page.locator("img").count() == 0 and page.evaluate("window.ran") is None
    expect(page.locator("#protein-list tbody tr").first).to_contain_text(DESCRIPTION)


def test_every_link_under_downloads_gives_a_file_in_which_names_stay_text(server, real, tmp_path):
    base = f"/jobs/{real['id']}/datasets/hcd_slices"
    section = server.http.get(base).text.partition('class="card downloads"')[2].partition("</dl>")[0]
    files = {link: server.http.get(link).raise_for_status() for link in re.findall('href="(.*?)"', section)}
    assert len(files) == 37 and all("attachment" in file.headers["content-disposition"] for file in files.values())
    percogrid.export(real["output"], tmp_path / "own.tsv", format="flashlfq")
    assert files[f"{base}/exports/flashlfq"].content == (tmp_path / "own.tsv").read_bytes()
    percogrid.export(real["output"], tmp_path / "own.msp")
    assert files[f"{base}/exports/msp"].content == (tmp_path / "own.msp").read_bytes()
    assert b"<MzIdentML" in files[f"{base}/exports/mzid"].content
    assert not list(server.workspace.rglob(".export-*"))
    for link in (f"{base}/exports/protein_matrix/file", f"/api{base}/tables/proteins/tsv?q=0.01"):
        assert [row["description"] for row in table_of(files[link]) if row["gene"] == "SEPT2"] == [f"'{DESCRIPTION}"]
    for options in ({"q": 0.05}, {"all": True}):
        percogrid.export(real["output"], tmp_path / "own.tsv", format="flashlfq", overwrite=True, **options)
        download = server.http.get(f"/api{base}/exports/flashlfq", params=options).content
        assert download == (tmp_path / "own.tsv").read_bytes() != files[f"{base}/exports/flashlfq"].content


def test_a_spectrum_file_is_not_read_once_it_lies_outside_the_data_root(server, real):
    row, base = (
        percogrid.open_result(real["output"]).psms(0.01).to_pylist()[0],
        f"/jobs/{real['id']}/datasets/hcd_slices",
    )
    match = {name: row[name] for name in ("run", "psm_id", "proforma")}
    outside = (inside := server.root / "hcd_slices.mgf.gz").rename(server.root.parent / "moved.mgf.gz")
    try:
        assert "was moved or changed" in server.http.get(f"{base}/match", params=match).text
        inside.symlink_to(outside)
        assert "lies outside the server" in server.http.get(f"{base}/match", params=match).text
        assert server.http.get(f"{base}/exports/mzid").status_code == 400
    finally:
        outside.replace(inside)


def test_an_uploaded_mascot_file_shows_its_own_peaks(server):
    content = data("mascot/F004129.dat").read_bytes()
    with server.session() as (browser, key):
        job = browser.post("/submit", data={"form_key": key}, files={"files": ("tiny.dat", content)}).headers[
            "location"
        ]
    result = percogrid.open_result(server.client.wait(int(job.split("/")[-1]))["output"])
    row = result.psms().to_pylist()[0]  # by Mascot's score, decoys win both spectra
    match = {name: row[name] for name in ("run", "psm_id", "proforma")}
    shown = server.http.get(f"{job}/datasets/tiny/match", params=match).text
    peaks = json.loads(re.search("data-figure='(.*?)'", shown)[1])["peaks"]
    query = content.decode().partition(f'name="query{row["psm_id"][6]}"')[2]
    given = re.search(r"Ions1=(\S+)", query)[1].split(",")
    assert [mz for mz, _, _ in peaks] == pytest.approx([float(peak.partition(":")[0]) for peak in given], abs=1e-4)
    assert any(name for _, _, name in peaks)


def test_two_datasets_are_compared_as_sets_are(server, page):
    first, second = (percogrid.open_result(f"{server.each['output']}/sim000{number}") for number in (1, 2))
    ours, theirs = ({row["proforma"] for row in own.rows("peptides", 0.01)} for own in (first, second))
    groups = [[set(row["proteins"]) for row in own.rows("proteins", 0.05)] for own in (first, second)]
    assert len(second.proteins(0.01)) == 0  # so they are compared at 5%
    alone = [sum(all(map(group.isdisjoint, other)) for group in own) for own, other in (groups, groups[::-1])]
    server.log_in(page, f"/jobs/{server.each['id']}/datasets/sim0001/compare")
    page.get_by_label("Compare with").select_option(f"{server.each['id']}/sim0002")
    page.get_by_role("button", name="Compare").click()
    expect(page.locator("#peptides b")).to_have_text(
        [str(len(own)) for own in (ours - theirs, ours & theirs, theirs - ours)]
    )
    expect(page.locator("#proteins b")).to_have_text(list(map(str, [alone[0], len(groups[0]) - alone[0], alone[1]])))
    page.locator("#peptides b a").last.click()
    rows = table_of(server.http.get(page.get_by_role("link", name="TSV").get_attribute("href")))
    assert {row["proforma"] for row in rows} == theirs - ours != set()


@pytest.mark.parametrize("method", ["picked", "fido"])
def test_a_protein_has_the_figures_of_the_reported_method(server, page, method):
    settings = percogrid.Settings(proteins=percogrid.ProteinSettings(method="fido", grid="quick"), strict=False)
    job = server.pooled if method == "picked" else server.finished("runs/sim0001.pin", name="runs", settings=settings)
    rows = percogrid.open_result(job["output"], strict=False).rows("proteins", 1)
    row = next(row for row in rows if row["rests_on_shared"] == (method == "fido"))
    server.log_in(page, f"/jobs/{job['id']}/datasets/runs/proteins?q=1&strict=false&search={row['proteins'][0]}")
    heads = ["q-value", "PEP", "Probability"][: 2 + (method == "fido")]
    expect(page.locator("#rows th").last).to_have_text(heads[-1])
    shown = page.locator("#rows tbody tr").first.locator("td").all_inner_texts()[-len(heads) :]
    assert shown[:2] == [f"{row[name]:.2g}" for name in ("q_value", "pep")]
    page.get_by_role("link", name=row["proteins"][0]).click()
    expect(page.locator(".facts")).to_contain_text(shown[1])
    assert ("⚠" in shown[-1]) == ("⚠" in page.locator(".facts").inner_text()) == (method == "fido")


def test_wrong_addresses_get_a_reason(server):
    base = f"/jobs/{server.pooled['id']}/datasets/runs"
    for page, status in {
        "protein?accession=none": 404,
        "peptide?proforma=": 404,
        "match?run=none&psm_id=1&proforma=K": 404,
        "psms?run=none": 404,
        "compare?other=liver": 400,
        "compare?other=1/..": 404,
        "proteins?peptide=K": 400,
        "exports/pdf": 422,
        "proteins?run=sim0001&q=0": 200,
        "proteins?shared_with=2/sim0001&q=0": 200,
    }.items():
        assert server.http.get(f"{base}/{page}").status_code == status, page


def test_the_form_offers_the_newer_settings_and_shows_them_again(server, page):
    server.log_in(page, "/submit")
    page.get_by_label("Or files on the server").fill("runs/sim0001.pin")
    page.get_by_text("More", exact=True).click()
    page.get_by_label("Predictor of retention times").select_option("none")
    page.get_by_label("Separate error rates by").fill("charge")
    page.get_by_label("Unique peptides that a protein group needs").fill("2")
    page.get_by_role("button", name="Submit").click()
    page.wait_for_url(re.compile(r"/jobs/\d+"))
    settings = server.client.status(int(page.url.split("/")[-1]))["request"]["settings"]
    assert (settings["predictor"], settings["fdr_groups"], settings["proteins"]["min_peptides"]) == (
        "none",
        "charge",
        2,
    )
    page.get_by_role("link", name="Submit again with changes").click()
    expect(page.get_by_label("Unique peptides that a protein group needs")).to_have_value("2")
    expect(page.get_by_label("Other settings")).to_have_value("")
