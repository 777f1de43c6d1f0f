"""A study with a swapped channel, from its job to its report and the pages of its proteins."""

import json
import shutil
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect

from amounts import abundances, isobaric
from percogrid.engine.plots.paper import methods_paragraph
from percogrid.nodes.store.sample_quality import read_sample_quality
from servers import Processes
from support import read_rows, write_rows

HOSTILE = "$$B</script><img src=x onerror=window.ran=1>'"  # the sample in channel 130C
SWAPPED = {"A10": "B", HOSTILE: "A"}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = isobaric(tmp_path_factory.mktemp("study"), swapped=("126", "130C"))
    write_rows(
        study.samples, [[HOSTILE if cell == "B18" else cell for cell in row] for row in read_rows(study.samples)]
    )
    return study


@pytest.fixture(scope="module")
def result(study):
    return study.run(study.samples.with_name("out"), reference="pool")


def by_name(result):
    names = [sample["name"] for sample in result.summary["quantification"]["samples"]]
    return dict(zip(names, read_sample_quality(result.path)["samples"], strict=True))


def test_the_swapped_channels_are_named_and_lie_with_the_other_condition(result):
    samples = by_name(result)
    assert {name: sample["resembles"] for name, sample in samples.items() if sample["resembles"]} == SWAPPED
    assert not any(sample["faults"] for sample in samples.values())
    [finding] = [finding for finding in result.summary["findings"] if finding["code"].endswith("-samples")]
    assert (finding["code"], finding["severity"]) == ("misplaced-samples", "warning")
    assert {name for name in samples if name in finding["message"]} == set(SWAPPED)
    sides = {name: sample["components"][0] > 0 for name, sample in samples.items() if name != "pool"}
    assert {name for name, side in sides.items() if side == sides["A11"]} == {
        name for name in sides if SWAPPED.get(name, name[0]) == "A"
    }


def test_the_figures_are_numpys_on_the_table(result):
    samples = by_name(result)
    quality = read_sample_quality(result.path)
    values = np.array([[row.get(name, np.nan) for name in samples] for row in abundances(result).values()])
    quartiles = np.nanquantile(values, [0.25, 0.5, 0.75], axis=0).T
    assert [sample["quartiles"] for sample in samples.values()] == pytest.approx(quartiles, abs=1e-3)
    counts = np.isfinite(values).sum(axis=1)
    assert quality["completeness"] == np.bincount(counts)[1:].tolist()
    centred = (values - np.nanmean(values, axis=1, keepdims=True))[counts >= len(samples) / 2]
    assert np.isnan(centred).any()
    for first, second in np.ndindex(len(samples), len(samples)):
        both = centred[np.isfinite(centred[:, first] + centred[:, second])]
        expected = np.corrcoef(both[:, first], both[:, second])[0, 1]
        assert quality["correlations"][first][second] == pytest.approx(expected, abs=1e-3)
    _, singular, axes = np.linalg.svd(np.nan_to_num(centred), full_matrices=False)
    scores = np.abs([sample["components"] for sample in samples.values()])
    assert scores == pytest.approx(np.abs(axes.T * singular)[:, :3], abs=1e-3)


def test_a_renewed_result_keeps_its_charts_and_its_warning(study, result):
    findings = result.summary["findings"]
    made = (result.path / "sample_quality.json").stat().st_mtime_ns
    renewed = study.run(result.path.parent, reference="pool", tsv=True)
    assert (renewed.path / "proteins.tsv").exists()
    assert (renewed.path / "sample_quality.json").stat().st_mtime_ns == made
    assert renewed.summary["findings"] == findings
    assert 'class="chart components"' in renewed.report.read_text("utf-8")


@pytest.mark.parametrize(
    ("change", "word", "is_said"),
    [
        ({}, "“pool”", True),
        ({"reference": None}, "mean of each plex", True),
        ({}, "50%", True),
        ({"min_purity": None}, "purity", False),
        ({}, " rough", False),
        ({"is_rough": True}, " rough", True),
        ({"source": "spectra", "ms_levels": [3]}, "MS3", True),
        ({"method": "label-free", "plexes": {}}, "plex", False),
    ],
)
def test_the_methods_follow_the_record(result, change, word, is_said):
    summary = {**result.summary, "quantification": result.summary["quantification"] | change}
    assert (word in methods_paragraph(summary).text) == is_said


@pytest.mark.slow
def test_from_the_warning_to_a_proteins_profile(study, result, page, tmp_path):
    def drawn():
        expect(page.locator(".chart:not(.drawn)")).to_have_count(0, timeout=60_000)
        assert page.evaluate("window.ran") is None

    with closing(Processes(tmp_path)) as processes:
        server = processes.serve("--data-root", study.samples.parent, "--workers", 1)
        # The pages need only the result, so it takes the place of that of a plain job.
        job = server.http.post("/api/jobs", json={"inputs": ["searches"]}).raise_for_status().json()["id"]
        server.client.wait(job, timeout=200)
        [folder] = [path.parent for path in server.workspace.rglob("searches/summary.json")]
        shutil.rmtree(folder)
        shutil.copytree(result.path, folder)
        address = f"/jobs/{job}/datasets/searches"
        server.log_in(page, address)
        expect(page.locator("#odd-samples")).to_contain_text(HOSTILE)
        expect(page.locator("#sample-legend span")).to_have_text(["A", "B", "pool"])
        page.locator("#sample-grouping").select_option("plex")
        expect(page.locator("#sample-legend span")).to_have_text(["plex1", "plex2", "several"])
        drawn()

        [group] = [
            row["group"] for row in pq.read_table(folder / "proteins.parquet").to_pylist() if row["proteins"] == ["P0"]
        ]
        rows = pq.read_table(folder / "protein_abundances.parquet", filters=[("group", "=", group)]).to_pylist()
        page.goto(f"{server.url}{address}/protein?accession=P0")
        drawn()
        cells = [row.locator("td").all_text_contents() for row in page.locator("#by-sample tbody tr").all()]
        assert {row[0]: row[2] for row in cells} == {row["sample"]: f"{row['log2_abundance']:.2f}" for row in rows}
        lines = json.loads(page.locator(".chart.profiles").get_attribute("data-figure"))["lines"]
        peptides = page.locator("#rows .peptide a")
        measured = pq.read_table(folder / "peptide_abundances.parquet")["proforma"].to_pylist()
        names = sorted({text[2:-2] for text in peptides.all_text_contents()}.intersection(measured))
        assert sorted(line["name"] for line in lines) == [f"{name} (unique)" for name in names]
        peptides.filter(has_text=names[0]).click()
        expect(page.locator("#by-sample tbody tr")).to_have_count(19)
        drawn()

        assert 'id="razor"' not in server.http.get(f"{address}/protein?accession=P0").text
        pq.write_table(
            pa.Table.from_pylist([row | {"is_razor": True} for row in rows]), folder / "protein_abundances.parquet"
        )
        assert 'id="razor"' in server.http.get(f"{address}/protein?accession=P0").text
        assert 'id="by-sample"' not in server.http.get(f"{address}/protein?accession=P1").raise_for_status().text

        summary = json.loads((folder / "summary.json").read_text())
        summary["findings"][0]["severity"] = "failure"
        (folder / "summary.json").write_text(json.dumps(summary))
        assert server.http.get(f"{address}/protein?accession=P0").status_code == 409
