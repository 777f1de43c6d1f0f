import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import percogrid
from percogrid import Settings
from percogrid.engine.errors import InputError
from percogrid.engine.features.composition import RESIDUES, Composition, composition_keys
from percogrid.engine.naming.peptides import parse
from percogrid.engine.rescoring.model import DERIVATION, Model
from percogrid.engine.rescoring.sample import Sample
from percogrid.engine.run_models import examples, regression
from percogrid.engine.run_models.examples import Candidates, Examples, ExampleSearch
from percogrid.engine.run_models.traits import PeptideTraits
from support import case, read_rows, write_rows

residues = st.tuples(
    st.sampled_from(RESIDUES), st.sampled_from(["", "", "[15.99]", "[UNIMOD:21]", "(Ox M)", "(Phospho (STY))", "*"])
)


@given(
    st.lists(
        st.tuples(st.lists(residues, min_size=2, max_size=9), st.sampled_from(["{}", "K.{}.A", "-.n[42]{}.-"])),
        min_size=1,
    )
)
def test_composition_equals_counting_by_hand(peptides):
    found = Composition.of(pa.array([form.format("".join(map("".join, sites))) for sites, form in peptides]))
    for at, (sites, form) in enumerate(peptides):
        letters = [letter for letter, _ in sites]
        assert found.counts[at].tolist() == [letters.count(residue) for residue in RESIDUES]
        assert [RESIDUES[n] for n in found.ends[at]] == [*letters[:2], *letters[-2:]]
        assert (found.mod_rows == at).sum() == sum(bool(mod) for _, mod in sites) + ("42" in form)


@pytest.mark.parametrize(
    ("peptide", "mods"),
    [
        ("K.NAYmEC.R", {4: 0}),
        ("nAYMEc", {1: 0, 6: 0}),
        ("n[42]NAYMECc[-1]", {0: 42, 7: -1}),
        ("NApYoxMEC", {3: 80, 4: 16}),
        ("_(Acetyl (Protein N-term))NAYM(Oxidation (M))EC_", {0: 42, 4: 16}),
        ("NAYM(ox)EC[Carbamidomethyl]", {4: 16, 6: 57}),
        ("NAY[Label:13C(6)15N(2)]MEC", {3: 8}),
    ],
)
def test_every_spelling_keeps_its_residues(peptide, mods):
    sequence, found = parse(peptide)
    assert (sequence, {site: round(mass) for site, mass in found.items()}) == ("NAYMEC", mods)
    composition = Composition.of(pa.array(["NAYMEC", peptide]))
    assert composition.counts[0].tolist() == composition.counts[1].tolist()
    assert composition.mod_rows.tolist() == [1] * len(mods)


def test_a_peptide_shares_its_fold_with_its_forms_and_its_shuffles():
    keys = Composition.of(pa.array(["K.PEMLK.A", "PEM[16]IK", "R.LMEPK.-", "PEMLR"])).keys()
    assert keys[0] == keys[1] == keys[2] != keys[3]
    assert np.array_equal(composition_keys(pa.table({"sequence": ["PEMLK", "PEMIK", "LMEPK", "PEXMLR"]})), keys)


def test_leaving_one_out_equals_fitting_without_it(monkeypatch):
    monkeypatch.setattr(regression, "_REWEIGHTINGS", 0)
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 4))
    values = rng.standard_normal(30)
    keys = np.arange(30, dtype=np.uint64)
    predicted = regression.LeaveOneOutRidge(design, values, 2, keys).predict(design + 1, keys)
    for at in range(30):
        x = np.delete(design, at, axis=0)
        y = np.delete(values, at)
        assert predicted[at] == pytest.approx((design[at] + 1) @ np.linalg.solve(x.T @ x + 2 * np.eye(4), x.T @ y))


def test_without_pulls_the_residuals_are_those_of_fitting_without_each_row(monkeypatch):
    monkeypatch.setattr(regression, "_PULLS", 0)
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 40))
    values = rng.standard_normal(30)
    residuals = regression.PulledRidge(design, values, 2).residuals
    for at in range(30):
        x = np.delete(design, at, axis=0)
        y = np.delete(values, at)
        assert values[at] - residuals[at] == pytest.approx(
            design[at] @ np.linalg.solve(x.T @ x + 2 * np.eye(40), x.T @ y)
        )


@pytest.mark.parametrize("ridge", [regression.PulledRidge, regression.WeightedRidge])
def test_wrong_matches_do_not_bend_a_regression(ridge):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((600, 20))
    truth = rng.standard_normal(20)
    values = design @ truth + rng.normal(0, 0.1, 600)
    values[:30] = rng.normal(0, 5, 30)
    fit = ridge(design, values, 0.01)
    assert (
        np.abs(fit.coefficients - truth).max() < 0.02 < 0.1 < np.abs(np.linalg.lstsq(design, values)[0] - truth).max()
    )
    assert fit.spread == pytest.approx(0.1, rel=0.15)


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=30))
def test_quantiles_equal_numpys(values):
    expected = np.quantile(values, np.linspace(0, 1, 8))
    assert regression.even_quantiles(np.array(values), 8) == pytest.approx(expected, abs=1e-6)


