"""Picked protein groups (The, Samaras, Kuster and Wilhelm 2022).

A protein whose peptides all belong to another is set aside, and a peptide that the remaining groups
share counts for none of them. So each group needs evidence of its own, and is scored by the best of
it. Then each target competes with its own decoy, and the winners are counted.

Close relatives, such as histones, may share every peptide among them although none has all. One of them
must be present, so such a *family* becomes one group.

Wrong peptides would split groups that the right ones cannot tell apart. A first pass therefore finds
the PEP at 1% protein FDR, and the second groups by the peptides that are at least that good.

The groups with one peptide must also pass within their own class, which `single_peptide.py` explains. Without decoys,
the groups are formed in the same way, and their error rates follow from the peptides' PEPs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Groups,
    Ints,
    bounds_of,
    components,
    distinct,
    group_starts,
    owners_of,
    ranges,
)
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import ConfidenceTable
from percogrid.engine.proteins.estimates.single_peptide import SURE_FROM, clustering, lone_peps, running_mean
from percogrid.engine.proteins.graph import ProteinGraph

_GROUPING_FDR = 0.01
_CHECKS_AT_ONCE = 2_000_000
_MIN_PEP = 1e-300
_GROUPING_PEP = 0.01  # where the first pass accepts nothing, or there are no decoys


@dataclass(frozen=True)
class Picked:
    """For each group of the graph."""

    leaders: Ints  # the first group that it cannot be told from; often itself
    q_values: Floats  # NaN for one that is dropped
    peps: Floats
    explained_by: Ints  # for one that is set aside, the leader that has its peptides; else -1

    def explaining_rows(self, odds: Floats) -> Ints:
        """`explained_by` as the table numbers its rows, which is by the likeliest of the groups that share a leader."""
        likeliest = Groups(self.leaders).best(odds, -np.arange(len(odds)))
        numbers = np.full(len(odds) + 1, -1)
        numbers[self.leaders[likeliest]] = likeliest
        return numbers[self.explained_by]

    def counted_once(self, odds: Floats) -> Floats:
        """The q-values, kept only for the likeliest of the groups that share a leader."""
        likeliest = Groups(self.leaders).best(odds, -np.arange(len(odds)))
        return np.where(np.isin(np.arange(len(odds)), likeliest), self.q_values, np.nan)


@dataclass(frozen=True)
class _Grouping:
    leaders: Ints  # of each group of the graph; -1 for one that is set aside
    scores: Floats  # of each leader, the PEP of its best unique peptide; infinite for the others
    unique_peptides: Ints  # the accepted ones
    entrants: Ints  # the leaders that take part in the competition


def pick(
    graph: ProteinGraph,
    twins: Sequence[Sequence[str]],
    decoy_ratio: float,
    min_peptides: int = 0,
    peps: Floats | None = None,
) -> Picked:
    """`twins` has each group's accessions without their decoy marks. `peps` replace those of the graph's patterns."""
    peps = graph.pattern_peps() if peps is None else peps
    good_up_to = _GROUPING_PEP
    if graph.is_decoy.any():
        first = _group(graph, peps, np.ones(graph.patterns, np.bool_), 0)
        winners = _compete(first.entrants, first.scores, first.leaders, graph.is_decoy, twins, decoy_ratio)
        q, _ = _by_decoys(first.scores[winners], graph.is_decoy[winners], decoy_ratio)
        if (q <= _GROUPING_FDR).any():
            good_up_to = first.scores[winners][q <= _GROUPING_FDR].max()

    groups = _group(graph, peps, peps <= good_up_to, min_peptides)
    winners = _compete(groups.entrants, groups.scores, groups.leaders, graph.is_decoy, twins, decoy_ratio)
    q, group_peps = np.full((2, len(graph.members) + 1), np.nan)  # the last is for the groups without a leader
    q[winners], group_peps[winners] = _error_rates(graph, groups, winners, decoy_ratio)
    explainers = _explainers(graph, groups.leaders, peps, groups.scores)
    return Picked(_rows(groups.leaders), q[groups.leaders], group_peps[groups.leaders], explainers)


def _error_rates(graph: ProteinGraph, groups: _Grouping, winners: Ints, decoy_ratio: float) -> tuple[Floats, Floats]:
    """The q-values and PEPs of the winners: the larger of those in the whole list and in a group's class."""
    best_peps = groups.scores[winners]
    is_decoy = graph.is_decoy[winners]
    unique = groups.unique_peptides[winners]
    is_single = unique < SURE_FROM
    is_target_pattern = np.bincount(graph.edge_patterns, graph.is_decoy[graph.edge_groups], graph.patterns) == 0
    k = clustering(int(graph.accepted[is_target_pattern].sum()), unique[~is_decoy])
    class_peps = lone_peps(best_peps[is_single], k)
    class_q = running_mean(class_peps, class_peps[~is_decoy[is_single]])
    if graph.is_decoy.any():
        q, peps = _by_decoys(best_peps, is_decoy, decoy_ratio)
        # The class's decoys can show 1% only if it has 100 groups. Below that, the PEPs must serve.
        counted_q, counted_peps = _by_decoys(best_peps[is_single], is_decoy[is_single], decoy_ratio)
        class_peps = np.where(counted_q < class_q, counted_peps, class_peps)
        class_q = np.minimum(counted_q, class_q)
    else:
        peps = best_peps.copy()
        peps[is_single] = class_peps
        q = running_mean(peps, peps)
    q[is_single] = np.maximum(q[is_single], class_q)
    peps[is_single] = np.maximum(peps[is_single], _rising(best_peps[is_single], np.maximum(class_peps, class_q)))
    return q, peps


