"""What a release stored must open in every later one. Never make these files again."""

import io
import json
import shutil
from collections import Counter

import httpx
import pyarrow.parquet as pq
import pytest

import percogrid
from support import ROOT

STORED = ROOT / "tests" / "fixtures" / "format-1"
ACCEPTED = {  # targets at q ≤ 0.05
    "workspace/results/2/liver": {"psms": 425, "peptides": 291, "proteins": 78},
    "workspace/results/3/sim0002": {"psms": 185, "peptides": 148, "proteins": 63},
    "proteins": {"proteins": 78},
}


@pytest.mark.parametrize("folder", ACCEPTED)
def test_a_stored_result_opens_whole(folder):
    result = percogrid.open_result(STORED / folder, strict=False)
    assert {level: len(getattr(result, level)(0.05)) for level in result.levels} == ACCEPTED[folder]
    assert {level: counts["0.05"] for level, counts in result.summary["counts"].items()} == ACCEPTED[folder]
    assert {"proteins", "probability", "q_value", "q_value_picked"} <= set(result.columns("proteins"))


def test_a_stored_result_can_be_exported_and_inferred_from(tmp_path):
    liver = STORED / "workspace/results/2/liver"
    percogrid.export(liver, tmp_path / "liver.mzTab", all=True, strict=False)
    assert (tmp_path / "liver.mzTab").read_text().count("\nPSM\t") >= 301
    assert len(percogrid.infer_proteins(liver, tmp_path / "out", strict=False).proteins(0.05)) == pytest.approx(
        78, abs=10
    )


@pytest.mark.parametrize("folder", list(ACCEPTED)[:2])
def test_a_stored_model_still_scores(tmp_path, folder):
    [result] = percogrid.run(STORED / "sim0001.pin.gz", tmp_path, model=STORED / folder).datasets.values()
    assert result.summary["model"]["kind"] == "linear SVM"
    assert len(result.psms(0.05)) > 1.2 * result.summary["psms"]["raw_score"]["accepted"]["0.05"]


def test_a_server_opens_a_stored_workspace(processes, tmp_path):
    shutil.copytree(STORED / "workspace", tmp_path / "workspace")
    server = processes.serve()
    jobs = [server.client.status(number) for number in (1, 2, 3)]
    assert [(job["state"], job["description"], job["priority"]) for job in jobs] == [
        ("cancelled", "Sent by mistake", 0),
        ("failed", "Liver, week 3", 0),
        ("done", "", 3),
    ]
    assert server.actions("run") == ["failed", "done", "done", "done"]
    for page in ("/", "/log", "/jobs/2", "/jobs/2/datasets/liver", "/jobs/3/datasets/sim0002/peptides"):
        assert server.http.get(page).status_code == 200
    liver = "/jobs/2/datasets/liver"
    assert server.http.get(f"{liver}/peptides").status_code == 409  # since it lacks a run
    best = percogrid.open_result(STORED / "workspace/results/2/liver", strict=False).psms(0.05).to_pylist()[0]
    bare = best["peptide"][2:-2]
    protein = best["proteins"][0]
    for page, text in {
        "/jobs/3/overview": "sim0002",
        f"{liver}/peptides?search={bare.lower()}&run={best['run']}": best["peptide"],
        f"{liver}/proteins?run={best['run']}&search={protein}": f">{protein}<",
        f"{liver}/protein?accession={protein}&q=1": best["peptide"],
        f"{liver}/peptide?proforma={bare}": best["psm_id"],
        f"{liver}/match?proforma={bare}&run={best['run']}&psm_id={best['psm_id']}": "No spectra were given",
        f"{liver}/compare?other=3/sim0002": "In both",
        f"{liver}/exports/mztab": "\nPSM\t",
    }.items():
        address = httpx.URL(page).copy_add_param("strict", "false")
        assert text in server.http.get(address).raise_for_status().text, page
    assert server.http.get(f"{liver}/exports/protein_matrix?strict=false").status_code == 404
    table = server.http.get("/api/jobs/2/datasets/liver/tables/psms/tsv", params={"q": 0.05, "strict": False})
    assert len(table.text.splitlines()) == 1 + 425


SECOND = ROOT / "tests" / "fixtures" / "release-2"


def test_the_second_releases_results_open_whole(tmp_path):
    liver = percogrid.open_result(SECOND / "workspace/results/1/liver")
    assert [len(getattr(liver, level)(0.05)) for level in liver.levels] == [447, 279, 71]
    assert sum(liver.peptide_runs()["n_psms"].to_pylist()) > 300
    assert liver.protein_matrix().column_names[-2:] == liver.runs == ["sim0001", "sim0002"]
    assert {"fdr_group", "group_q_value", "proforma"} <= set(liver.columns("peptides"))
    assert liver.proteins(0.05)["gene"][0].as_py().startswith("Sim")
    assert len(percogrid.open_result(SECOND / "proteins").proteins(0.05)) == 44
    percogrid.export(liver, tmp_path / "liver.mzTab", all=True)
    assert (tmp_path / "liver.mzTab").read_text().count("\nPSM\t") >= 447


