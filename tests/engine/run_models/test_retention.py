import csv
import gzip
import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import percogrid
from percogrid import Settings
from percogrid.engine.features.composition import RESIDUES, Composition
from percogrid.engine.prediction import deeplc, network
from percogrid.engine.prediction.cache import PredictionCache, stored_precision
from percogrid.engine.prediction.sites import Sites
from percogrid.engine.prediction.tokens import tokenise, tokens_of
from percogrid.engine.run_models.observations import Observations
from percogrid.engine.run_models.retention import Retention
from percogrid.nodes.tasks import derive as predicting
from percogrid.scheduler.steps import derive, exchange
from support import ROOT, assert_same_tables, data, read_rows, write_rows


def coordinates(peptides):
    return network.predict_coordinates(tokenise(Sites.of(pa.array(peptides))))


def observed(peptides, times, predicted=True):
    """One row for each set of residues, in the order of their keys."""
    rows = np.unique(Composition.of(pa.array(peptides)).keys(), return_index=True)[1]
    unused = dict.fromkeys(("precursor_mass", "calculated_mass", "charge"), np.ones(len(peptides)))
    psms = pa.table({"peptide": peptides, "time": times, **unused}).take(rows)
    return Observations.of(psms, "time", coordinates(peptides)[rows, : None if predicted else 0])


@pytest.fixture(scope="module")
def peptides():
    rng = np.random.default_rng(0)
    return ["".join(rng.choice(list(RESIDUES), size)) + "K" for size in rng.integers(6, 22, 600)]


@pytest.fixture(scope="module")
def times(peptides):
    """On a gradient that bends."""
    return 40 * np.tanh(coordinates(peptides)[:, 0] / 2) + np.random.default_rng(1).normal(0, 0.5, len(peptides))


def test_the_predictor_is_calibrated_to_a_gradient_that_bends(peptides, times):
    calibrated, from_run = (Retention(observed(peptides, times, predicted)).record for predicted in (True, False))
    assert calibrated["predicted"] and not from_run["predicted"]
    assert calibrated["unexplained"] < 0.05 < 0.1 < from_run["unexplained"]


def test_it_gives_way_to_a_better_model_of_the_run_and_to_none_in_noise(peptides):
    rng = np.random.default_rng(2)
    effects = dict(zip(RESIDUES, rng.normal(0, 10, 20), strict=True))
    by_position = [effects[peptide[1]] - effects[peptide[-2]] + rng.normal() for peptide in peptides]
    model = Retention(observed(peptides, by_position))
    assert model.is_supported and not model.record["predicted"]
    assert not Retention(observed(peptides, rng.random(len(peptides)))).is_supported


def test_a_time_has_no_bearing_on_the_prediction_for_its_own_peptide(peptides, times):
    seen = observed(peptides, times)
    changed = replace(seen, times=seen.times + np.eye(len(seen.keys))[7])
    before, after = (np.array(Retention(known).features(seen)) for known in (seen, changed))
    assert np.array_equal(before[:, 7], after[:, 7]) and (before[0] != after[0]).mean() > 0.5


def test_a_hilic_column_is_modelled_at_least_as_well_as_without_the_predictor():
    with gzip.open(data("retention/hilic.csv.gz"), "rt") as handle:
        rows = list(csv.DictReader(handle))[::18]
    given = [row["seq"] for row in rows], [float(row["tr"]) for row in rows]
    ours, from_run = (Retention(observed(*given, predicted)).record["unexplained"] for predicted in (True, False))
    assert ours <= from_run < 0.3


def run(inputs, output, model=None, **settings):
    job = percogrid.run(inputs, output, name="x", model=model, settings=Settings(proteins=None, **settings))
    assert not job.failed_runs
    return job.datasets["x"]


def test_each_spectrum_file_of_one_input_has_its_own_calibration(study, tmp_path):
    (header, *first), (_, *second) = map(read_rows, study[:2])
    at = header.index("RetentionTime")
    for row in second:
        row[at] = f"{500 - 3 * float(row[at]):.3f}"
    named = [
        [*row[:3], name, *row[3:]]
        for name, rows in (("filename", [header]), ("a", first), ("b", second))
        for row in rows
    ]
    runs = run(write_rows(tmp_path / "x.pin", named), tmp_path / "out").summary["runs"]
    fits = [fit for run in runs for fit in run["derived_features"]["retention"]]
    assert len(fits) == 2 and all(fit["unexplained"] < 0.35 for fit in fits)


