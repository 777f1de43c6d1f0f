import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from percogrid.engine.hashing import combine
from percogrid.engine.rescoring.folds import train_fold
from percogrid.engine.rescoring.main_score import MainScore
from percogrid.engine.rescoring.sample import Sample, Scaling, folds_of
from percogrid.engine.rescoring.svm import LinearSvms
from percogrid.engine.rescoring.threshold import accept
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
    svms = LinearSvms(rows, 300, costs, rng.standard_normal(6))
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
