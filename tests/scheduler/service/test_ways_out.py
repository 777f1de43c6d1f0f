"""No route gives the rows of an unsound dataset without consent, or without the mark."""

import io
import json
import re
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import product
from typing import get_args
from urllib.parse import unquote

import pyarrow.parquet as pq
import pytest
from annotated import add_genes_and_sites
from fastapi.openapi.utils import get_openapi
from made_up_spectra import give_true_masses, write_spectra
from playwright.sync_api import expect

import percogrid
from percogrid.scheduler.service.web.tables.datasets import WholeTable
from servers import Processes, app_routes
from support import read_rows, write_rows

pytestmark = pytest.mark.slow

LABELS = {"untrusted": "NOT TRUSTED", "incomplete": "INCOMPLETE"}
CODES = {"untrusted": "decoy-imbalance", "incomplete": "missing-run"}
ERROR_PAGE = b"<!DOCTYPE html>\n<html><body><h1>502 Bad Gateway</h1></body></html>\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Three jobs: a search without most of its decoys, two runs of which one is an error page, and a sound search."""
    root = tmp_path_factory.mktemp("ways_out") / "data"
    # Each run must accept protein groups at 1%, since only those have abundances.
    study = percogrid.simulate(root.parent / "study", percogrid.Simulation(runs=3, spectra=2500, proteins=1000))
    add_genes_and_sites(study, root / "study.fasta")
    for path in study:
        give_true_masses(path)
    header, *rows = read_rows(study[0])
    write_rows(root / "few_decoys.pin", [header, *(row for row in rows if row[1] == "1" or int(row[2]) % 4 == 0)])
    shutil.copy(study[1], root / "whole.pin")
    shutil.copy(study[2], root / "other.pin")
    (root / "broken.pin").write_bytes(ERROR_PAGE)
    ions = [["run", "peptide", "charge", "intensity"]]
    samples = [["run", "condition"], ["broken", "control"]]
    for run in ("few_decoys", "whole", "other"):
        header, *rows = read_rows(root / f"{run}.pin")
        write_spectra(root / f"{run}.pin", root / "spectra" / f"{run}.mgf")
        peptides = {row[header.index("Peptide")][2:-2] for row in rows}
        ions += [[run, peptide, str(charge), "1000"] for peptide in sorted(peptides) for charge in (2, 3)]
        samples.append([run, "treated"])
    write_rows(root / "ions.tsv", ions)
    write_rows(root / "samples.tsv", samples)
    quantified = {"quantify": "ions.tsv", "samples": "samples.tsv", "spectra": "spectra", "fasta": "study.fasta"}
    # As features, made-up peaks would make every match look right.
    quantified["settings"] = percogrid.Settings(reading=percogrid.ReadSettings(fragment_features=False))
    with closing(Processes(root.parent)) as processes:
        served = processes.serve("--data-root", root, "--workers", 1)
        served.jobs = {
            "untrusted": served.finished("few_decoys.pin", name="untrusted", **quantified),
            "incomplete": served.finished("whole.pin", "broken.pin", name="incomplete", **quantified),
            "sound": served.finished("other.pin", name="sound", **quantified),
        }
        yield served


def place_of(server, name):
    return f"{server.jobs[name]['id']}/{name}"


def address_of(server, name):
    return f"/jobs/{server.jobs[name]['id']}/datasets/{name}"


def result_of(server, name):
    return percogrid.open_result(server.jobs[name]["output"], strict=False)


def choices_of(schema):
    """The values of an enumerated parameter."""
    return schema.get("enum", []) + [value for part in schema.get("anyOf", []) for value in choices_of(part)]


def requests_for(server, name):
    """Every GET that the application has, as its path and its query, in each way that it can name the dataset."""
    # A modification would split the sequence, by which the match is known on its page.
    match = next(row for row in result_of(server, name).psms(0.01).to_pylist() if row["proforma"] == row["sequence"])
    in_path = {"job": server.jobs[name]["id"], "name": name, "path": "status"}
    required = {"accession": match["proteins"][0], **{key: match[key] for key in ("proforma", "run", "psm_id")}}
    required |= {"group": result_of(server, name).genes(0.05)["group"][0].as_py(), "site": 0}
    of_other = ("other", "shared_with", "absent_from")
    searches = {"search": match["sequence"], "protein": match["proteins"][0], "peptide": match["proforma"]}
    for route in app_routes():
        if "GET" not in getattr(route, "methods", ()):
            continue
        if not hasattr(route, "dependant"):  # the framework's own
            yield route.path.format(), {}
            continue
        route.include_in_schema = True
        [described] = get_openapi(title="a", version="1", routes=[route])["paths"].values()
        parameters = described["get"].get("parameters", [])
        values = {}
        query = {"q": 0.05} if "{export}" in route.path else {}  # so that every matrix has rows
        for parameter in parameters:
            key = parameter["name"]
            unknown = f"this test does not know what {route.path} takes for {key!r}"
            if parameter["in"] == "path":
                assert choices_of(parameter["schema"]) or key in in_path, unknown
                values[key] = choices_of(parameter["schema"]) or [in_path[key]]
            elif parameter["required"]:
                assert key in required, unknown
                query[key] = required[key]
        optional = {parameter["name"] for parameter in parameters if not parameter["required"]}
        template = route.path.replace(":path", "")
        for chosen in (dict(zip(values, choice, strict=True)) for choice in product(*values.values())):
            path = template.format(**chosen)
            yield path, query
            for key in optional & searches.keys():
                if not (key == "peptide" and chosen.get("level") == "proteins"):
                    yield path, {**query, key: searches[key]}
            if chosen.get("level") not in get_args(WholeTable):  # which take no other dataset
                for key in optional.intersection(of_other):
                    yield path, {**query, key: place_of(server, "sound")}
                    sound = {**chosen, "job": server.jobs["sound"]["id"], "name": "sound"}
                    yield template.format(**sound), {**query, key: place_of(server, name)}


