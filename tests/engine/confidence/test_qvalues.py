import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from percogrid.engine.arrays import components, rising_steps
from percogrid.engine.confidence.checks import check_decoy_ratio, check_peps, ratio_shown
from percogrid.engine.confidence.competition import Competition, tie_breakers
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import ConfidenceTable
from percogrid.engine.hashing import combine
from support import naive_q_values

PEP_METHODS = ["spline", "klr", "isotonic"]
matches = st.lists(st.tuples(st.integers(-6, 6), st.booleans()), min_size=1, max_size=120)


def estimate(scores, is_decoy, method="competition", peps="spline"):
    return ConfidenceTable.estimate(ScoreCounts.of(scores, is_decoy), method, 1, peps)


def separate_searches(rng, count=40_000, foreign=0.6):
    scores = np.where(rng.random(count) < foreign, -np.inf, rng.normal(2.5, 1, count))
    wrong, decoys = rng.standard_normal((2, count))
    is_false = np.concatenate([wrong > scores, np.zeros(count, bool)])
    return np.concatenate([np.maximum(scores, wrong), decoys]), np.arange(2 * count) >= count, is_false


@given(matches, st.sampled_from([1, 3, 0.5]), st.integers(1, 4))
def test_merged_q_values_equal_a_naive_count(rows, ratio, parts):
    scores = np.array([row[0] for row in rows], float)
    is_decoy = np.array([row[1] for row in rows])
    counts = ScoreCounts.merge(ScoreCounts.of(scores[at::parts], is_decoy[at::parts]) for at in range(parts))
    q, _ = ConfidenceTable.estimate(counts, "competition", ratio, "isotonic").look_up(scores)
    assert q == pytest.approx(naive_q_values(scores, is_decoy, ratio))


@given(matches, st.sampled_from(["competition", "mix-max", "pi0"]), st.sampled_from(PEP_METHODS))
def test_estimates_are_probabilities_that_never_rise_with_the_score(rows, method, peps):
    table = estimate(np.array([row[0] for row in rows], float), np.array([row[1] for row in rows]), method, peps)
    for values in (table.q_values, table.peps):
        assert (values > 0).all() and (values <= 1).all()
        assert (np.diff(values) >= 0).all()


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 5)), min_size=1, max_size=60))
def test_steps_rise_and_are_those_of_the_max_min_formula(bins):
    false, targets = np.array(bins).T
    starts = rising_steps(false / 3, targets)  # thirds, so that equal means differ by rounding
    steps = np.add.reduceat(false, starts) / np.add.reduceat(targets, starts)
    assert (np.diff(steps) > 0).all()
    count = len(bins)
    means = np.full((count, count), np.inf)
    for first in range(count):
        means[first, first:] = np.cumsum(false[first:]) / np.cumsum(targets[first:])
    expected = [means[: at + 1, at:].min(axis=1).max() for at in range(count)]
    assert np.repeat(steps, np.diff(starts, append=count)) == pytest.approx(expected)


@given(st.integers(0, 12), st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=20))
def test_a_component_is_named_by_its_lowest_node(nodes, edges):
    edges = np.array([edge for edge in edges if max(edge) < nodes], np.int64).reshape(-1, 2)
    expected = np.arange(nodes)
    for edge in edges:
        expected[np.isin(expected, expected[edge])] = expected[edge].min()
    assert components(nodes, edges[:, 0], edges[:, 1]).tolist() == expected.tolist()


def test_the_rule_for_ties_decides_between_equal_scores_only():
    spectra = np.array([7, 7, 8, 8])
    is_decoy = np.array([False, True, False, True])
    scores = np.array([1.0, 1.0, 3.0, 2.0])
    assert Competition(spectra, ties=is_decoy).winners(scores).tolist() == [1, 2]
    assert Competition(spectra, ties=~is_decoy).winning_scores(scores).tolist() == [1, -np.inf, 3, -np.inf]


