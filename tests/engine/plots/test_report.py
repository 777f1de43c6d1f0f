import json
import re
from copy import deepcopy

import numpy as np
import pyarrow as pa
import pytest
from playwright.sync_api import expect

import percogrid
from percogrid import ProteinSettings, Settings
from percogrid.engine.plots.paper import methods_paragraph
from percogrid.engine.plots.report import Listed, render_report
from percogrid.nodes.store.results import read_quality
from support import data, percogrid_command, write_rows


def expect_all_drawn(page):
    expect(page.locator("[data-figure]").last).to_have_class(re.compile("drawn"), timeout=60_000)
    expect(page.locator("[data-figure]:not(.drawn)")).to_have_count(0)


def test_the_report_draws_every_plot_offline_and_finds_proteins(page, pooled):
    page.goto(pooled.report.as_uri())
    expect_all_drawn(page)
    titles = set(page.locator("figcaption").all_inner_texts())
    assert {"Peptides by run", "Charges by run", "Mass error", "Observed against predicted retention"} <= titles
    assert page.locator(".card b").all_inner_texts() == [f"{c['0.01']:,}" for c in pooled.summary["counts"].values()]
    ours = len(pooled.psms(0.01))
    raw = pooled.summary["psms"]["raw_score"]["accepted"]["0.01"]
    expect(page.locator("#gain")).to_contain_text(f"{ours / raw - 1:.0%} more PSMs")
    expect(page.locator("#runs tbody tr")).to_have_count(4)
    expect(page.locator("#classes tbody tr")).to_have_count(len(pooled.summary["classes"]))

    last = pooled.proteins(0.01).to_pylist()[-1]
    page.get_by_label("Find a protein").fill(last["proteins"][0].lower())
    runs = sum(row["group"] == last["group"] for row in pooled.rows("protein_runs"))
    cells = page.locator("#protein-list td:visible").all_inner_texts()
    assert cells[1:4] == list(map(str, [last["n_accepted_peptides"], last["n_accepted_unique_peptides"], runs]))
    assert list(map(float, cells[4:])) == [float(f"{last[name]:.2g}") for name in ("q_value", "pep_picked")]
    page.get_by_label("Find a protein").fill("")
    peptides = sorted(pooled.proteins(0.01)["n_accepted_peptides"].to_pylist())
    for expected in (peptides[::-1], peptides):
        page.get_by_role("button", name="Peptides").click()
        assert list(map(int, page.locator("#protein-list td:nth-child(4)").all_inner_texts())) == expected[:100]
    expect(page.locator("#about")).to_contain_text(re.compile(r"\d{4}-\d\d-\d\d, by percogrid .*4 files", re.DOTALL))
    for link in page.get_by_role("navigation").get_by_role("link").all()[1:]:
        expect(page.locator(link.get_attribute("href"))).to_be_visible()
    above_methods = page.locator("main").inner_text().rpartition("For your paper")[0]
    assert not re.search(r"Fido|Probability|--\w|q_value", above_methods)
    page.evaluate("scrollTo(0, 0)")
    page.set_viewport_size({"width": 380, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 380")
    assert page.locator(".counts").bounding_box()["y"] < 100


def test_names_stay_text_and_the_overview_leads_to_the_report(page, rows, runs, tmp_path):
    name = "</script><img src=x onerror=window.ran=1>'$$"
    rows[0][rows[0].index("Xcorr")] = name
    write_rows(runs[0], rows)
    runs[1].write_text("")
    percogrid.run(runs[:2], tmp_path / "out", name="a & b #1")
    page.goto((tmp_path / "out" / "overview.html").as_uri())
    expect(page.locator("p.alert")).to_contain_text("sim0002")
    page.get_by_role("link", name="a & b #1").click()
    expect_all_drawn(page)
    expect(page.locator(".alert")).to_contain_text("Run 'sim0002' is missing")
    assert page.evaluate("window.ran") is None


@pytest.mark.parametrize(
    ("runs", "groups", "is_whole"), [(4, 15_000, True), (500, 15_000, True), (5000, 90_000, False)]
)
@pytest.mark.slow
def test_a_report_stays_under_5_mb(pooled, runs, groups, is_whole):
    summary = deepcopy(pooled.summary)
    quality = read_quality(pooled.path)
    summary["runs"] = [{**summary["runs"][at % 4], "name": f"2024_05_12_Exploris_liver_{at}"} for at in range(runs)]
    summary["warnings"] = [f"run {at}: " + "a warning of its own. " * 9 for at in range(runs)]
    quality |= {
        "runs": quality["runs"] * (runs // 4),
        "shared": np.ones((runs, runs), int).tolist() if runs < 600 else None,
    }
    row = pooled.proteins(0.01).to_pylist()[0] | {"gene": "GENE12", "description": "A long name of a protein " * 2}
    rows = pa.Table.from_pylist([row | {"proteins": [f"sp|P{at:05}|GENE_HUMAN"]} for at in range(groups)])
    page = render_report(summary, quality, Listed(rows, {}, {}, None))
    listed = json.loads(re.search(rb'id="protein-data">(.*?)</script>', page)[1])
    assert len(page) < 5e6
    assert (listed["total"], len(listed["rows"]) == groups) == (groups, is_whole)
    assert len(listed["rows"]) >= 15_000 and listed["shortened"] == (not is_whole)


def test_the_paragraph_for_a_paper_follows_the_settings(study, single, tmp_path):
    settings = Settings(
        preset="classic", fdr="mix-max", seed=7, proteins=ProteinSettings(method="fido", grid="quick", min_peptides=2)
    )
    other = percogrid.run(study[0], tmp_path, settings=settings).datasets["sim0001"]
    usual = methods_paragraph(single.summary)
    classic = methods_paragraph(other.summary)
    assert [source.split()[0] for source in usual.references] == ["Käll", "Elias", "The"]
    assert [source.split()[0] for source in classic.references] == ["Käll", "Keich", "Serang"]
    assert "retention time" in usual.text and "retention" not in classic.text.lower()
    assert all(words in classic.text for words in ("seed 7", "at least 2", f"{len(other.psms(0.01)):,} PSMs"))


def test_a_small_search_gives_its_counts_at_5_percent_and_its_best_rows(page, tmp_path):
    said = percogrid_command("run", data("bsa/BSA2.pin"), "-o", tmp_path).stdout
    result = percogrid.open_result(tmp_path)
    at_five = len(result.psms(0.05))
    assert len(result.psms(0.01)) == 0 < at_five
    assert f"too few to show 1%. At q <= 0.05: PSMs {at_five}," in said and "--format matrices --q 0.05" in said
    page.goto((tmp_path / "overview.html").as_uri())
    expect(page.locator("#overview .dataset")).to_contain_text(f"too few for 1%; {at_five} at 5%")
    page.get_by_role("link", name="best rows").first.click()
    expect(page.locator(".counts .card").first).to_contain_text(f"PSMs at q ≤ 0.05 {at_five}")
    albumin = sum("P02769|ALBU_BOVIN" in row["proteins"] for row in result.rows("peptides", 0.05))
    assert page.locator("#protein-list td:visible").all_inner_texts()[:2] == ["P02769|ALBU_BOVIN", str(albumin)]
    assert albumin > 10
    expect(page.locator("#peptide-list tbody tr").first).to_contain_text(result.peptides(1)["proforma"][0].as_py())


def test_contaminants_are_marked_in_the_table_and_the_report(page, single, rows, tmp_path):
    name = single.proteins(0.01)["proteins"][0][0].as_py()
    marked = write_rows(
        tmp_path / "a.pin", [[f"CON__{name}" if cell == name else cell for cell in row] for row in rows]
    )
    result = percogrid.run(marked, tmp_path / "out").datasets["a"]
    [group] = [row["proteins"] for row in result.rows("proteins") if row["is_contaminant"]]
    assert f"CON__{name}" in group
    page.goto(result.report.as_uri())
    expect(page.locator("#protein-list td:has(.contaminant)")).to_contain_text([name])


def test_not_trusted_comes_first_and_the_groups_are_counted(page, rows, tmp_path):
    path = write_rows(tmp_path / "cut.pin", [row for at, row in enumerate(rows) if row[1] != "-1" or at % 8 == 0])
    said = percogrid_command("run", path, "-o", tmp_path / "out", "--fdr-groups", "charge", "--no-proteins").stdout
    result = percogrid.open_result(tmp_path / "out")
    doubly = [row for row in result.rows("psms") if row["charge"] == 2 and not row["is_decoy"]]
    count = sum(row["group_q_value"] <= 0.01 for row in doubly)
    assert count and re.search(rf"(?m)^  2 +{count} ", said)
    page.goto((tmp_path / "out" / "overview.html").as_uri())
    assert page.locator("main").inner_text().startswith("NOT TRUSTED")
    page.goto(result.report.as_uri())
    expect(page.locator("#fdr-groups tbody")).to_contain_text(re.compile(rf"2\s+{count}\s"), use_inner_text=True)
    expect(page.locator("#paper")).to_contain_text("cannot be relied on")
