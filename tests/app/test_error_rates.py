"""Yield beside Percolator, and error rates against entrapment and simulated truth."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import percogrid
from percogrid import ProteinSettings, Settings, Simulation
from support import data, noisy_copies, read_rows, true_errors, write_rows

pytestmark = pytest.mark.slow

# Peptides at q ≤ 0.01 by Percolator 3.08, the mean of five seeds.
PERCOLATOR = {
    "yeast_entrapment.pin": 913,
    "phospho_rep1.pin.gz": 19_732,
    "scope2_FP97AA.pin.gz": 2697,
    "scope2_FP97AB.pin.gz": 2168,
}


def only(job):
    assert job.ok
    [result] = job.datasets.values()
    return result


def entrapment_error(table):
    hits = [all("mimic" in name for name in proteins) for proteins in table["proteins"].to_pylist()]
    return np.mean(hits) * (1 + 1 / 9)


@pytest.mark.parametrize("name", PERCOLATOR)
def test_classic_finds_as_many_peptides_as_percolator(tmp_path, name):
    counts = []
    for seed in (1, 2, 3):
        settings = Settings(preset="classic", seed=seed, proteins=None)
        result = only(percogrid.run(data(f"pin/{name}"), tmp_path, settings=settings, overwrite=True))
        counts.append(len(result.peptides(0.01)))
    assert np.mean(counts) >= 0.99 * PERCOLATOR[name]


@pytest.mark.parametrize("fdr", ["competition", "mix-max", "pi0"])
def test_the_entrapment_error_is_near_the_reported_one(tmp_path, fdr):
    settings = Settings(preset="classic", fdr=fdr, proteins=None)
    result = only(percogrid.run(data("pin/yeast_entrapment.pin"), tmp_path, settings=settings))
    for level in (result.psms, result.peptides):
        assert entrapment_error(level(0.01)) <= 0.015
        assert entrapment_error(level(0.05)) <= 0.06
    if fdr != "competition":
        assert result.summary["psms"]["pi0"] == pytest.approx(0.866, abs=0.03)


def test_the_small_real_files_run_to_the_end(tmp_path):
    small = [path for path in data("pin").iterdir() if path.name not in PERCOLATOR]
    assert len(percogrid.run(small, tmp_path, each=True).datasets) == len(small) >= 6
    bsa = only(percogrid.run([data(f"bsa/BSA{n}.pin") for n in (1, 2, 3)], tmp_path))
    assert "ALBU_BOVIN" in bsa.proteins()["proteins"][0].as_py()[0]


def test_pure_noise_gives_no_discoveries(tmp_path):
    runs = percogrid.simulate(tmp_path / "runs", Simulation(runs=12, spectra=3000, correct=0))
    for job in (percogrid.run(runs, tmp_path / "a", each=True), percogrid.run(runs, tmp_path / "b")):
        assert job.ok
        for result in job.datasets.values():
            assert [counts["0.01"] for counts in result.summary["counts"].values()] == [0, 0, 0]


@pytest.mark.parametrize("preset", ["classic", "sensitive"])
def test_many_blank_runs_with_a_model_each_give_no_discoveries(tmp_path, preset):
    runs = percogrid.simulate(tmp_path / "runs", Simulation(runs=100, spectra=300, correct=0))
    settings = Settings(preset=preset, model_per="run", proteins=None)
    result = only(percogrid.run(runs, tmp_path / "out", settings=settings))
    assert len(result.psms(0.05)) == len(result.peptides(0.05)) == 0


def test_a_filtered_run_is_named_though_the_pool_hides_it(tmp_path):
    runs = percogrid.simulate(tmp_path / "runs", Simulation(runs=8, spectra=2000))
    header, *rows = read_rows(runs[3])
    write_rows(runs[3], [header, *(row for row in rows if row[1] == "1" or int(row[2]) % 2)])
    job = percogrid.run(runs, tmp_path / "out", settings=Settings(proteins=None))
    assert job.status == 3
    assert [(finding["code"], finding["run"]) for finding in job.datasets["pooled"].findings] == [
        ("decoy-imbalance", "sim0004")
    ]


def test_mix_max_is_refused_for_the_top_ranks_of_a_concatenated_search(tmp_path):
    settings = Settings(preset="classic", fdr="mix-max", proteins=None)
    assert percogrid.run(data("pin/scope2_FP97AB.pin.gz"), tmp_path / "a", settings=settings).ok
    with pytest.raises(percogrid.InputError, match="concatenated"):
        percogrid.run(data("bsa/BSA1.pin"), tmp_path / "b", settings=settings)


def test_simulated_error_rates_are_true(tmp_path):
    runs = percogrid.simulate(tmp_path / "runs", Simulation(runs=6, proteins=12_000))
    result = only(percogrid.run(runs, tmp_path / "out", settings=Settings(preset="classic")))
    truth = pq.read_table(tmp_path / "runs" / "truth_psms.parquet").to_pydict()
    correct = {name for name, is_correct in zip(truth["psm_id"], truth["is_correct"], strict=True) if is_correct}
    proteins = pq.read_table(tmp_path / "runs" / "truth_proteins.parquet").to_pylist()
    present = {row["protein"] for row in proteins if row["is_present"]}
    for q in (0.01, 0.05):
        assert np.mean([name not in correct for name in result.psms(q)["psm_id"].to_pylist()]) == pytest.approx(
            q, rel=0.3
        )
        assert np.mean([name not in correct for name in result.peptides(q)["psm_id"].to_pylist()]) < 1.3 * q
        assert np.mean([present.isdisjoint(names) for names in result.proteins(q)["proteins"].to_pylist()]) < 1.3 * q
    # Fido's list takes absent relatives of present proteins, and fails for that.
    settings = ProteinSettings(method="fido")
    by_fido = percogrid.infer_proteins(result.path, tmp_path / "fido", settings=settings, strict=False)
    assert [finding["code"] for finding in by_fido.verdict.findings] == ["shared-evidence"]
    groups = by_fido.proteins(0.01).to_pylist()
    assert np.mean([present.isdisjoint(row["proteins"]) for row in groups if row["best_unique_pep"] <= 0.5]) < 0.015


# The best of Percolator, mokapot and ristretto; and the strongest peer, which is ristretto with DeepLC's predictions.
WITHOUT_PREDICTIONS = dict(zip(PERCOLATOR, (958, 19_732, 2860, 2351), strict=True))
WITH_DEEPLC = dict(zip(PERCOLATOR, (1121, 20_551, 3257, 2698), strict=True))


def test_the_default_beats_peers_without_predictions_and_is_within_two_percent_of_the_strongest(tmp_path):
    gains = []
    for name, peer in WITHOUT_PREDICTIONS.items():
        jobs = (
            percogrid.run(data(f"pin/{name}"), tmp_path, settings=Settings(seed=s, proteins=None), overwrite=True)
            for s in (1, 2, 3)
        )
        counts = [len(only(job).peptides(0.01)) for job in jobs]
        assert np.mean(counts) >= peer and max(counts) <= 1.03 * min(counts)
        assert np.mean(counts) >= 0.98 * WITH_DEEPLC[name]
        gains.append(np.mean(counts) / peer)
    assert np.mean(gains) >= 1.05


@pytest.mark.parametrize("preset", ["classic", "sensitive"])
def test_picked_groups_are_as_many_as_percolators(tmp_path, preset):
    settings = Settings(preset=preset, proteins=percogrid.ProteinSettings(method="picked"))
    fasta = data("fasta/human_target_decoy.fasta.gz")
    result = only(percogrid.run(data("pin/phospho_rep1.pin.gz"), tmp_path, fasta=fasta, settings=settings))
    assert len(result.proteins(0.01)) >= (3600 if preset == "classic" else 3639)
    assert not {"fasta-mismatch", "repeated-accessions"} & {finding["code"] for finding in result.findings}


@pytest.mark.parametrize("copies", [1, 8])
def test_the_default_keeps_its_error_rate_where_wrong_peptides_recur(tmp_path, copies):
    source = data("pin/yeast_entrapment.pin")
    runs = noisy_copies(source, tmp_path / "runs", copies) if copies > 1 else source
    result = only(percogrid.run(runs, tmp_path / "out"))
    for level in (result.psms, result.peptides, result.proteins):
        assert entrapment_error(level(0.01)) <= 0.015
        assert entrapment_error(level(0.05)) <= 0.06


def test_fidos_list_holds_its_error_rate_on_yeast_where_few_proteins_have_relatives(tmp_path):
    settings = Settings(preset="classic", proteins=ProteinSettings(method="fido"))
    result = only(percogrid.run(data("pin/yeast_entrapment.pin"), tmp_path, settings=settings))
    assert entrapment_error(result.proteins(0.01)) <= 0.015
    assert entrapment_error(result.proteins(0.05)) <= 0.06


def test_a_simulated_study_of_100_runs_is_calibrated_at_all_three_levels(tmp_path):
    runs = percogrid.simulate(tmp_path / "runs", Simulation(runs=100, spectra=2000, proteins=20_000))
    errors = true_errors(only(percogrid.run(runs, tmp_path / "out")), tmp_path / "runs")
    assert all(error <= 1.5 * q for (_, q), error in errors.items()), errors
    assert errors["psms", 0.05] > 0.025


@pytest.mark.parametrize("name", ["pin/crux_filename_column.pin", "mascot/example_withhtml.dat"])
def test_a_small_search_has_a_sound_head_and_peps_that_match_it(name, tmp_path):
    result = next(iter(percogrid.run(data(name), tmp_path).datasets.values()))
    assert len(result.psms(q=0.02)) > 50
    assert np.mean(result.psms(q=0.05)["pep"].to_numpy()) == pytest.approx(0.05, abs=0.04)
