"""The search of Fido's default grid leaves points out, and still chooses what the whole grid would."""

import pytest

import percogrid
from percogrid import ProteinSettings, Settings
from percogrid.scheduler.steps import fido_grid, infer
from support import data

EVERY_GAMMA = ProteinSettings(gamma=(0.1, 0.3, 0.5, 0.7, 0.9))


def assert_same_choice(searched, whole):
    ours = searched.summary["fido"]
    theirs = whole.summary["fido"]
    assert len(theirs["grid"]) == theirs["grid_size"] == ours["grid_size"] == 150
    assert 60 <= len(ours["grid"]) < 150
    assert ours["grid"] == [point for point in theirs["grid"] if point in ours["grid"]]
    assert {**ours, "grid": None} == {**theirs, "grid": None}
    assert searched.proteins().equals(whole.proteins())


@pytest.mark.parametrize("mixture", "AB")
def test_iprg2016_gets_the_whole_grids_choice(tmp_path, mixture):
    targets = data(f"proteins/iprg2016_{mixture}.target.psms")
    decoys = data(f"proteins/iprg2016_{mixture}.decoy.psms")
    searched = percogrid.infer_proteins(targets, tmp_path / "searched", decoy=decoys)
    whole = percogrid.infer_proteins(targets, tmp_path / "whole", decoy=decoys, settings=EVERY_GAMMA)
    assert_same_choice(searched, whole)


def test_shares_that_keep_their_odds_give_the_same_table(pooled, tmp_path, monkeypatch):
    monkeypatch.setattr(infer, "_PEPTIDES_PER_SHARE", 1000)
    monkeypatch.setattr(fido_grid, "_FEWEST_VALUES", 1)
    monkeypatch.setattr(fido_grid, "_KEPT_UP_TO_POINTS", 0)
    whole = percogrid.infer_proteins(pooled.path, tmp_path / "whole", settings=EVERY_GAMMA)

    loaded = []
    load = fido_grid.KeptOdds.load
    monkeypatch.setattr(fido_grid.KeptOdds, "load", lambda kept: loaded.append(kept) or load(kept))
    monkeypatch.setattr(fido_grid, "_KEPT_UP_TO_POINTS", 200)
    monkeypatch.setattr(fido_grid, "_KEPT_FROM_COST", 0)
    searched = percogrid.infer_proteins(pooled.path, tmp_path / "searched")
    assert len(loaded) > 1
    assert_same_choice(searched, whole)


def test_percolators_search_evaluates_every_point(pooled, tmp_path):
    settings = Settings(proteins=ProteinSettings(calibrate=False))
    assert len(percogrid.infer_proteins(pooled.path, tmp_path, settings=settings).summary["fido"]["grid"]) == 150
