"""Decoys that are built unlike their targets, filtered searches, and what is advised for them."""

import gzip

import pytest
from unfair import KINDS, search

import percogrid
from percogrid import Settings, Simulation
from support import case, data, percogrid_command, read_rows, write_rows, wrong_among

pytestmark = pytest.mark.slow

UNFAIR = [kind for kind in KINDS if kind != "fair"]


def result_of(inputs, folder, model=None, **settings):
    options = {"name": "x", "model": model, "settings": Settings(proteins=None, **settings), "overwrite": True}
    return percogrid.run(inputs, folder / "out", strict=False, **options).datasets["x"]


def error_at(result, q=0.05):
    accepted = result.psms(q)
    return wrong_among(accepted, "wrong") / max(len(accepted), 1)


def codes(result):
    return [finding["code"] for finding in result.findings]


def failures(result):
    return {finding["code"]: finding for finding in result.findings if finding["severity"] == "failure"}


@pytest.mark.parametrize("preset", ["sensitive", "classic"])
def test_peptides_reversed_whole_are_named_and_their_carriers_left_out(tmp_path, preset):
    bsa = result_of(case("peptide_fasta_bsa.pin.gz"), tmp_path / "bsa", preset=preset)
    assert (len(bsa.psms(0.05)), len(bsa.peptides(0.05))) == pytest.approx((75, 25), rel=0.15)
    assert wrong_among(bsa.peptides(0.05), "SORC5") <= 2
    hcd = result_of(case("peptide_fasta_hcd.pin.gz"), tmp_path / "hcd", preset=preset)
    assert len(hcd.psms(0.01)) == pytest.approx(202, rel=0.08)
    assert wrong_among(hcd.psms(0.01), "entrap_") <= 2
    for result in (bsa, hcd):
        assert "unfair-decoys" in failures(result)
        assert [trait["kind"] for trait in result.summary["runs"][0]["unfair_decoys"]["traits"]] == ["ends"]
        assert not {"enzInt", "run:EndsInK", "run:EndsInR"} & set(result.summary["weights"])
        assert result.summary["model"]["best_single_feature"] == "-lnExpect"
        assert "--decoy-ratio" not in " ".join(result.warnings)


@pytest.mark.parametrize("guard", [True, False])
def test_a_decoy_ratio_that_the_data_do_not_show_is_not_trusted(tmp_path, guard):
    result = result_of(case("peptide_fasta_hcd.pin.gz"), tmp_path, decoy_ratio=3.4, leak_guard=guard)
    assert "decoy-imbalance" in failures(result)


def test_the_stand_in_and_inspect_give_the_verdict(tmp_path):
    path = case("peptide_fasta_hcd.pin.gz")
    done = percogrid_command("percolator", "-v", 0, "-r", tmp_path / "peptides.tsv", path)
    assert (done.returncode, "NOT TRUSTED" in done.stderr, "decoys are unfair" in done.stderr) == (3, True, True)
    assert not (tmp_path / "peptides.tsv").exists()
    assert "decoys are unfair" in percogrid.inspect(path)[0]["doubts"][0]


@pytest.mark.parametrize("kind", UNFAIR)
def test_unfair_decoys_end_near_the_stated_error_or_not_trusted(tmp_path, kind):
    for spectra, ranks, handicap in ((300, 1, 0), (300, 3, 0.7), (800, 1, 0.7), (3000, 1, 0)):
        result = result_of(search(tmp_path / "run.pin", kind, spectra, 1, ranks, handicap), tmp_path, splits=2)
        assert error_at(result) <= 0.1 or not result.trusted
    assert result.trusted and error_at(result, 0.01) <= 0.02
    assert "unfair-decoys" in codes(result)
    if kind in ("shorter", "even residues"):
        assert not any(name.startswith("run:") for name in result.summary["weights"])


def test_such_decoys_would_ruin_the_result_without_the_guard(tmp_path):
    path = search(tmp_path / "run.pin", "reversed whole", 1000, 1)
    assert error_at(result_of(path, tmp_path, leak_guard=False)) > 0.3


