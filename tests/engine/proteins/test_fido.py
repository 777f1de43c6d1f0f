import itertools

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from percogrid import ProteinSettings
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.estimates.ranking import Ranking, probabilities
from percogrid.engine.proteins.fido.model import Fido, Limits
from percogrid.engine.proteins.fido.objective import calibration_error, evaluate, roc_area
from percogrid.engine.proteins.fido.tallies import Tallies
from percogrid.engine.proteins.graph import build_graph

POINTS = np.array([[0.03, 0.001, 0.5], [0.03, 0.001, 0.1], [0.6, 0, 0.9], [0.2, 0.3, 0.3]])
NO_ROOM = Limits(exact_clique=2, exact_total=0, per_group=0, approximate_clique=2, weak_tie=0)

graphs = st.lists(
    st.tuples(st.sets(st.sampled_from("ABCDEFGH"), min_size=1, max_size=5), st.sampled_from([1e-6, 0.02, 0.4, 0.9, 1])),
    min_size=1,
    max_size=12,
)


def collected(peptides, is_decoy=None, markers=()):
    lists = pa.array([sorted(proteins) for proteins, _ in peptides], pa.list_(pa.string()))
    flags = np.array(is_decoy or [False] * len(peptides))
    return evidence.collect(lists, flags, np.array([pep for _, pep in peptides], float), markers)


def inferred(peptides, grouping=True, limits=None):
    graph, accessions = build_graph(evidence.merge([collected(peptides[:1]), collected(peptides)[:0], *rest(peptides)]))
    fido = Fido.build(graph, grouping, limits)
    columns = probabilities(fido.log_odds(POINTS)).T
    return {name: column for names, column in zip(accessions.to_pylist(), columns, strict=True) for name in names}, fido


def rest(peptides):
    return [collected(peptides[1:])] if peptides[1:] else []


def brute_force(peptides, grouping, alpha, beta, gamma):
    """Sum over every set of present proteins."""
    peptides_of = {
        name: tuple(name in proteins for proteins, _ in peptides) for proteins, _ in peptides for name in proteins
    }
    unit = {name: peptides_of[name] if grouping else name for name in peptides_of}
    credible = {unit[name] for proteins, pep in peptides if 1 - pep >= 0.01 for name in proteins}
    total = 0
    present_total = dict.fromkeys(unit.values(), 0)
    for size in range(len(credible) + 1):
        for present in itertools.combinations(credible, size):
            weight = gamma**size * (1 - gamma) ** (len(credible) - size)
            for proteins, pep in peptides:
                emitted = 1 - (1 - beta) * (1 - alpha) ** len({unit[name] for name in proteins} & set(present))
                weight *= emitted * (1 - pep) / 0.1 + (1 - emitted) * pep / 0.9
            total += weight
            for key in present:
                present_total[key] += weight
    return {name: present_total[unit[name]] / total for name in peptides_of}


@given(graphs, st.booleans())
def test_posteriors_equal_brute_force(peptides, grouping):
    found, fido = inferred(peptides, grouping)
    assert not fido.is_approximate.any()
    for at, point in enumerate(POINTS):
        expected = brute_force(peptides, grouping, *point)
        assert {name: values[at] for name, values in found.items()} == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("grouping", [True, False])
def test_the_approximation_is_flagged_and_exact_on_a_graph_without_loops(grouping):
    peptides = [("AB", 0.01), ("AB", 0.3), ("BCD", 0.05), ("DEF", 0.2), ("A", 0.1), ("C", 0.5), ("Z", 0.1)]
    found, fido = inferred(peptides, grouping, NO_ROOM)
    assert fido.is_approximate.sum() == 5
    for at, point in enumerate(POINTS):
        expected = brute_force(peptides, grouping, *point)
        assert {name: values[at] for name, values in found.items()} == pytest.approx(expected, abs=0.01)


def test_the_approximation_stays_close_on_families_with_loops():
    rng = np.random.default_rng(0)
    peptides = [
        ({f"{family}.{member}" for member in rng.choice(12, rng.integers(1, 6))}, rng.beta(0.3, 1))
        for family in range(30)
        for _ in range(25)
    ]
    exact, _ = inferred(peptides)
    rough, fido = inferred(peptides, limits=Limits(exact_total=0, per_group=0, approximate_clique=16))
    assert len(fido.loopy.loose.first_rows) > 100
    assert np.mean([np.abs(exact[name] - rough[name]) for name in exact]) < 0.02