def candidates(count, right_share, is_sorted_by_label=False):
    """Matches with one feature, which sets the right ones far apart, and with random peptides."""
    rng = np.random.default_rng(0)
    is_right = rng.random(count) < right_share
    is_decoy = ~is_right & (rng.random(count) < 0.5)
    scores = rng.standard_normal(count) + 8 * is_right
    keys = rng.integers(0, 2**63, count, np.uint64)
    psms = {
        "sequence": ["".join(row) for row in rng.choice(list(RESIDUES), (count, 14))],
        "retention_time": np.full(count, np.nan),
        "scan": rng.random(count) + is_sorted_by_label * is_decoy,
        "is_right": is_right,
    }
    return Candidates(Sample(scores[None].astype(np.float32), is_decoy, keys, keys, keys), pa.table(psms))


@pytest.mark.parametrize(
    ("right_share", "is_sorted_by_label", "searched"),
    [(0.5, False, [1000]), (0.06, False, [1000, 5000]), (0.5, True, [1000, 5000])],
)
def test_a_few_matches_are_searched_for_examples_unless_they_leave_a_want_or_a_doubt(
    monkeypatch, right_share, is_sorted_by_label, searched
):
    sizes = []
    monkeypatch.setattr(
        examples, "first_pass", lambda sample, *_: sizes.append(len(sample.matches)) or sample.features[0]
    )
    pieces = [candidates(5000, right_share, is_sorted_by_label)]
    found = Examples.find(pieces, 1, Settings(), ExampleSearch(most_peptides=200, first_try=1000))
    assert sizes == pytest.approx(searched, rel=0.1)
    assert len(found.known) == 200 and found.psms["is_right"].to_numpy().mean() > 0.95
    assert found.time == (None if is_sorted_by_label else "scan")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return percogrid.simulate(tmp_path_factory.mktemp("run"), percogrid.Simulation(runs=1, spectra=5000))[0]


def derived(tmp_path, rows):
    job = percogrid.run(write_rows(tmp_path / "x.pin", rows), tmp_path / "out", settings=Settings(proteins=None))
    return job.datasets["x"].summary["runs"][0]["derived_features"]


def test_retention_is_used_only_where_it_predicts(run, tmp_path):
    rows = read_rows(run)
    assert "run:RetentionSurprise" in derived(tmp_path, rows)["used"]
    for row in rows[1:]:
        row[rows[0].index("RetentionTime")] = str(int(row[2]) * 7919 % 1000)
    used = derived(tmp_path, rows)["used"]
    assert "run:RetentionSurprise" not in used and "run:MassSurprise" in used


def test_a_run_too_small_for_models_keeps_its_traits_and_is_flagged(run, study, tmp_path):
    small = write_rows(tmp_path / "small.pin", read_rows(study[1])[:101])
    pooled = percogrid.run([small, run], tmp_path / "out", settings=Settings(proteins=None)).datasets["pooled"].summary
    used = {run["name"]: run["derived_features"]["used"] for run in pooled["runs"]}["small"]
    assert used == [f"run:{name}" for name in PeptideTraits.names]
    assert all(pooled["weights"]["run:WithoutModels"])


def test_a_feature_that_tells_decoys_by_their_build_is_switched_off(run, tmp_path):
    rows = read_rows(run)
    at = rows[0].index("Peptide")
    for row in rows[2::2]:
        row[at] = f"K.K{row[at][2:-3]}.A"  # lysine at the other end
    assert "run:EndsInK" in derived(tmp_path, rows)["unfair"]


def test_proteins_have_no_bearing_on_scores(run, tmp_path):
    rows = read_rows(run)
    renamed = [rows[0], *([*row[: len(rows[0]) - 1], "decoy_" * (row[1] == "-1") + "one"] for row in rows[1:])]
    scores = []
    for name, table in (("a", rows), ("b", renamed)):
        job = percogrid.run(write_rows(tmp_path / f"{name}.pin", table), tmp_path, settings=Settings(proteins=None))
        scores.append(np.sort(job.datasets[name].psms()["score"].to_numpy()))
    assert scores[0] == pytest.approx(scores[1], abs=0.002)


@pytest.mark.parametrize("derivation", [0, 1.5, "2", DERIVATION + 1])
def test_a_model_of_an_unknown_derivation_is_refused(single, tmp_path, derivation):
    model = json.loads((single.path / "model.json").read_text())
    assert model["derivation"] == DERIVATION
    (tmp_path / "model.json").write_text(json.dumps(model | {"derivation": derivation}))
    with pytest.raises(InputError):
        Model.load(tmp_path / "model.json")


def test_a_model_that_holds_the_logarithm_of_a_logarithm_still_applies(tmp_path):
    path = case("erwinia_comet.idXML.gz")
    settings = Settings(preset="classic", proteins=None)
    [trained] = percogrid.run(path, tmp_path / "trained", settings=settings).datasets.values()
    model = json.loads((trained.path / "model.json").read_text())
    at = model["features"].index("COMET:lnExpect")
    model["features"][at] = "ln_COMET:lnExpect"
    model["fallback"] = "so that the score is this feature"
    model["single"] = {"feature": at, "sign": 1, "knots": [-700, 700], "scores": [-700, 700]}
    (tmp_path / "old.json").write_text(json.dumps(model))
    [applied] = percogrid.run(path, tmp_path / "out", model=tmp_path / "old.json", settings=settings).datasets.values()
    assert min(applied.psms()["score"].to_pylist()) == pytest.approx(np.log(1e-300), abs=1e-3)
