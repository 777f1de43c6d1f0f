"""Simulated runs of known warps, put on one scale."""

import numpy as np
import pytest

from percogrid.engine.library import alignment
from percogrid.engine.library.alignment import RunTimes, align

PEPTIDES = 6000
TRUE = np.random.default_rng(0).uniform(0, 1, PEPTIDES)  # when each elutes, as a share of the gradient
WARPS = (
    lambda t: 600 + 5400 * t,  # seconds
    lambda t: 10 + 90 * t,  # minutes
    lambda t: 5 + 40 * t + 30 * t**2,
    lambda t: 3600 * (t + 0.05 * np.sin(2 * np.pi * t)),
    lambda t: np.interp(t, [0, 0.7, 1], [20, 100, 115]),
)


def run_of(peptides, warp, seed=0, wrong=0.05, noise=0.002):
    random = np.random.default_rng(seed)
    times = TRUE[peptides] + random.normal(0, noise, len(peptides))
    is_wrong = random.random(len(peptides)) < wrong
    times[is_wrong] = random.random(is_wrong.sum())
    return RunTimes(np.asarray(peptides, np.int32), warp(times).astype(np.float32))


def predictor():
    return 3 * TRUE + TRUE**2 + np.random.default_rng(1).normal(0, 0.2, PEPTIDES)


def no_predictor():
    return np.random.default_rng(1).random(PEPTIDES)


def errors(aligned, peptides=slice(None)):
    """As a share of the gradient, where the reference has the first warp."""
    return np.abs((aligned.times[peptides] - 600) / 5400 - TRUE[peptides])


def test_replicates_in_any_unit_come_to_the_scale_of_the_largest():
    random = np.random.default_rng(2)
    runs = [run_of(np.arange(3000), WARPS[0])]
    runs += [run_of(random.choice(PEPTIDES, 2000, replace=False), warp, seed) for seed, warp in enumerate(WARPS, 1)]
    aligned = align(runs, PEPTIDES, lambda: pytest.fail("shared peptides suffice"))
    assert aligned.ways == ["reference", *["shared peptides"] * 5]
    seen = np.unique(np.concatenate([run.peptides for run in runs]))
    assert np.isfinite(aligned.times).sum() == len(seen)
    assert np.quantile(errors(aligned, seen[seen >= 3000]), 0.9) < 0.005


@pytest.mark.parametrize("shared, limit", [(100, 0.004), (25, 0.012)])
def test_fractions_are_chained_by_their_neighbours(shared, limit):
    runs = [run_of(np.arange(600 + shared), WARPS[0])]
    for number in np.random.default_rng(3).permutation(np.arange(2, 20)):
        peptides = np.arange(300 * number, min(300 * (number + 1) + shared, PEPTIDES))
        runs.append(run_of(peptides, WARPS[number % 5], seed=number))
    aligned = align(runs, PEPTIDES, predictor)
    assert set(aligned.ways[1:]) == {"shared peptides"}
    assert np.median(errors(aligned, slice(-1000, None))) < limit


def test_runs_without_shared_peptides_join_by_the_predictor_and_are_not_drawn_to_the_middle():
    runs = [run_of(np.arange(3000), WARPS[0]), run_of(np.arange(3000, 5000), WARPS[2], 1)]
    runs.append(run_of(np.arange(4500, 6000), WARPS[3], 2))
    aligned = align(runs, PEPTIDES, predictor)
    assert aligned.ways == ["reference", "prediction", "shared peptides"]
    at_ends = np.flatnonzero((np.abs(TRUE - 0.5) > 0.4) & (np.arange(PEPTIDES) >= 3000))
    assert np.median(errors(aligned, slice(3000, None))) < 0.006
    assert np.median(errors(aligned, at_ends)) < 0.008
    assert align(runs[:2], PEPTIDES, no_predictor).ways == ["reference", None]


def test_shared_peptides_say_nothing_of_a_stretch_without_any():
    early = np.flatnonzero(TRUE[:3000] < 0.3)
    runs = [run_of(np.arange(3000), WARPS[0]), run_of([*early, *range(3000, 4500)], WARPS[4], 1, wrong=0)]
    late = 3000 + np.flatnonzero(TRUE[3000:4500] > 0.75)
    assert np.isnan(align(runs, PEPTIDES, no_predictor).times[late]).all()
    assert np.median(errors(align(runs, PEPTIDES, predictor), late)) < 0.015


@pytest.mark.parametrize(
    "odd",
    [
        run_of(np.arange(1000, 6000), WARPS[1], wrong=1),
        run_of(np.arange(1000, 6000), WARPS[1], noise=0.1),
        run_of(np.arange(1000, 6000), lambda t: 2 - t),
        run_of(np.arange(1000, 6000), lambda t: 0 * t),
        run_of(np.arange(2997, 3010), WARPS[1]),
        run_of(np.arange(0), WARPS[1]),
    ],
    ids=["unrelated", "another column", "reversed", "no times", "three shared", "empty"],
)
def test_a_run_that_cannot_be_aligned_gives_no_time_even_if_it_is_the_largest(odd):
    runs = [odd, run_of(np.arange(3000), WARPS[0], 1), run_of(np.arange(2900), WARPS[2], 2)]
    aligned = align(runs, PEPTIDES, predictor)
    assert aligned.ways == [None, "reference", "shared peptides"]
    assert np.isnan(aligned.times[3000:]).all()
    assert np.quantile(errors(aligned, slice(3000)), 0.8) < 0.004


def test_few_unrelated_times_are_hardly_ever_taken_for_aligned():
    reference = run_of(np.arange(3000), WARPS[0])
    runs = [run_of(np.arange(8 + seed % 8), WARPS[1], seed, wrong=1) for seed in range(1, 400)]
    assert sum(way is not None for way in align([reference, *runs], PEPTIDES, no_predictor).ways[1:]) <= 2


def test_each_of_many_runs_is_fitted_once(monkeypatch):
    fits = []
    fit_curve = alignment.fit_curve
    monkeypatch.setattr(alignment, "fit_curve", lambda x, y: fits.append(len(x)) or fit_curve(x, y))
    runs = [run_of(np.arange(50 * number, 50 * number + 200), WARPS[number % 5], number) for number in range(100)]
    assert all(align(runs, PEPTIDES, predictor).ways)
    assert len(fits) == 99
