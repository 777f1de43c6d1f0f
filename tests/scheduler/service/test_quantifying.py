"""Quantification on a server: requests, the form, growing studies and watched folders."""

import html
import json
import re
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

import amounts
import percogrid
from amounts import QUICK, abundances
from percogrid import UsageError
from servers import Processes
from support import percogrid_command, read_rows, wait_for, write_rows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    root = tmp_path_factory.mktemp("quantifying").resolve()
    (root / "inbox").mkdir()
    with closing(Processes(root)) as processes:
        served = processes.serve("--data-root", root, "--workers", 1, "--watch", root / "inbox", "--settle", "0.3s")
        served.root = root
        yield served


@pytest.fixture(scope="module")
def tmt(server):
    return amounts.isobaric(server.root / "tmt", proteins=120)


@pytest.fixture(scope="module")
def expected(tmt, tmp_path_factory):
    """What `run` gives for the whole study."""
    return abundances(tmt.run(tmp_path_factory.mktemp("out"), reference="pool", normalise=False))


def result_of(job):
    assert job["state"] == "done", job["error"]
    return percogrid.open_result(f"{job['output']}/{job['datasets'][0]['name']}")


def tables_of(job):
    return sorted(Path(file["path"]) for file in result_of(job).summary["quantification"]["inputs"])


def of_plex(folder, plex):
    return sorted(folder.glob(f"plex{plex}*"))


def copies(files, folder):
    folder.mkdir(parents=True, exist_ok=True)
    return [shutil.copy(file, folder / file.name) for file in files]


def first_plex(server, tmt, source, **options):
    given = {"samples": tmt.samples, "reference": "pool", "normalise": False, "settings": QUICK} | options
    return server.finished(*of_plex(tmt.searches, 1), quantify=source, **given)


def posted(server, query="", uploads=(), **fields):
    """The job that a form makes, or else the page that refuses it."""
    files = [(field, (path.name, path.read_bytes())) for field, paths in dict(uploads).items() for path in paths]
    given = server.http.post(f"/submit{query}", data=fields, files=files or None, headers={"accept": "text/html"})
    if given.is_error:
        return html.unescape(given.text)
    return server.client.wait(int(given.headers["location"].rpartition("/")[2]))


def test_a_finished_job_is_quantified_without_training_again(server, tmt, expected):
    first = server.finished(tmt.searches, settings=QUICK)
    options = ["--quantify", "tmt/reporters", "--samples", tmt.samples, "--reference", "pool", "--no-normalise"]
    done = server.command("submit", "--add-to", first["id"], *options, "--wait", "--json")
    second = json.loads(done.stdout)
    assert abundances(result_of(second)) == expected
    # The models are the very files of the earlier job, and there is no other.
    then, now = (
        {path.stat().st_ino for path in Path(job["output"]).glob(".percogrid/datasets/*/model-*/*")}
        for job in (first, second)
    )
    assert then and then == now

    cleared = server.finished(add_to=second["id"], quantify="")
    later = server.client.submit(add_to=cleared["id"])
    assert "quantification" not in result_of(cleared).summary
    assert (later["request"]["quantify"], later["request"]["reference"]) == (None, None)
    server.client.delete(later["id"])


def test_new_tables_are_added_to_the_earlier_ones_and_serve_the_runs_that_they_have(server, tmt, expected):
    early = copies(of_plex(tmt.intensities, 1), server.root / "week1")
    late = copies(of_plex(tmt.intensities, 2), server.root / "week2")
    first = first_plex(server, tmt, "week1")
    second = server.finished(*of_plex(tmt.searches, 2), add_to=first["id"], quantify="week2")
    assert abundances(result_of(second)) == expected and tables_of(second) == early + late
    assert str(early[0]) in server.http.get(f"/jobs/{second['id']}").text

    early[0].write_text(early[0].read_text() + "\n")
    early[1].rename(server.root / "away.tsv")
    with pytest.raises(UsageError, match=r"are gone: \S+week1.plex1_f2.tsv"):
        server.client.submit(add_to=second["id"])
    [mended] = copies([tmt.intensities / early[1].name], server.root / "mended")
    third = server.finished(add_to=second["id"], quantify=mended, skip_missing=True)
    assert [finding["code"] for finding in third["findings"]] == ["input-gone", "input-changed"]
    assert tables_of(third) == [mended, early[0], *late]

    whole = server.finished(add_to=third["id"], quantify=tmt.intensities)
    assert abundances(result_of(whole)) == expected and tables_of(whole) == sorted(tmt.intensities.iterdir())
    shutil.rmtree(server.root / "week1")  # which no run needs any more
    server.client.delete(server.client.submit(add_to=whole["id"])["id"])