def _by_decoys(best_peps: Floats, is_decoy: Flags, decoy_ratio: float) -> tuple[Floats, Floats]:
    """q-values by (D + 1) / T, and isotonic PEPs, which add up to the decoys that were counted however few they are."""
    if not len(best_peps):
        return np.zeros(0), np.zeros(0)
    strengths = -np.log(np.maximum(best_peps, _MIN_PEP))
    table = ConfidenceTable.estimate(ScoreCounts.of(strengths, is_decoy), "competition", decoy_ratio, "isotonic")
    return table.look_up(strengths)


def _rising(keys: Floats, values: Floats) -> Floats:
    """The values, lowered where needed so that they never fall as the keys rise."""
    falling = np.argsort(-keys, kind="stable")
    lowered = np.empty_like(values)
    lowered[falling] = np.minimum.accumulate(values[falling])
    return lowered


def _group(graph: ProteinGraph, peps: Floats, is_good: Flags, min_peptides: int) -> _Grouping:
    count = len(graph.members)
    patterns = graph.edge_patterns
    groups = graph.edge_groups
    leaders = np.full(count, -1)
    _lead(leaders, patterns[is_good[patterns]], groups[is_good[patterns]])
    _unite_families(leaders, graph, is_good)
    # Groups without a good peptide go by their other ones, where no group that has one claims them.
    is_claimed = np.bincount(patterns, leaders[groups] >= 0, graph.patterns) > 0
    rest = ~is_claimed[patterns] & (graph.per_group(is_good * 1.0) == 0)[groups]
    _lead(leaders, patterns[rest], groups[rest])
    if min_peptides:
        _take_in_subsets(leaders, graph, is_good, min_peptides)

    patterns, owners, is_own = _edges_of_leaders(graph, leaders)
    scores = np.full(count, np.inf)
    np.minimum.at(scores, owners[is_own], peps[patterns[is_own]])
    unique_peptides = graph.by_row(_rows(leaders), leaders < 0).n_accepted_unique_peptides
    entrants = np.flatnonzero((scores < np.inf) & (unique_peptides >= min_peptides))
    return _Grouping(leaders, scores, unique_peptides, entrants)


def _explainers(graph: ProteinGraph, leaders: Ints, peps: Floats, scores: Floats) -> Ints:
    """For each group that is set aside, the leader that shares the most evidence with it; the best one in a tie."""
    patterns, owners, _ = _edges_of_leaders(graph, leaders)
    widths = np.bincount(patterns, minlength=graph.patterns)
    is_aside = leaders[graph.edge_groups] < 0
    shared = graph.edge_patterns[is_aside]
    groups = np.repeat(graph.edge_groups[is_aside], widths[shared])
    rivals = owners[ranges(bounds_of(widths)[shared], widths[shared])]
    pairs, positions = np.unique(groups * len(leaders) + rivals, return_inverse=True)
    evidence = np.bincount(positions, np.repeat(1 - peps[shared], widths[shared]), len(pairs))
    groups, rivals = np.divmod(pairs, max(len(leaders), 1))
    order = np.lexsort((scores[rivals], -evidence, groups))
    best = order[group_starts(groups[order])]
    explainers = np.full(len(leaders), -1)
    explainers[groups[best]] = rivals[best]
    return explainers


def _rows(leaders: Ints) -> Ints:
    """Each group's row of the table, where one that is set aside has its own."""
    return np.where(leaders < 0, np.arange(len(leaders)), leaders)