def test_the_second_releases_model_gives_the_scores_that_it_gave(tmp_path):
    liver = percogrid.open_result(SECOND / "workspace/results/1/liver")
    [found] = percogrid.run(SECOND / "sim0001.pin.gz", tmp_path, model=liver.path).datasets.values()
    then = {row["psm_id"]: row["score"] for row in liver.psms().to_pylist() if row["run"] == "sim0001"}
    assert {row["psm_id"]: row["score"] for row in found.psms().to_pylist()} == pytest.approx(then, abs=2e-4)


def test_a_server_opens_the_second_releases_workspace(processes, tmp_path):
    shutil.copytree(SECOND / "workspace", tmp_path / "workspace")
    server = processes.serve()
    assert [(job["id"], job["state"], job["description"]) for job in server.client.jobs()] == [
        (1, "done", "Liver, week 3")
    ]
    assert "core-lab" in [token["name"] for token in server.client.tokens()]
    assert "deleted" in server.actions("job")
    [best] = percogrid.open_result(SECOND / "workspace/results/1/liver").proteins(0.05)["proteins"][0].as_py()[:1]
    for page in ("/", "/jobs/1", "/jobs/1/datasets/liver", f"/jobs/1/datasets/liver/protein?accession={best}"):
        assert server.http.get(page).status_code == 200


THIRD = ROOT / "tests" / "fixtures" / "release-3"


def test_the_third_releases_results_open_whole(tmp_path):
    liver = percogrid.open_result(THIRD / "workspace/results/2/liver")
    assert [len(getattr(liver, level)(0.05)) for level in liver.levels] == [441, 282, 70]
    assert [run["sample"]["condition"] for run in liver.summary["runs"]] == ["fed", "fasted"]
    assert "is_contaminant" in liver.columns("proteins")
    percogrid.export(liver, tmp_path / "matrices", format="matrices", q=0.05, by="condition")
    header = (tmp_path / "matrices" / "protein_matrix.tsv").read_text("utf-8").splitlines()[0]
    assert {"fed", "fasted"} <= set(header.split("\t"))
    combined = percogrid.open_result(THIRD / "combined")
    assert sorted(Counter(combined.psms(0.05)["search"].to_pylist()).values()) == [61, 187]
    assert len(combined.summary["searches"]) == 2


def test_the_third_releases_model_gives_the_scores_that_it_gave(tmp_path):
    liver = percogrid.open_result(THIRD / "workspace/results/2/liver")
    [found] = percogrid.run(THIRD / "sim0001.pin.gz", tmp_path, model=liver.path).datasets.values()
    then = {row["psm_id"]: row["score"] for row in liver.psms().to_pylist() if row["run"] == "sim0001"}
    assert {row["psm_id"]: row["score"] for row in found.psms().to_pylist()} == pytest.approx(then, abs=2e-4)


def test_a_server_opens_the_third_releases_workspace_with_its_projects(processes, tmp_path):
    shutil.copytree(THIRD / "workspace", tmp_path / "workspace")
    server = processes.serve()
    assert sorted((job["id"], job["project"]) for job in server.client.jobs()) == [
        (1, "hepatology"),
        (2, "hepatology"),
        (3, None),
    ]
    customer = server.http_with("token-of-the-fixture")
    assert [customer.get(f"/jobs/{job}").status_code for job in (1, 2, 3)] == [200, 200, 404]
    assert "fasted" in customer.get("/jobs/2/datasets/liver").text


FOURTH = ROOT / "tests" / "fixtures" / "release-4"
FORMAT_1_SUMMARIES = sorted(path for release in (STORED, SECOND, THIRD) for path in release.glob("**/summary.json"))


def test_the_fourth_releases_result_opens_with_its_genes_sites_and_abundances(tmp_path):
    liver = percogrid.open_result(FOURTH / "workspace/results/1/liver")
    lists = {"psms": 1587, "peptides": 671, "proteins": 142, "genes": 122, "sites": 452}
    assert {level: len(getattr(liver, level)(0.05)) for level in lists} == lists
    tables = {"peptide_groups": 612, "peptide_genes": 580, "peptide_sites": 297}
    tables |= {"peptide_abundances": 1202, "protein_abundances": 246, "gene_abundances": 218, "site_abundances": 594}
    assert {table: len(getattr(liver, table)()) for table in tables} == tables
    assert set(liver.protein_abundance_matrix().column_names[-2:]) == {"mouse1", "mouse2"}
    [msstats] = percogrid.export(liver, tmp_path / "liver.csv", format="msstats")
    assert "fasted" in msstats.read_text("utf-8")


def test_the_fourth_releases_model_gives_the_scores_that_it_gave(tmp_path):
    stored = percogrid.open_result(FOURTH / "workspace/results/2/sim0001")
    [found] = percogrid.run(FOURTH / "sim0001.pin.gz", tmp_path, model=stored.path).datasets.values()
    then = {row["psm_id"]: row["score"] for row in stored.psms().to_pylist()}
    assert {row["psm_id"]: row["score"] for row in found.psms().to_pylist()} == pytest.approx(then, abs=2e-4)