def test_a_refused_quantification_says_why_and_can_be_retried_or_given_another_table(server, tmt):
    present, lacking = copies(of_plex(tmt.intensities, 1), server.root / "partial")
    lacking.unlink()
    job = first_plex(server, tmt, "partial")
    assert (job["state"], job["exit_status"], job["datasets"][0]["counts"]) == ("failed", 1, {})
    assert {run["state"] for run in job["runs"]} == {"failed"}
    assert re.search(r'class="alert wrap">[^<]*plex1_f2', server.http.get(f"/jobs/{job['id']}").text)
    completed = server.finished(add_to=job["id"], quantify=tmt.intensities / lacking.name)
    assert tables_of(completed) == [present, tmt.intensities / lacking.name]

    rows = read_rows(tmt.intensities / lacking.name)
    write_rows(lacking, [*rows[:-1], [rows[-1][0], "damaged", *rows[-1][2:]]])
    assert str(lacking) in server.client.wait(server.client.retry(job["id"])["id"])["error"]
    mended = server.finished(add_to=job["id"], quantify=tmt.intensities / lacking.name)
    assert tables_of(mended) == tables_of(completed)

    write_rows(lacking, rows)
    retried = server.client.wait(server.client.retry(job["id"])["id"])
    assert abundances(result_of(retried)) == abundances(result_of(completed))
    assert (retried["error"], {run["state"] for run in retried["runs"]}) == (None, {"done"})


def test_the_source_in_a_manifest_serves_the_runs_that_are_added(server, tmt, expected):
    copies(of_plex(tmt.intensities, 1), server.root / "listed")
    rows = [["dataset", "target", "quantify", "reference"], ["liver", "tmt/searches/plex1*", "listed", "pool"]]
    manifest = write_rows(server.root / "list.tsv", rows)
    first = server.finished(manifest=manifest, samples=tmt.samples, normalise=False, settings=QUICK)
    copies(of_plex(tmt.intensities, 2), server.root / "listed")
    assert abundances(result_of(server.finished(*of_plex(tmt.searches, 2), add_to=first["id"]))) == expected


def test_a_project_reads_only_its_own_tables_and_those_that_it_was_given(server, tmt, expected):
    ann = percogrid.Client(server.url, server.client.add_token("ann", projects="acme"))
    acme = server.root / "acme"
    searches = copies(of_plex(tmt.searches, 2), acme)
    tables = copies(of_plex(tmt.intensities, 2), acme / "tables")
    (acme / "links").mkdir()
    (acme / "links" / "a.tsv").symlink_to(tmt.intensities / "plex2_f1.tsv")
    manifest = write_rows(acme / "list.tsv", [["dataset", "target", "quantify"], ["A", "*.pin", "../tmt/reporters"]])
    for source in (tmt.intensities, acme / "links"):
        with pytest.raises(UsageError, match="outside the folder of the project"):
            ann.submit(searches, quantify=source)
    with pytest.raises(UsageError, match="outside the folder of the project"):
        ann.submit(manifest=manifest)

    copies(of_plex(tmt.intensities, 1), server.root / "facility")
    given = first_plex(server, tmt, "facility", project="acme")
    grown = server.client.wait(ann.submit(searches, add_to=given["id"], quantify=acme / "tables")["id"])
    assert abundances(result_of(grown)) == expected
    assert tables_of(server.client.wait(ann.submit(add_to=given["id"])["id"])) == tables_of(given)
    tables[0].unlink()
    tables[0].symlink_to(tmt.intensities / tables[0].name)
    with pytest.raises(UsageError, match="outside the folder of the project"):
        ann.submit(add_to=grown["id"], quantify=tables[1])


def test_the_words_are_no_paths(server, tmt, tmp_path):
    search = of_plex(tmt.searches, 1)[0]
    with pytest.raises(UsageError, match=r"--quantify spectra: .* has no spectra"):
        server.client.submit(search, quantify="spectra")
    with pytest.raises(UsageError, match=re.escape(f"{server.root / 'spectra'}: does not exist")):
        server.client.submit(search, quantify="./spectra")
    (tmp_path / "job.toml").write_text('quantify = "inputs"')
    command = ["run", search, "--config", tmp_path / "job.toml", "-o", tmp_path / "out"]
    assert "--quantify inputs:" in percogrid_command(*command).stderr
    alert = re.search(r'role="alert">(.*)', posted(server, inputs=str(search), quantify_from="spectra"))[1]
    assert "“Intensities”" in alert and "“Spectra”" in alert and "--" not in alert
    assert "give one source" in posted(server, inputs=str(search), quantify_from="inputs", quantify="tmt/reporters")