def test_fair_searches_raise_no_verdict(tmp_path):
    for seed, spectra in enumerate([300] * 8 + [600, 600, 1000, 3000]):
        result = result_of(search(tmp_path / "run.pin", "fair", spectra, seed, 1 + seed % 2), tmp_path, splits=1)
        assert result.trusted
        assert not {"unfair-decoys", "leaking-feature"} & set(codes(result))


def test_one_run_of_another_database_is_named(tmp_path):
    kinds = ["fair"] * 11 + ["no missed cleavages"]
    runs = [search(tmp_path / f"run{at}.pin", kind, 500 + at, at) for at, kind in enumerate(kinds)]
    result = result_of(runs, tmp_path, splits=1)
    assert [run["name"] for run in result.summary["runs"] if "unfair_decoys" in run] == ["run11"]
    assert "enzInt" not in result.summary["weights"]


def test_a_model_of_fair_decoys_is_not_trusted_on_unfair_ones(tmp_path):
    model = result_of(search(tmp_path / "a.pin", "fair", 2000, 1), tmp_path / "a", splits=1).path / "model.json"
    assert result_of(search(tmp_path / "b.pin", "fair", 1000, 2), tmp_path, model).trusted
    result = result_of(search(tmp_path / "b.pin", "more missed cleavages", 1000, 2), tmp_path, model)
    assert "enzInt" in failures(result)["leaking-model"]["message"]


def test_a_thousand_fair_runs_raise_no_verdict(tmp_path):
    runs = percogrid.simulate(tmp_path / "runs", Simulation(runs=1000, spectra=120))
    result = result_of(runs, tmp_path, preset="classic", cpos=1, cneg=1, train_size=100_000)
    assert (result.trusted, result.warnings) == (True, [])


def test_the_study_raises_no_alarm(tmp_path):
    summary = result_of(data("study"), tmp_path).summary
    assert (len(summary["runs"]), summary["doubts"]) == (48, [])
    assert not any(
        run["leaks"] or run["derived_features"]["unfair"] or "unfair_decoys" in run for run in summary["runs"]
    )


@pytest.mark.parametrize(("cut", "preset"), [(1.5, "sensitive"), (1.5, "classic"), (1.8, "sensitive"), (2, "classic")])
def test_a_search_that_was_filtered_by_score_is_called_so(tmp_path, cut, preset):
    header, _, *rows = read_rows(data("pin/yeast_entrapment.pin"))
    kept = [row for row in rows if float(row[header.index("Xcorr")]) >= cut]
    result = result_of(write_rows(tmp_path / "cut.pin", [header, *kept]), tmp_path, preset=preset)
    assert "filtered" in result.summary["doubts"][0]
    assert not {"unfair-decoys", "leaking-feature"} & set(codes(result))
    assert "--decoy-ratio" not in " ".join(result.warnings)


def test_right_matches_among_the_poor_of_a_filtered_search_are_no_leak(tmp_path):
    header, *rows = (
        line.split("\t") for line in gzip.decompress(data("pin/phospho_rep1.pin.gz").read_bytes()).decode().splitlines()
    )
    kept = [row for row in rows if float(row[header.index("RefactoredXCorr")]) >= 3.4]
    assert percogrid.inspect(write_rows(tmp_path / "cut.pin", [header, *kept]))[0]["left_out"] == {}


def test_a_database_of_fewer_decoys_gets_its_ratio_advised(tmp_path):
    header, *rows = read_rows(search(tmp_path / "run.pin", "fair", 4000, 1))
    path = write_rows(tmp_path / "run.pin", [header, *(row for row in rows if row[1] == "1" or int(row[2]) % 2)])
    assert "--decoy-ratio 0.5" in failures(result_of(path, tmp_path, splits=1))["decoy-imbalance"]["advice"]
    advised = result_of(path, tmp_path, splits=1, decoy_ratio=0.5)
    assert advised.trusted
    assert error_at(advised) == pytest.approx(0.05, abs=0.02)