def test_a_dense_component_is_held_within_the_limits():
    rng = np.random.default_rng(1)
    sizes = [*rng.integers(2, 6, 1500), 400]
    found, fido = inferred([({f"P{n}" for n in rng.choice(500, size)}, rng.random() / 2) for size in sizes])
    assert fido.is_approximate.sum() > 450
    assert fido.loopy.tree.cells <= 500 * Limits().approximate_clique
    assert all(((values >= 0) & (values <= 1)).all() for values in found.values())


def test_no_group_is_both_target_and_decoy():
    peptides = [(["A", "rev_B"], 0.1), (["A", "rev_C"], 0.2), (["A"], 0.3), ([], 0.1)]
    graph, accessions = build_graph(collected(peptides, [False, True, True, False], [DecoyMark("rev_", "prefix")]))
    assert list(zip(accessions.to_pylist(), graph.is_decoy, strict=True)) == [
        (["A"], False),
        (["decoy_A"], True),
        (["rev_C"], True),
    ]


def test_coarse_peps_stay_within_the_stated_error():
    peps = np.random.default_rng(0).random(1000) ** 8
    coarse = evidence.coarsen(peps)
    assert np.abs(np.log(coarse / (1 - coarse) * (1 - peps) / peps)).max() < 0.016


def test_q_values_and_the_objective_on_a_ranking_worked_by_hand():
    peps = np.array([0.01, 0.03, 0.04, 0.08, 0.5])
    ranking = Ranking.of(np.log((1 - peps) / peps), np.array([0, 0, 1, 0, 1], bool), np.ones(5, int), 1)
    assert ranking.estimated() == pytest.approx([0.01, 0.02, 0.02, 0.04, 0.04])
    assert ranking.empirical() == pytest.approx([0, 0, 1 / 3, 1 / 3, 2 / 3])
    assert roc_area(ranking, 50) == pytest.approx(2.5)
    assert calibration_error(ranking, 0.02) == pytest.approx(1)  # no decoy up to there


def test_families_that_only_wrong_peptides_tie_together_stay_close_to_the_exact_answer():
    rng = np.random.default_rng(3)
    peptides = [
        ({f"{family}.{member}" for member in rng.choice(4, rng.integers(1, 4))}, rng.beta(0.3, 2))
        for family in range(12)
        for _ in range(rng.integers(1, 5))
    ]
    peptides += [({f"{rng.integers(12)}.{rng.integers(4)}" for _ in range(3)}, rng.uniform(0.9, 1)) for _ in range(30)]
    exact, whole = inferred(peptides)
    rough, fido = inferred(peptides, limits=Limits(exact_total=0, per_group=0))
    assert not whole.is_approximate.any() and len(fido.weak.first_rows) > 20 and len(fido.settled.clique_bounds) > 5
    assert np.max([np.abs(exact[name] - rough[name]) for name in exact]) < 0.01


@pytest.fixture(scope="module")
def large_graph():
    rng = np.random.default_rng(2)
    peps = np.concatenate([rng.beta(0.2, 8, 2000), rng.beta(3, 0.8, 4000)])
    peptides = [([f"P{at}", f"P{at // 3 * 3}"], pep) for at, pep in enumerate(peps)]
    return build_graph(collected(peptides, (np.arange(6000) >= 3999).tolist()))[0]


@pytest.mark.parametrize(("calibrate", "gap"), [(False, 1e-6), (True, 0.02)])
def test_the_objective_is_that_of_the_whole_ranking_whether_or_not_it_is_in_bins(large_graph, calibrate, gap):
    fido = Fido.build(large_graph, True)
    trials = evaluate(fido, POINTS, 1, ProteinSettings(calibrate=calibrate))
    for trial, odds in zip(trials, fido.log_odds(POINTS), strict=True):
        whole = Ranking.of(odds, fido.is_decoy, fido.weights, 1)
        errors = calibration_error(whole, 0.05) + calibrate * whole.overconfidence().max()
        expected = 0.15 * roc_area(whole, 50) / 3999 - 0.85 * errors
        assert trial["point"]["objective"] == pytest.approx(expected, abs=gap, rel=5 * gap)


def test_the_tallies_of_shares_add_up_to_those_of_the_whole_graph(large_graph):
    shares = large_graph.shares(3)
    first, second, third = (Tallies.of(Fido.build(large_graph.subgraph(shares == at), True), POINTS) for at in range(3))
    assert ((first + second + third).counts == Tallies.of(Fido.build(large_graph, True), POINTS).counts).all()


def test_overconfidence_is_the_excess_of_decoys_over_the_expected_errors():
    # At 0.75, 96 targets should hold 24 errors, give or take 5. The decoys show 53.
    ranking = Ranking.of(np.full(2, np.log(3)), np.array([False, True]), np.array([96, 53]), 1)
    assert ranking.overconfidence() == pytest.approx([1] * 7 + [0] * 2)