def test_a_dry_run_shows_the_source(tmt, tmp_path):
    command = ["run", tmt.searches, "--quantify", tmt.intensities, "--reference", "pool", "-o", tmp_path, "--dry-run"]
    assert re.search(r"Intensities: .*plex1_f1.tsv.*reference pool", percogrid_command(*command).stdout)
    [dataset] = json.loads(percogrid_command(*command, "--json").stdout)["datasets"]
    assert (dataset["quantification"]["source"], len(dataset["quantification"]["files"])) == ("tables", 4)


def test_uploaded_tables_outlast_a_refused_form_their_job_and_a_backup(server, tmt, expected, tmp_path):
    uploads = {"files": of_plex(tmt.searches, 1), "quantify_files": of_plex(tmt.intensities, 1)}
    fields = {"preset": "classic", "proteins": "on", "settings": '{"proteins": {"grid": "quick"}}'}
    fields |= {"reference": "pool", "offers_normalise": "on"}
    refused = posted(server, uploads=uploads, samples="nowhere.tsv", **fields)
    boxes = dict.fromkeys(re.findall(r'name="(again\w+)" checked', refused), "on")
    kept = re.search(r'name="kept" value="(\w+)"', refused)[1]
    first = posted(server, kept=kept, samples=str(tmt.samples), **boxes, **fields)
    again = server.http.get(f"/submit?like={first['id']}").text
    assert 'name="again_quantify" checked' in again and 'name="normalise" checked' not in again

    uploads = {"files": of_plex(tmt.searches, 2), "quantify_files": of_plex(tmt.intensities, 2)}
    second = posted(server, f"?add_to={first['id']}", uploads)
    server.client.delete(first["id"])
    third = server.finished(add_to=second["id"])
    server.client.delete(second["id"])
    assert abundances(result_of(third)) == expected
    percogrid_command("backup", server.workspace, "-o", tmp_path / "copy")
    assert [(tmp_path / "copy" / path.relative_to(server.workspace)).is_file() for path in tables_of(third)] == [
        True
    ] * 4


def test_a_watched_search_is_quantified_once_its_intensities_arrive(server, tmt, expected):
    def ended(count):
        wait_for(lambda: len(server.client.jobs(search="kidney")) == count)
        return server.client.wait(server.client.jobs(search="kidney")[0]["id"])

    draft = server.root / "draft"
    copies([*of_plex(tmt.searches, 1), tmt.samples], draft)
    copies(of_plex(tmt.intensities, 1), draft / "intensities")
    (draft / "percogrid.toml").write_text('preset = "classic"\ngrid = "quick"\nreference = "pool"\nnormalise = false')
    study = draft.rename(server.root / "inbox" / "kidney")
    assert len(tables_of(ended(1))) == 2
    copies(of_plex(tmt.searches, 2), study)
    assert ended(2)["state"] == "failed"
    copies(of_plex(tmt.intensities, 2), study / "intensities")
    assert abundances(result_of(ended(3))) == expected


def test_a_scientist_goes_from_an_upload_to_a_proteins_profile(server, tmt, page):
    server.log_in(page, "/submit")
    page.get_by_label("Upload files").set_input_files(sorted(tmt.searches.iterdir()))
    page.get_by_label("Upload a sample table").set_input_files(tmt.samples)
    page.get_by_label("Upload tables of intensities").set_input_files(sorted(tmt.intensities.iterdir()))
    page.get_by_label("Reference sample").fill("pool")
    expect(page.get_by_label("Normalise the samples")).to_be_checked()
    page.get_by_label("Preset").select_option("classic")
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#state")).to_have_text("done", timeout=120_000)
    page.set_viewport_size({"width": 380, "height": 800})
    job_page = page.url
    page.get_by_role("link", name="Quantify").click()
    expect(page.get_by_label("Reference sample")).to_have_value("pool")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    page.goto(job_page)

    page.get_by_role("link", name="pooled", exact=True).click()
    page.locator("#best a[href*='accession=']").first.click()
    expect(page.locator(".chart.profiles")).to_have_class(re.compile("drawn"), timeout=60_000)
    accession = re.search(r"accession=(\w+)", page.url)[1]
    cells = [row.locator("td").all_text_contents() for row in page.locator("#by-sample tbody tr").all()]
    assert {row[0] for row in cells} == set(tmt.conditions)
    means = {side: np.mean([float(row[2]) for row in cells if tmt.conditions[row[0]] == side]) for side in "AB"}
    assert means["B"] - means["A"] == pytest.approx(tmt.truth[accession], abs=0.25)