def _take_in_subsets(leaders: Ints, graph: ProteinGraph, is_good: Flags, min_peptides: int) -> None:
    """A leader with too few peptides that its subsets lack cannot be told from them, and they join its group.

    One wrong peptide is enough to set a present protein aside for an absent relative.
    """
    is_short = graph.by_row(_rows(leaders)).n_accepted_unique_peptides < min_peptides
    patterns, owners, is_own = _edges_of_leaders(graph, leaders)
    taken = is_own & is_good[patterns] & is_short[owners]
    takers = np.full(graph.patterns, -1)
    takers[patterns[taken]] = owners[taken]
    is_aside = leaders[graph.edge_groups] < 0
    np.maximum.at(leaders, graph.edge_groups[is_aside], takers[graph.edge_patterns[is_aside]])


def _edges_of_leaders(graph: ProteinGraph, leaders: Ints) -> tuple[Ints, Ints, Flags]:
    """Each pair of a pattern and a leader once, and whether the pattern has no other leader."""
    count = len(leaders)
    owners = leaders[graph.edge_groups]
    patterns, owners = np.divmod(distinct((graph.edge_patterns * count + owners)[owners >= 0]), max(count, 1))
    return patterns, owners, np.bincount(patterns, minlength=graph.patterns)[patterns] == 1


def _unite_families(leaders: Ints, graph: ProteinGraph, is_good: Flags) -> None:
    """Join the leaders that have no good peptide of their own, where a good one points to such leaders alone."""
    patterns, owners, is_own = _edges_of_leaders(graph, leaders)
    stands_alone = np.bincount(owners, is_own & is_good[patterns], len(leaders)) > 0
    is_explained = np.bincount(patterns, stands_alone[owners], graph.patterns) > 0
    joins = is_good[patterns] & ~is_explained[patterns]
    if joins.any():
        patterns = patterns[joins]
        owners = owners[joins]
        heads = components(len(leaders), owners, owners[np.searchsorted(patterns, patterns)])
        leaders[leaders >= 0] = heads[leaders[leaders >= 0]]


def _lead(leaders: Ints, patterns: Ints, groups: Ints) -> None:
    """Give a leader to each group whose patterns are no strict subset of another's."""
    count = len(leaders)
    widths = np.bincount(patterns)
    degrees = np.bincount(groups, minlength=count)
    firsts = bounds_of(widths)
    edges = np.lexsort((widths[patterns], groups))  # by group, from its narrowest pattern
    starts = bounds_of(degrees)
    known = np.sort(groups * len(widths) + patterns)
    listed = np.flatnonzero(degrees)
    narrowest = patterns[edges[starts[listed]]]
    # Only a group of that pattern can have all the others. Batches bound the pairs of a very wide one.
    batches = np.cumsum(widths[narrowest] * degrees[listed]) // _CHECKS_AT_ONCE
    for batch in np.split(np.arange(len(listed)), group_starts(batches)[1:]):
        sizes = widths[narrowest[batch]]
        own = np.repeat(listed[batch], sizes)
        other = groups[ranges(firsts[narrowest[batch]], sizes)]
        leaders[listed[batch]] = listed[batch]
        is_rival = (degrees[other] >= degrees[own]) & (other != own)
        own = own[is_rival]
        other = other[is_rival]
        wanted = np.repeat(other, degrees[own]) * len(widths) + patterns[edges[ranges(starts[own], degrees[own])]]
        is_missing = known[np.searchsorted(known, wanted).clip(max=len(known) - 1)] != wanted
        covers = np.bincount(owners_of(degrees[own]), is_missing, len(own)) == 0
        np.minimum.at(leaders, own[covers], np.where(degrees[other] > degrees[own], -1, other)[covers])


def _compete(
    entrants: Ints, scores: Floats, leaders: Ints, is_decoy: Flags, twins: Sequence[Sequence[str]], decoy_ratio: float
) -> Ints:
    """A group loses to a better one of the other label that holds a twin of any of its proteins."""
    if decoy_ratio != 1 or not is_decoy.any():  # then a target has no one decoy of its own
        return entrants
    names: dict[int, list[str]] = defaultdict(list)
    for leader, own in zip(leaders.tolist(), twins, strict=True):
        names[leader] += own
    taken: tuple[set[str], set[str]] = set(), set()
    winners = []
    labels = is_decoy.tolist()
    for group in entrants[np.lexsort((~is_decoy[entrants], scores[entrants]))].tolist():  # a tie goes to the decoy
        label = labels[group]
        if taken[1 - label].isdisjoint(names[group]):
            winners.append(group)
            taken[label].update(names[group])
    return np.array(winners, np.int64)