@pytest.mark.parametrize("predictor", ["builtin", "deeplc"])
def test_a_peptide_is_predicted_about_once_for_all_runs(study, tmp_path, monkeypatch, predictor):
    asked = []
    predict = network.predict_coordinates
    for module in (network, deeplc):
        monkeypatch.setattr(
            module, "predict_coordinates", lambda tokens: asked.extend(tokens.to_pylist()) or predict(tokens)
        )
    predicting._cache_of_process.cache_clear()
    settings = Settings(predictor=predictor, proteins=None)
    execution = percogrid.Execution(threads=1)
    percogrid.run(study, tmp_path, settings=settings, execution=execution)
    listed = [{row[rows[0].index("Peptide")] for row in rows[1:]} for rows in map(read_rows, study)]
    distinct = len(set().union(*listed))
    assert distinct <= len(asked) <= distinct * (1.02 if predictor == "builtin" else 1) < 0.8 * sum(map(len, listed))


def test_a_cache_that_is_far_too_small_gives_the_same_predictions():
    rng = np.random.default_rng(0)
    cache = PredictionCache(7)
    known = pa.array(["".join(rng.choice(list(RESIDUES), 9)) + "C" for _ in range(40)])
    for fixed in [{}, {}, {"C": 57.0215}] * 3:
        asked = known.take(rng.integers(40, size=30))
        expected = stored_precision(network.predict_coordinates(tokens_of(asked, fixed)))
        assert (cache.coordinates(asked, fixed) == expected).all()


def test_deeplcs_answers_find_their_runs_through_bundles(study, pooled, tmp_path, monkeypatch):
    monkeypatch.setattr(deeplc, "predict_coordinates", network.predict_coordinates)
    monkeypatch.setattr(derive, "_PSMS_OF_A_RUN", 600)
    monkeypatch.setattr(exchange, "FAN_OUT", 2)
    result = percogrid.run(study, tmp_path, settings=Settings(predictor="deeplc")).datasets["pooled"]
    assert_same_tables(pooled, result)


def test_without_its_extra_deeplc_says_how_to_install_it(study, tmp_path, monkeypatch):
    monkeypatch.setattr(deeplc, "find_spec", lambda name: None)
    job = percogrid.run(study[0], tmp_path, settings=Settings(predictor="deeplc"))
    assert not job.datasets and "pip install '.[deeplc]'" in job.failed_datasets["sim0001"]


@pytest.mark.parametrize("predictor", ["none", "deeplc"])
def test_a_saved_model_gets_the_predictor_that_it_was_trained_with(study, single, tmp_path, monkeypatch, predictor):
    predict = network.predict_coordinates
    monkeypatch.setattr(deeplc, "predict_coordinates", lambda tokens: predict(tokens)[:, :5])
    monkeypatch.setattr(network, "predict_coordinates", None)
    trained = run(study[0], tmp_path / "trained", predictor=predictor)
    assert_same_tables(trained, run(study[0], tmp_path / "applied", model=trained.path))


def test_a_model_of_the_first_release_gives_the_scores_that_it_gave(tmp_path):
    stored = ROOT / "tests" / "fixtures" / "format-1"
    liver = percogrid.open_result(stored / "workspace/results/2/liver")
    found = run(shutil.copy(stored / "sim0001.pin.gz", tmp_path), tmp_path / "out", model=liver.path)
    then, now = ({row["psm_id"]: row["score"] for row in result.psms().to_pylist()} for result in (liver, found))
    assert "run:RetentionSurprise" in found.summary["runs"][0]["derived_features"]["used"]
    assert len(now) > 500 and now == {name: then.get(name) for name in now}


def test_a_model_of_the_first_derivation_gives_the_scores_that_it_gave(tmp_path):
    stored = ROOT / "tests" / "fixtures" / "release-3"
    liver = percogrid.open_result(stored / "workspace/results/2/liver")
    found = run(shutil.copy(stored / "sim0001.pin.gz", tmp_path), tmp_path / "out", model=liver.path)
    then, now = (
        {row["psm_id"]: row["score"] for row in result.psms().to_pylist() if row["run"] == "sim0001"}
        for result in (liver, found)
    )
    assert "run:RetentionSurprise" in found.summary["runs"][0]["derived_features"]["used"]
    assert len(now) > 300 and now == pytest.approx(then, abs=1e-5)