def test_a_server_opens_the_fourth_releases_workspace(processes, tmp_path):
    shutil.copytree(FOURTH / "workspace", tmp_path / "workspace")
    server = processes.serve()
    jobs = sorted((job["id"], job["project"], job["exit_status"]) for job in server.client.jobs())
    assert jobs == [(1, "hepatology", 0), (2, None, 0)]
    customer = server.http_with("token-of-the-fixture")
    assert [customer.get(f"/jobs/{job}").status_code for job in (1, 2)] == [200, 404]
    for page, text in {"": "mouse1", "/genes": "gene?", "/sites": "Phospho"}.items():
        assert text in customer.get(f"/jobs/1/datasets/liver{page}").text


@pytest.mark.parametrize("release", [STORED, SECOND, THIRD, FOURTH], ids=lambda path: path.name)
def test_a_server_gives_every_stored_table_with_todays_columns(processes, tmp_path, release):
    shutil.copytree(release / "workspace", tmp_path / "workspace")
    server = processes.serve()
    lenient = {"strict": "false", "decoys": "true", "q": 1}
    for folder in release.glob("workspace/results/*/*/summary.json"):
        result = percogrid.open_result(folder.parent, strict=False)
        base = f"/jobs/{folder.parent.parent.name}/datasets/{result.name}"
        server.http.get(base, params=lenient).raise_for_status()
        for level in result.levels:
            table = getattr(result, level)()
            download = server.http.get(f"/api{base}/tables/{level}/parquet", params=lenient).content
            best_first = table.sort_by("q_value" if level == "proteins" else [("score", "descending")])
            assert str(pq.read_table(io.BytesIO(download)).to_pylist()) == str(best_first.to_pylist())
            page = server.http.get(f"/api{base}/tables/{level}", params=lenient | {"sort": "pep", "limit": 5}).json()
            assert list(page["rows"][0]) == table.column_names
            assert [row["pep"] for row in page["rows"]] == table.sort_by("pep")["pep"].to_pylist()[:5]
            server.http.get(f"{base}/{level}", params=lenient).raise_for_status()
            assert level != "proteins" or {"pep_fido", "n_candidate_peptides"} <= set(page["rows"][0])


def test_results_whose_job_is_not_in_the_database_are_shown_but_to_no_project(processes, tmp_path):
    shutil.copytree(THIRD / "workspace" / "results", tmp_path / "workspace" / "results")
    server = processes.serve()
    customer = server.http_with(server.client.add_token("ann", projects="hepatology"))
    for page in ("/jobs/2/datasets/liver", "/jobs/2/datasets/liver/compare"):
        assert [http.get(page).status_code for http in (server.http, customer)] == [200, 404]


@pytest.mark.parametrize("path", FORMAT_1_SUMMARIES, ids=lambda path: str(path.parent.relative_to(STORED.parent)))
def test_every_result_of_format_1_is_upgraded_in_memory_and_loses_nothing(path):
    stored = json.loads(path.read_bytes())
    result = percogrid.open_result(path.parent, strict=False)
    assert (stored["format_version"], result.summary["format_version"], result.summary["upgraded_from"]) == (1, 2, 1)
    assert {*stored["warnings"], *stored.get("notes", [])} <= {finding["message"] for finding in result.findings}
    assert (result.trusted, result.complete) == (stored.get("trusted"), stored["complete"])
    renamed = {
        "n_peptides": "n_candidate_peptides",
        "n_unique_peptides": "n_candidate_unique_peptides",
        "pep": "pep_fido",
    }
    for level in result.levels:
        old = pq.read_table(path.with_name(f"{level}.parquet"))
        new = getattr(result, level)()
        for name in old.column_names:
            now = renamed.get(name, name) if level == "proteins" else name
            assert str(new[now].to_pylist()) == str(old[name].to_pylist()), (level, name)
        assert (
            {"is_contaminant", "explained_by"} <= set(new.column_names)
            if level == "proteins"
            else new["proforma"].null_count == 0
        )
    if "proteins" in result.levels and "pep_picked" in result.columns("proteins"):
        accepted = result.proteins(0.05)
        assert accepted["pep"].equals(
            accepted["pep_picked" if stored["proteins"]["q_value"] == "picked" else "pep_fido"]
        )


@pytest.mark.parametrize("has_verdict", [True, False])
def test_what_an_earlier_release_doubted_is_a_failure(tmp_path, has_verdict):
    folder = shutil.copytree((THIRD if has_verdict else STORED) / "workspace/results/3/sim0002", tmp_path / "result")
    stored = json.loads((folder / "summary.json").read_bytes())
    doubt = "Among poor matches there are 462 decoys to 3,924 targets, not 1 per target."
    stored |= {"warnings": [doubt]} | ({"trusted": False, "doubts": [doubt]} if has_verdict else {})
    (folder / "summary.json").write_text(json.dumps(stored))
    result = percogrid.open_result(folder)
    assert (result.trusted, result.findings[0]["code"]) == (False, "decoy-imbalance")
    with pytest.raises(percogrid.UnsoundResultError):
        result.peptides(0.05)