def test_pi0_q_values_equal_storeys_formula():
    scores, is_decoy, _ = separate_searches(np.random.default_rng(0), 1000)
    table = estimate(scores, is_decoy, "pi0")
    targets = np.sort(scores[~is_decoy])[::-1]
    p = np.array([((scores[is_decoy] >= score).sum() + 1) / 1001 for score in targets])
    fdr = table.pi0 * p * 1000 / np.arange(1, 1001)
    assert table.look_up(targets)[0] == pytest.approx([min(fdr[at:]) for at in range(1000)])


def test_mix_max_recovers_the_true_error_of_separate_searches():
    scores, is_decoy, is_false = separate_searches(np.random.default_rng(1))
    table = estimate(scores, is_decoy, "mix-max")
    assert table.pi0 == pytest.approx(0.6, abs=0.03)
    q, _ = table.look_up(scores)
    for threshold in (0.01, 0.05, 0.2):
        assert is_false[~is_decoy & (q <= threshold)].mean() == pytest.approx(threshold, rel=0.15)


@pytest.mark.parametrize("method", PEP_METHODS)
def test_peps_recover_a_known_curve_and_agree_with_q_values(method):
    rng = np.random.default_rng(2)
    scores = np.concatenate([rng.normal(3, 1, 20_000), rng.standard_normal(60_000)])
    is_decoy = np.arange(80_000) >= 50_000
    table = estimate(scores, is_decoy, peps=method)
    q, peps = table.look_up(scores[~is_decoy])
    wrong = 3 * norm.pdf(scores[~is_decoy])
    right = 2 * norm.pdf(scores[~is_decoy], 3)
    assert np.abs(peps - wrong / (wrong + right)).mean() < 0.015
    assert peps[q <= 0.01].mean() == pytest.approx(0.01, rel=0.18)  # two standard errors of 130 decoys
    assert len(set(np.sort(peps)[:100])) == 100
    assert check_peps("PSMs", table) == []


def test_a_tie_between_a_target_and_its_decoy_is_a_fair_coin():
    rows = np.arange(20_000)
    is_decoy = rows % 2 == 1
    winners = Competition(combine(rows // 2), ties=tie_breakers(combine(rows), seed=1)).winners(np.zeros(20_000))
    assert sorted(winners // 2) == list(range(10_000))
    assert is_decoy[winners].mean() == pytest.approx(0.5, abs=0.02)


def test_three_decoys_per_target_are_noticed_unless_declared():
    counts = ScoreCounts.of(np.random.default_rng(3).standard_normal(8000), np.arange(8000) % 4 > 0)
    assert check_decoy_ratio(counts, counts, 1)[0]["code"] == "decoy-imbalance"
    assert (ratio_shown(counts, counts, 1), ratio_shown(counts, counts, 3)) == (3, None)
    assert check_decoy_ratio(counts, counts, 3) == []
    assert check_decoy_ratio(counts, counts, 4.1)[0]["code"] == "decoy-imbalance"


def test_no_ratio_is_read_off_a_filtered_search_or_off_a_model_that_the_engine_contradicts():
    rng = np.random.default_rng(3)
    is_decoy = np.arange(60_000) < 20_000
    scores = np.append(rng.standard_normal(40_000), rng.normal(3, 1.5, 20_000))
    for cut in (1, 1.5, 2, 2.5):
        counts = ScoreCounts.of(scores[scores > cut], is_decoy[scores > cut])
        assert ratio_shown(counts, counts, 1) is None
    bent = ScoreCounts.of(rng.standard_normal(8000), np.arange(8000) % 4 > 0)
    honest = ScoreCounts.of(scores, is_decoy)
    assert ratio_shown(bent, honest, 1) is None
    assert check_decoy_ratio(bent, honest, 3)[0]["code"] == "decoy-imbalance"


def test_peps_that_are_all_one_or_disagree_with_q_values_are_reported():
    scores = np.arange(1000.0)
    assert check_peps("PSMs", estimate(scores, scores >= 500, peps="isotonic"))[0]["code"] == "nothing-found"
    table = estimate(scores, scores < 300)
    [finding] = check_peps("PSMs", ConfidenceTable(table.counts, table.q_values, table.peps + 0.3, None))
    assert finding["code"] == "pep-mismatch"
