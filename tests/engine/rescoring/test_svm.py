import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from percogrid.engine.hashing import combine
from percogrid.engine.rescoring.folds import train_fold
from percogrid.engine.rescoring.main_score import MainScore
from percogrid.engine.rescoring.rivals import Rivals
from percogrid.engine.rescoring.sample import Sample, Scaling, folds_of
from percogrid.engine.rescoring.svm import LinearSvms
from percogrid.engine.rescoring.threshold import accept, accept_either_sign, count_accepted, is_accepted
from percogrid.engine.settings import Settings


def naive_svm(positives, negatives, cpos, cneg):
    def objective(weights):
        above = np.maximum(0, 1 - positives @ weights)
        below = np.maximum(0, 1 + negatives @ weights)
        gradient = weights - cpos * above @ positives + cneg * below @ negatives
        return (weights @ weights + cpos * above @ above + cneg * below @ below) / 2, gradient

    return minimize(objective, np.zeros(positives.shape[1]), jac=True, method="BFGS", tol=1e-9).x


@pytest.mark.parametrize("seed", range(6))
def test_weights_equal_those_of_a_general_optimiser_as_the_positives_change(seed):
    rng = np.random.default_rng(seed)
    rows = np.ones((600, 6), np.float32)
    rows[:, :5] = rng.standard_normal((600, 5))
    rows[:300, :3] += seed
    costs = np.array([[0.1, 0.1], [1, 3], [10, 100]])
    svms = LinearSvms(rows.T, 300, costs, rng.standard_normal(6))
    for share in (0.3, 0.9, 0.5):
        is_positive = rng.random(300) < share
        svms.fit(is_positive)
        for weights, pair in zip(svms.weights, costs, strict=True):
            assert weights == pytest.approx(naive_svm(rows[:300][is_positive], rows[300:], *pair), abs=1e-3)


@given(st.integers(0, 10**6), st.sampled_from([5, 60, 2500]), st.sampled_from([0.01, 0.1, 0.5]), st.integers(0, 1))
def test_the_threshold_accepts_what_trying_every_cut_does(seed, size, limit, extra):
    rng = np.random.default_rng(seed)
    decimals = int(rng.integers(3))
    targets = (rng.standard_normal(size) + 3 * (rng.random(size) < 0.5)).round(decimals)
    decoys = rng.standard_normal(rng.integers(1, 2 * size)).round(decimals)
    counts = [((targets >= cut).sum(), (decoys >= cut).sum()) for cut in set(targets)]
    accepted, threshold = accept(targets, decoys, limit, extra)
    assert accepted == max([above for above, false in counts if false + extra <= limit * above], default=0)
    assert accepted == 0 or (targets > threshold).sum() == accepted
    assert accepted == 0 or threshold == decoys[decoys < np.sort(targets)[-accepted]].max(initial=-np.inf)
    assert count_accepted(targets, decoys, [limit], extra) == [accepted]
    assert accept_either_sign(-targets, -decoys, limit, extra)[1] == accepted
    assert extra or is_accepted(targets, decoys, limit).sum() == accepted


def test_the_threshold_where_the_fdr_stays_just_above_the_limit_for_a_long_way():
    targets = np.arange(4000.0)
    decoys = np.concatenate([np.arange(0.5, 3900, 2), np.full(52, 3900.5)])
    assert accept(targets, decoys, 0.5) == (99, 3900.5)
    assert accept(targets[:3901], decoys, 0.5)[0] == 0


def test_a_fit_that_starts_from_a_few_rows_ends_at_the_optimum_of_all():
    rng = np.random.default_rng(0)
    rows = np.ones((12_000, 5), np.float32)
    rows[:, :3] = rng.standard_normal((12_000, 3))
    rows[:7001, :2] += 2.5
    rows[:, 3] = 30 * (np.arange(12_000) % 1000 == 3)  # a flag that none of those few rows has
    is_positive = rng.random(7001) < 0.9
    costs = np.array([[0.1, 0.3], [10, 100]])
    svms = LinearSvms(rows.T, 7001, costs, np.eye(5)[0])
    svms.fit(is_positive)
    assert svms.scores == pytest.approx(svms.weights @ rows.T, abs=1e-4)
    for weights, pair in zip(svms.weights, costs, strict=True):
        assert weights == pytest.approx(naive_svm(rows[:7001][is_positive], rows[7001:], *pair), abs=1e-3)


@given(st.integers(0, 10**6), st.sampled_from([1, 30, 300, 10**9]))
def test_rivals_leave_each_spectrum_its_best_match(seed, n_spectra):
    rng = np.random.default_rng(seed)
    spectra = rng.integers(n_spectra, size=100).astype(np.uint64)
    scores = rng.integers(4, size=100).astype(np.float32)
    ties = rng.permutation(100).astype(np.uint64)
    merits = 100 * scores + ties
    is_best = np.array([merits[row] == merits[spectra == spectra[row]].max() for row in range(100)])
    rivals = Rivals(spectra, ties)
    assert (rivals.is_winner(scores) == is_best).all()
    assert (rivals.winning_scores(scores) == np.where(is_best, scores, -np.inf)).all()


def test_a_fold_learns_nothing_from_the_rows_that_it_will_score():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((4, 6000)).astype(np.float32)
    features[:2, :1500] += 2.5
    keys = combine(np.arange(6000))
    scaling = Scaling.of(features)

    def weights(values, fold):
        sample = Sample(values, np.arange(6000) >= 3000, keys, keys, keys)
        return train_fold(sample, scaling, list("abcd"), MainScore(0, 1), None, fold, Settings()).weights

    spoiled = np.where(folds_of(keys, 1) == 0, np.float32(99), features)
    assert weights(features, 0) == weights(spoiled, 0) != []
    assert weights(features, 1) != weights(spoiled, 1)