def final_answer(server, path, query, accept):
    """The page of an export is asked for again until its file is written."""
    while True:
        response = server.http.get(path, params=query, headers={"accept": accept}, follow_redirects=True)
        if b'id="export" data-live' not in response.content:
            return response


@pytest.fixture(scope="module")
def ask(server):
    """Gives the answers to a request without consent and with it. One that names no job is made once for all tests."""
    known = {}

    def answers(request):
        path, query, accept = request
        key = (path, str(query), accept)
        if key not in known:
            refused = final_answer(server, path, query, accept)
            known[key] = refused, final_answer(server, path, query | {"strict": "false"}, accept)
        return known[key]

    return answers


def text_in(response):
    """All that an answer says, whatever its format."""
    if response.content.startswith(b"PAR1"):
        table = pq.read_table(io.BytesIO(response.content))
        return f"{table.schema.metadata} {table.to_pylist()}"
    if response.content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(response.content)) as workbook:
            return " ".join(workbook.read(part).decode() for part in workbook.namelist())
    return response.text


def names_in(text):
    return set(re.findall(r"[A-Z0-9]+", text))


def accepted_names(server, *datasets):
    names = set()
    for result in (result_of(server, name) for name in datasets):
        names |= set(result.peptides(0.01)["sequence"].to_pylist())
        for group in result.proteins(0.05)["proteins"].to_pylist():
            names |= {word for accession in group for word in re.findall(r"SIM\d+", accession)}
    return names


@pytest.mark.parametrize("name", LABELS)
def test_no_route_gives_rows_without_consent_and_the_mark(server, ask, name):
    label = LABELS[name]
    accepted = accepted_names(server, name, "sound")
    assert len(accepted) > 300
    with_rows = set()
    requests = [
        (path, query, accept)
        for (path, query), accept in product(requests_for(server, name), ("text/html", "*/*"))
        if not (path.startswith("/api") and accept == "text/html" and "/exports/" in path)  # the same file again
    ]
    # Each export starts a process. The server writes two at once, and refuses a third.
    with ThreadPoolExecutor(2) as threads:
        answers = list(threads.map(ask, requests))
    for asked, (refused, given) in zip(requests, answers, strict=True):
        path, query, accept = asked
        is_of_dataset = "/datasets/" in path
        assert given.status_code == 200 or (not is_of_dataset and given.status_code < 500), (asked, given.text)
        sought = accepted - names_in(str(query))  # a page may repeat what it was asked
        if not path.endswith("/report.html"):
            assert not sought & names_in(text_in(refused)), asked
        if refused.status_code == 409 and accept == "*/*":
            assert CODES[name] in [finding["code"] for finding in refused.json()["findings"]], asked
            assert label in refused.json()["detail"], asked
        elif refused.status_code == 409:
            assert 'id="confirmation"' in refused.text and label in refused.text, asked
        else:
            assert refused.status_code == given.status_code, asked
            assert not re.search("/(tables|exports|protein|gene|site|peptide|psms|match)", path), asked
        disposition = given.headers.get("content-disposition")
        if disposition:
            assert f".{label.replace(' ', '-')}." in unquote(disposition), asked
        text = text_in(given)
        names = names_in(text)
        if sought & names:
            assert label in text, asked
        if accepted & names:
            with_rows.add(path.rpartition("/")[2])
    # So the search for names can succeed, in every kind of answer.
    assert with_rows >= {
        name,
        "psms",
        "protein",
        "gene",
        "genes",
        "site",
        "sites",
        "peptide",
        "match",
        "compare",
        "tsv",
        "parquet",
        "file",
        "report.html",
    }
    assert with_rows >= {"xlsx", "mzid", "mztab", "pepxml", "flashlfq", "peptide_matrix", "protein_matrix"}
    assert with_rows >= {"library", "msp", "msstats", "peptide_abundance_matrix", "protein_abundance_matrix"}


