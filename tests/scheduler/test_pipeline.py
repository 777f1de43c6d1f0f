"""The main job, against naive computations and for the inputs that break other tools."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

import percogrid
from percogrid import InputError, ProteinSettings, Settings, UsageError
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.steps import exchange, score, tabulate
from percogrid.scheduler.steps import infer as protein_steps
from percogrid.scheduler.steps import train as train_steps
from support import assert_same_tables, naive_q_values, read_rows, write_rows

QUICK = Settings(proteins=None)


def run_rows(tmp_path, rows, settings=None, **options):
    path = write_rows(tmp_path / "sim0001.pin", rows)
    return percogrid.run(path, tmp_path / "out", settings=settings, overwrite=True, **options).datasets["sim0001"]


def codes(result):
    return [finding["code"] for finding in result.findings]


def test_q_values_are_those_of_the_pooled_tables(pooled):
    for table in (pooled.psms(), pooled.peptides()):
        rows = table.to_pydict()
        assert rows["q_value"] == pytest.approx(naive_q_values(rows["score"], rows["is_decoy"]))
    for run in pooled.summary["runs"]:
        rows = [row for row in pooled.psms().to_pylist() if row["run"] == run["name"]]
        within = naive_q_values([row["score"] for row in rows], [row["is_decoy"] for row in rows])
        assert [row["run_q_value"] for row in rows] == pytest.approx(within)
        assert run["counts"]["psms"]["0.01"] == sum(row["q_value"] <= 0.01 and not row["is_decoy"] for row in rows)


def test_each_spectrum_and_each_peptide_has_one_row(pooled):
    psms = pooled.psms().to_pylist()
    assert len({(row["run"], row["scan"]) for row in psms}) == len(psms) == 4 * 1500
    best = {}
    for row in psms:
        best[row["peptide"]] = max(row["score"], best.get(row["peptide"], -np.inf))
    assert sorted((row["peptide"], row["score"]) for row in pooled.peptides().to_pylist()) == sorted(best.items())


def test_the_summary_agrees_with_the_tables(pooled):
    summary = pooled.summary
    assert summary["psms_read"] == 12_000
    for level, counts in summary["counts"].items():
        assert counts == {q: len(getattr(pooled, level)(float(q))) for q in ("0.01", "0.05")}
        assert counts["0.01"] > 50
    proteins = pooled.proteins()
    assert proteins["q_value"] == proteins[f"q_value_{summary['proteins']['q_value']}"].fill_null(1)
    best = max(summary["fido"]["grid"], key=lambda point: point["objective"])
    assert best.items() <= summary["fido"].items()
    assert summary["counts"]["psms"]["0.01"] > 2 * summary["psms"]["raw_score"]["accepted"]["0.01"]


@pytest.mark.parametrize("bundled", [False, True])
@pytest.mark.slow
def test_small_blocks_and_many_parts_change_nothing(study, tmp_path, monkeypatch, built, bundled):
    settings = Settings(train_size=5000)
    whole = percogrid.run(study, tmp_path / "whole", settings=settings).datasets["pooled"]
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(100_000))
    monkeypatch.setattr(exchange, "_COUNTS_PER_MERGE", 3)
    monkeypatch.setattr(train_steps, "_PARTS_PER_PIECE", 3)
    monkeypatch.setattr(exchange, "FAN_OUT", 2 if bundled else 1000)
    assert (built(percogrid.run, study, tmp_path / "parts", settings=settings)["bundle"] > 4) == bundled
    parts = percogrid.open_result(tmp_path / "parts")
    assert len(list((parts.path / "psms.parquet").iterdir())) > 12
    assert len(list((parts.path / "peptides.parquet").iterdir())) > 3
    assert 4500 < parts.summary["model"]["trained_on"] < 5500
    assert_same_tables(whole, parts)
    assert {**whole.summary, "files": None, "checksums": None} == {**parts.summary, "files": None, "checksums": None}


@pytest.mark.parametrize(
    "options", [{}, {"grouping": False}, {"decoy_free": True, "permutations": 50}, {"search_above": 0.3}]
)
@pytest.mark.slow
def test_a_protein_graph_in_shares_gives_the_same_proteins(study, tmp_path, monkeypatch, built, options):
    settings = Settings(preset="classic", proteins=ProteinSettings(**options))
    whole = percogrid.run(study[0], tmp_path / "whole", settings=settings).datasets["sim0001"]
    monkeypatch.setattr(protein_steps, "_PEPTIDES_PER_SHARE", 200)
    assert built(percogrid.run, study[0], tmp_path / "shares", settings=settings)["network"] > 4
    shares = percogrid.open_result(tmp_path / "shares")
    assert_same_tables(whole, shares)
    assert whole.summary == shares.summary


def test_the_order_of_rows_and_columns_changes_nothing(single, rows, tmp_path):
    body = rows[1:]
    random.Random(0).shuffle(body)
    reordered = [[*row[:5], *row[5:15][::-1], *row[15:]] for row in [rows[0], *body]]
    assert_same_tables(single, run_rows(tmp_path, reordered))


def test_a_pair_of_files_equals_one_file(single, rows, tmp_path):
    decoys = write_rows(tmp_path / "decoys.pin", [rows[0], *([row[0], "1", *row[2:]] for row in rows[2::2])])
    assert_same_tables(single, run_rows(tmp_path, [rows[0], *rows[1::2]], decoy=decoys))


def test_a_pair_of_different_spectra_is_refused(rows, study, tmp_path):
    with pytest.raises(InputError, match="must be of the same spectrum file"):
        run_rows(tmp_path, [rows[0], *rows[1::2]], decoy=study[1])


def test_values_that_are_not_finite_drop_no_row_and_warn_once(rows, tmp_path):
    for row, value in zip(rows[1:], ["nan", "inf", "-inf", "", "NA"] * 4, strict=False):
        row[rows[0].index("DeltaCn")] = value
    for row in rows[1:]:
        row[rows[0].index("Noise")] = "7"
    result = run_rows(tmp_path, rows)
    [message] = [finding["message"] for finding in result.findings if finding["code"] == "missing-values"]
    assert "sim0001.pin" in message and "DeltaCn (20)" in message
    assert len(result.psms()) == 1500 and np.isfinite(result.psms()["score"]).all()
    assert set(result.summary["weights"]["Noise"]) == {0}


def test_too_few_confident_psms_fall_back_to_one_feature(rows, tmp_path):
    result = run_rows(tmp_path, rows[:41])
    assert result.summary["model"]["kind"] == "single feature"
    assert "single-feature" in codes(result)
    assert result.summary["counts"]["psms"]["0.01"] == 0


@pytest.mark.parametrize("count", [2, 3, 4, 7])
def test_a_handful_of_rows_is_a_valid_result(rows, tmp_path, count):
    result = run_rows(tmp_path, rows[: count + 1])
    assert len(result.psms()) == (count + 1) // 2
    assert len(result.proteins(0.01)) == 0


def test_a_single_spectrum_is_no_failure_whichever_match_wins(rows, tmp_path):
    results = [run_rows(tmp_path / str(at), [rows[0], *rows[at : at + 2]]) for at in range(1, 13, 2)]
    assert {result.psms()["is_decoy"][0].as_py() for result in results} == {True, False}
    assert all(result.trusted for result in results)


def test_no_decoys_or_no_targets_are_refused_with_the_likely_cause(rows, tmp_path):
    with pytest.raises(InputError, match=r"no decoy PSMs.*database had no decoys"):
        run_rows(tmp_path, [rows[0], *rows[1::2]])
    with pytest.raises(InputError, match=r"no target PSMs.*--decoy"):
        run_rows(tmp_path, [rows[0], *rows[2::2]])


def test_a_given_pattern_puts_wrong_labels_right(single, rows, tmp_path):
    unlabelled = [rows[0], *([row[0], "1", *row[2:]] for row in rows[1:])]
    with pytest.raises(InputError, match="Add --decoy-pattern 'decoy_'"):
        run_rows(tmp_path, unlabelled)
    assert_same_tables(single, run_rows(tmp_path, unlabelled, Settings(decoy_pattern="decoy_")))


def test_estimates_for_separate_searches_need_separate_searches(rows, tmp_path):
    settings = Settings(fdr="mix-max", proteins=None)
    result = run_rows(tmp_path, rows, settings)
    assert len(result.psms()) == 3000
    assert result.summary["psms"]["pi0"] == pytest.approx(0.62, abs=0.1)
    with pytest.raises(InputError, match="concatenated"):
        run_rows(tmp_path, [rows[0], *rows[1::4], *rows[4::4]], settings)


def test_files_of_one_name_and_content_are_different_runs_if_asked(rows, tmp_path):
    paths = [write_rows(tmp_path / folder / "run.pin", rows) for folder in "ab"]
    result = percogrid.run(paths, tmp_path / "out", settings=replace(QUICK, allow_same_spectra=True)).datasets["pooled"]
    assert [run["name"] for run in result.summary["runs"]] == ["a_run", "b_run"]
    assert len(result.psms()) == 3000
    assert codes(result)[0] == "repeated-run"


def test_a_model_per_run_scores_as_each_run_would_alone(study, single, tmp_path):
    result = percogrid.run(study, tmp_path, settings=Settings(model_per="run", proteins=None)).datasets["pooled"]
    of_run = [row for row in result.psms().to_pylist() if row["run"] == "sim0001"]
    assert [(r["score"], r["run_q_value"]) for r in of_run] == [
        (r["score"], r["q_value"]) for r in single.psms().to_pylist()
    ]
    assert len(list((result.path / "models").iterdir())) == 4


def test_a_saved_model_is_applied_as_it_is(study, pooled, tmp_path):
    result = percogrid.run(study[1], tmp_path, model=pooled.path / "model.json").datasets["sim0002"]
    expected = {row["psm_id"]: row["score"] for row in pooled.psms().to_pylist() if row["run"] == "sim0002"}
    assert {row["psm_id"]: row["score"] for row in result.psms().to_pylist()} == expected


def test_a_damaged_or_newer_model_is_refused(study, pooled, tmp_path):
    model = json.loads((pooled.path / "model.json").read_text())
    for change, message in [({"features": ["one"]}, "damaged"), ({"format_version": 99}, "newer percogrid")]:
        (tmp_path / "model.json").write_text(json.dumps(model | change))
        with pytest.raises(UsageError, match=message):
            percogrid.run(study[0], tmp_path / "out", model=tmp_path / "model.json")


@pytest.mark.parametrize(("module", "task"), [(score, "score_run"), (tabulate, "write_psms")])
def test_a_run_that_fails_after_reading_is_left_out_and_the_others_are_analysed_again(
    study, tmp_path, monkeypatch, module, task
):
    settings = Settings(preset="classic", proteins=None)
    expected = percogrid.run(study[:2], tmp_path / "two", settings=settings).datasets["pooled"]
    sound = getattr(module, task)

    def failing(stage, run, *more):
        name = run.name if module is tabulate else run[0].name
        if "sim0003" in name:
            raise InputError("damaged")
        return sound(stage, run, *more)

    monkeypatch.setattr(module, task, failing)
    job = percogrid.run(study[:3], tmp_path / "three", settings=settings, strict=False)
    assert list(job.failed_runs) == [("pooled", "sim0003")]
    assert "missing-run" in codes(job.datasets["pooled"])
    assert job.datasets["pooled"].psms().equals(expected.psms())


def test_runs_must_share_their_features_but_for_charge_flags(runs, tmp_path):
    rows = read_rows(runs[1])
    write_rows(runs[1], [[name.replace("Charge3", "Charge4") for name in rows[0]], *rows[1:]])
    assert "Charge4" in percogrid.run(runs, tmp_path / "a", settings=QUICK).datasets["pooled"].summary["weights"]
    write_rows(runs[1], [[name.replace("Noise", "Other") for name in rows[0]], *rows[1:]])
    with pytest.raises(UsageError, match="'sim0002' differ from those of 'sim0001': it lacks Noise and adds Other"):
        percogrid.run(runs, tmp_path / "b")


@pytest.mark.slow
def test_runs_of_very_different_size_can_have_a_model_each(tmp_path):
    runs = [
        percogrid.simulate(tmp_path / str(spectra), percogrid.Simulation(runs=1, spectra=spectra))[0]
        for spectra in (60, 3000, 25_000)
    ]
    result = percogrid.run(runs, tmp_path / "out", settings=Settings(model_per="run")).datasets["pooled"]
    assert {run["psms_read"]: run["model"]["trained_on"] for run in result.summary["runs"]} == {
        120: 56_120,
        6000: 6000,
        50_000: 50_000,
    }
    assert "shared-model" in codes(result)
