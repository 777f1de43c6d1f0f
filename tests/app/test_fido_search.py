"""Fido's probabilities must mean what they say, on long lists and on short ones."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import percogrid
from percogrid import ProteinSettings, Settings
from percogrid.engine.calibration import simulation
from percogrid.scheduler.steps import infer as protein_steps
from support import data, write_rows


def has_finding(result, code):
    """Whether Fido has this remark: a warning, or only a note beside a list of picked groups."""
    severity = "note" if result.summary["proteins"]["q_value"] == "picked" else "warning"
    return any((finding["code"], finding["severity"]) == (code, severity) for finding in result.findings)


@pytest.mark.parametrize("preset", ["classic", "sensitive"])
@pytest.mark.parametrize("run", ["BSA1", "BSA2", "BSA3"])
def test_a_run_of_one_protein_gives_that_protein(tmp_path, run, preset):
    result = percogrid.run(data(f"bsa/{run}.pin"), tmp_path, settings=Settings(preset=preset)).datasets[run]
    rows = result.proteins().to_pylist()
    likely = [row for row in rows if row["probability"] >= 0.9]
    assert any("ALBU_BOVIN" in name for row in likely for name in row["proteins"])
    assert sum(row["is_decoy"] or all("SORC5" in name for name in row["proteins"]) for row in likely) <= 2
    assert result.summary["fido"]["undecided"] and has_finding(result, "fido-undecided")
    alone = [row for row in rows if not any(other["explained_by"] == row["group"] for other in rows)]
    assert not any(
        row["rests_on_shared"] for row in alone if row["n_candidate_unique_peptides"] == row["n_candidate_peptides"]
    )


@pytest.mark.parametrize("seed", [3, 4])
@pytest.mark.parametrize(("present", "spectra"), [(5, 1000), (50, 2500), (500, 8000)])
def test_probabilities_are_calibrated_at_any_size_of_sample(tmp_path, monkeypatch, present, spectra, seed):
    monkeypatch.setattr(simulation, "_PRESENT", present / 4000)
    study = percogrid.Simulation(runs=1, spectra=spectra, proteins=4000, correct=0.3, seed=seed)
    [result] = percogrid.run(percogrid.simulate(tmp_path, study), tmp_path / "out").datasets.values()
    truth = pq.read_table(tmp_path / "truth_proteins.parquet")
    names = set(truth.filter(truth["is_present"])["protein"].to_pylist())
    rows = result.proteins().to_pylist()
    chances, is_decoy = (np.array([row[name] for row in rows]) for name in ("probability", "is_decoy"))
    is_absent = np.array([names.isdisjoint(row["proteins"]) for row in rows])
    assert (~is_absent & (chances >= 0.9)).sum() >= present / 3
    assert (is_absent & (chances >= 0.9)).sum() <= max(2, 0.05 * (chances >= 0.9).sum())
    for least in (0.7, 0.5, 0.3):
        expected = (1 - chances[~is_decoy & (chances >= least)]).sum()
        assert (is_decoy & (chances >= least)).sum() <= expected + 3 * np.sqrt(expected + 1)
    assert result.summary["fido"]["undecided"] or present > 5
    assert not result.summary["fido"]["undecided"] or present < 500


def test_given_values_hold_on_a_short_list_and_the_decoys_objection_is_told(tmp_path):
    def run(**given):
        settings = Settings(proteins=ProteinSettings(**given))
        return percogrid.run(data("bsa/BSA3.pin"), tmp_path, settings=settings, overwrite=True).datasets["BSA3"]

    def point(result):
        return [result.summary["fido"][name] for name in ("alpha", "beta", "gamma")]

    assert point(run(alpha=0.3, gamma=(0.2, 0.8))) == [0.3, 0.01, 0.2]
    for result in (run(alpha=0.008, beta=0.01, gamma=0.9), run(calibrate=False)):
        assert point(result) == [0.008, 0.01, 0.9] and not result.summary["fido"]["undecided"]
        assert has_finding(result, "fido-overconfident") and not has_finding(result, "shared-evidence")


def test_only_a_good_shared_peptide_makes_a_group_rest_on_shared_ones(tmp_path):
    rows = [["AAK", "A", "0.99"], ["AAK", "B", "0.99"], ["CCK", "A", "0.99"], ["DDK", "B", "0.1"], ["EEK", "C", "0.2"]]
    rows += [["FFK", "C", "0.05"], ["FFK", "D", "0.05"]]
    settings = ProteinSettings(alpha=0.1, beta=0.01, gamma=0.9)
    table = percogrid.infer_proteins(write_rows(tmp_path / "t.tsv", rows), tmp_path / "o", settings=settings).proteins()
    assert min(table["probability"].to_pylist()) > 0.5
    assert table.filter(table["rests_on_shared"])["proteins"].to_pylist() == [["B"]]


def test_a_graph_in_shares_gives_the_same_search_and_table(pooled, tmp_path, monkeypatch):
    monkeypatch.setattr(protein_steps, "_PEPTIDES_PER_SHARE", 1000)
    steps = set()
    split = percogrid.infer_proteins(pooled.path, tmp_path, on_progress=lambda progress: steps.add(progress.step))
    assert "Choosing Fido's parameters" in steps
    assert split.summary["fido"] == pooled.summary["fido"]
    assert split.proteins().equals(pooled.proteins())