def test_the_downloads_of_abundances_are_those_of_the_command(server, tmp_path):
    result = result_of(server, "sound")
    base = address_of(server, "sound")
    percogrid.export(result, tmp_path, format="matrices", by="condition")
    percogrid.export(result, tmp_path / "msstats.csv", format="msstats", by="condition")
    page = server.http.get(base, headers={"accept": "text/html"}).raise_for_status().text
    for file in ("msstats.csv", "protein_abundance_matrix.tsv", "peptide_abundance_matrix.tsv"):
        path = f"{base}/exports/{file.partition('.')[0]}"
        assert path in page
        assert server.http.get(f"/api{path}", params={"by": "condition"}).content == (tmp_path / file).read_bytes()
    for table in ("protein_abundances", "peptide_abundances", "ion_intensities", "peptide_groups"):
        path = f"/api{base}/tables/{table}/parquet"
        assert path in page
        assert pq.read_table(io.BytesIO(server.http.get(path).content)).equals(getattr(result, table)())
    assert server.http.get(f"/api{base}/tables/protein_abundances/tsv", params={"run": "other"}).status_code == 400


def test_a_sound_dataset_needs_no_consent_and_has_no_mark(server):
    tables = f"/api{address_of(server, 'sound')}/tables"
    assert "verdict" not in server.http.get(f"{tables}/peptides").raise_for_status().json()
    download = server.http.get(f"{tables}/peptides/tsv", params={"strict": "false"})
    assert "verdict" not in download.text and download.headers["content-disposition"].endswith("'sound.peptides.tsv")


def test_a_browser_confirms_once_for_the_pages_and_each_time_for_a_download(server, page):
    base = server.url + address_of(server, "untrusted")
    banner = page.locator("div.alert", has_text="NOT TRUSTED")
    server.log_in(page, address_of(server, "untrusted"))
    expect(banner).to_be_visible()
    expect(page.locator("#best")).to_have_count(0)
    page.get_by_role("link", name="Peptides", exact=True).click()
    expect(page.locator("#rows")).to_have_count(0)
    expect(banner).to_contain_text("decoy-imbalance")
    page.get_by_role("link", name="Show the rows all the same").click()

    page.locator("#rows .peptide a").first.click()
    assert "strict" not in page.url
    expect(page.locator("#rows tbody tr").first).to_be_visible()
    expect(banner).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("link", name="TSV, marked NOT TRUSTED").click()
    header, *rows = read_rows(download.value.path())
    assert download.value.suggested_filename == "untrusted.NOT-TRUSTED.psms.tsv"
    assert {row[header.index("verdict")] for row in rows} == {"NOT TRUSTED"}

    for bookmark in (f"/api{address_of(server, 'untrusted')}/tables/psms/tsv", f"{base}/exports/peptide_matrix/file"):
        assert page.goto(bookmark if bookmark.startswith("http") else server.url + bookmark).status == 409
        with page.expect_download() as download:
            page.get_by_role("link", name="Download it, marked NOT TRUSTED").click()
        assert ".NOT-TRUSTED." in download.value.suggested_filename

    page.goto(base)
    expect(page.locator("#best")).to_be_visible()
    page.get_by_role("link", name="mzTab").click()
    with page.expect_download(timeout=120_000) as download:
        page.get_by_role("link", name="Download, marked NOT TRUSTED").click(timeout=120_000)
    assert download.value.suggested_filename == "untrusted.NOT-TRUSTED.mzTab"

    assert page.goto(f"{server.url}{address_of(server, 'incomplete')}/peptides").status == 409
    page.get_by_role("button", name="Log out").click()
    server.log_in(page)
    assert page.goto(f"{base}/peptides").status == 409


def test_the_page_of_an_export_shows_what_the_export_says(server, page):
    base = address_of(server, "sound")
    direct = server.http.get(f"/api{base}/exports/pepxml", params={"q": 0.05}).raise_for_status()
    warnings = json.loads(direct.headers["export-warnings"])
    server.log_in(page, f"{base}/exports/pepxml/file?q=0.05")  # which is not written yet
    link = page.get_by_role("link", name="Download", exact=True)
    expect(link).to_be_visible(timeout=120_000)
    shown = page.get_by_label("Warnings").locator("li").all_inner_texts()
    assert warnings and len(shown) == len(warnings) and all(map(str.startswith, shown, warnings))
    with page.expect_download() as download:
        link.click()
    assert download.value.path().read_bytes().count(b"<spectrum_query") == direct.content.count(b"<spectrum_query") > 0

    # A page that has come before its file brings itself up to date.
    early = re.sub(r'(?s)<div id="export" >.*?</div>', '<div id="export" data-live></div>', page.reload().text())
    assert "data-live" in early
    page.route(page.url, lambda route: route.fulfill(body=early, content_type="text/html"), times=1)
    page.reload()
    expect(link).to_be_visible(timeout=60_000)

    page.goto(f"{server.url}{base}/exports/flashlfq?q=0")
    expect(page.get_by_role("alert")).to_contain_text("cannot be written", timeout=120_000)
    expect(link).to_have_count(0)
