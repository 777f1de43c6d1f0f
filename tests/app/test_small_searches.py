"""A search of a few hundred spectra leans on the engine's own score."""

import gzip
import re

import numpy as np
import pytest
from unfair import search

import percogrid
from percogrid import Settings, Simulation
from support import case, data, slices, true_errors

pytestmark = pytest.mark.slow


def summary_of(path, folder, **settings):
    options = {"name": "x", "settings": Settings(proteins=None, **settings), "overwrite": True}
    return percogrid.run(path, folder / "out", **options).datasets["x"].summary


@pytest.mark.parametrize(("name", "right"), [("small_run_hcd.pin.gz", 211), ("small_run_phospho.pin.gz", 156)])
def test_a_small_run_finds_about_what_its_engine_does_whatever_the_seed(tmp_path, name, right):
    for seed in range(1, 6):
        summary = summary_of(case(name), tmp_path, seed=seed)
        assert summary["counts"]["psms"]["0.01"] == pytest.approx(right, rel=0.1)
        assert (summary["psms"]["raw_score"]["accepted"]["0.01"], summary["model"]["fallback"]) == (right, None)


def test_slices_of_real_runs_gain_on_the_engine_and_on_classic(tmp_path):
    found = np.zeros(3)
    for name in ("phospho_rep1.pin.gz", "scope2_FP97AA.pin.gz", "msfragger_trailing_tabs.pin"):
        for path in slices(data(f"pin/{name}"), tmp_path, [200, 290, 290, 290, 500, 800, 1500]):
            default, classic = (summary_of(path, tmp_path, preset=preset) for preset in ("sensitive", "classic"))
            counts = default["psms"]["accepted"], classic["psms"]["accepted"], default["psms"]["raw_score"]["accepted"]
            found += [accepted["0.01"] for accepted in counts]
    assert found[0] > 1.03 * found[1:].max()


def test_derived_features_stay_off_until_there_is_evidence(tmp_path):
    for spectra, has_derived in ((60, False), (3000, True)):
        weights = summary_of(search(tmp_path / "run.pin", "fair", spectra, 1), tmp_path)["weights"]
        assert any(any(by_fold) for name, by_fold in weights.items() if name.startswith("run:")) == has_derived
        assert any(weights["deltCn"])


def test_small_runs_with_a_model_each_add_up_to_a_true_error_rate(tmp_path):
    runs = percogrid.simulate(tmp_path / "runs", Simulation(runs=30, spectra=600))
    settings = Settings(model_per="run", splits=2)
    result = percogrid.run(runs, tmp_path / "out", settings=settings).datasets["pooled"]
    errors = true_errors(result, tmp_path / "runs")
    assert result.trusted and errors["psms", 0.01] <= 0.015 and errors["psms", 0.05] <= 0.06
    assert len({str(run["model"]["weights"]) for run in result.summary["runs"]}) > 20


def test_the_main_score_that_a_file_names_is_the_baseline(tmp_path):
    text = gzip.decompress(case("omssa.idXML.gz").read_bytes()).decode()
    assert summary_of(case("omssa.idXML.gz"), tmp_path)["psms"]["raw_score"]["accepted"]["0.01"] == 271
    # A second score, which bears a well-known name and finds far more.
    better = r'\g<0><UserParam type="float" name="hyperscore" value="\1"/>'
    text = re.sub(r'<UserParam type="string" name="target_decoy" value="target"()/>', better.replace(r"\1", "1"), text)
    text = re.sub(r'<UserParam type="string" name="target_decoy" value="decoy"()/>', better.replace(r"\1", "0"), text)
    path = tmp_path / "two.idXML"
    path.write_text(text, "utf-8")
    summary = summary_of(path, tmp_path, leak_guard=False)
    assert ("hyperscore" in summary["weights"], summary["model"]["best_single_feature"]) == (True, "-OMSSA")


def test_the_sign_of_a_known_score_is_not_read_off_noise(tmp_path):
    for run in percogrid.simulate(tmp_path / "runs", Simulation(runs=6, spectra=300, correct=0)):
        assert summary_of(run, tmp_path, splits=1)["model"]["best_single_feature"] == "Xcorr"
