"""Picked protein groups (The, Samaras, Kuster and Wilhelm 2022).

A protein whose peptides all belong to another is set aside, and a peptide that the remaining groups
share counts for none of them. So each group needs evidence of its own, and is scored by the best of
it. Then each target competes with its own decoy, and the winners are counted.

Wrong peptides would split groups that the right ones cannot tell apart. A first pass therefore finds
the PEP at 1% protein FDR, and the second groups by the peptides that are at least that good.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Ints
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import count_q_values
from percogrid.engine.proteins.graph import ProteinGraph

_GROUPING_FDR = 0.01
_GROUPING_PEP = 0.01  # where the first pass accepts nothing


@dataclass(frozen=True)
class Picked:
    """For each group of the graph."""

    leaders: Ints  # the first group that it cannot be told from; often itself
    q_values: Floats  # NaN for one that is dropped

    def counted_once(self, odds: Floats) -> Floats:
        """The q-values, kept only for the likeliest of the groups that share a leader."""
        likeliest = Groups(self.leaders).best(odds, -np.arange(len(odds)))
        return np.where(np.isin(np.arange(len(odds)), likeliest), self.q_values, np.nan)


def pick(graph: ProteinGraph, twins: Sequence[Sequence[str]], decoy_ratio: float) -> Picked:
    """`twins` has each group's accessions without their decoy marks."""
    peps = graph.pattern_peps()
    first, scores = _pass(graph, peps, np.ones(graph.patterns, np.bool_), twins, decoy_ratio)
    accepted = scores[first.q_values <= _GROUPING_FDR]
    return _pass(graph, peps, peps <= (accepted.max() if len(accepted) else _GROUPING_PEP), twins, decoy_ratio)[0]


def _pass(
    graph: ProteinGraph, peps: Floats, is_good: Flags, twins: Sequence[Sequence[str]], decoy_ratio: float
) -> tuple[Picked, Floats]:
    count, patterns, groups = len(graph.members), graph.edge_patterns, graph.edge_groups
    leaders = np.full(count, -1)
    _lead(leaders, patterns[is_good[patterns]], groups[is_good[patterns]])
    # Groups without a good peptide go by their other ones, where no group that has one claims them.
    is_claimed = np.bincount(patterns, leaders[groups] >= 0, graph.patterns) > 0
    rest = ~is_claimed[patterns] & (graph.per_group(is_good * 1.0) == 0)[groups]
    _lead(leaders, patterns[rest], groups[rest])

    led = leaders[groups] >= 0
    patterns, owners = np.divmod(np.unique(patterns[led] * count + leaders[groups[led]]), max(count, 1))
    is_own = np.bincount(patterns, minlength=graph.patterns)[patterns] == 1
    scores = np.full(count, np.inf)
    np.minimum.at(scores, owners[is_own], peps[patterns[is_own]])

    winners = _compete(np.flatnonzero(scores < np.inf), scores, leaders, graph.is_decoy, twins, decoy_ratio)
    counts = ScoreCounts.of(-scores[winners], graph.is_decoy[winners])
    q = np.full(count + 1, np.nan)
    q[winners] = count_q_values(counts, "competition", decoy_ratio)[counts.positions(-scores[winners])]
    return Picked(np.where(leaders < 0, np.arange(count), leaders), q[leaders]), scores


def _lead(leaders: Ints, patterns: Ints, groups: Ints) -> None:
    """Give a leader to each group whose patterns are no strict subset of another's."""
    is_shared = np.bincount(patterns)[patterns] > 1
    has_own = np.zeros(len(leaders), np.bool_)
    has_own[groups[~is_shared]] = True
    leaders[has_own] = np.flatnonzero(has_own)
    patterns_of, groups_of = defaultdict(set), defaultdict(set)
    for pattern, group in zip(patterns[is_shared].tolist(), groups[is_shared].tolist(), strict=True):
        patterns_of[group].add(pattern)
        groups_of[pattern].add(group)
    for group, own in patterns_of.items():
        if not has_own[group]:
            covering = set.intersection(*sorted((groups_of[pattern] for pattern in own), key=len))
            if all(len(patterns_of[other]) == len(own) and not has_own[other] for other in covering):
                leaders[group] = min(covering)


def _compete(
    entrants: Ints, scores: Floats, leaders: Ints, is_decoy: Flags, twins: Sequence[Sequence[str]], decoy_ratio: float
) -> Ints:
    """A group loses to a better one of the other label that holds a twin of any of its proteins."""
    if decoy_ratio != 1:  # then a target has no one decoy of its own
        return entrants
    names: dict[int, list[str]] = defaultdict(list)
    for group in np.flatnonzero(leaders >= 0).tolist():
        names[leaders[group]] += twins[group]
    taken: tuple[set[str], set[str]] = set(), set()
    winners = []
    for group in entrants[np.lexsort((~is_decoy[entrants], scores[entrants]))].tolist():  # a tie goes to the decoy
        label = int(is_decoy[group])
        if taken[1 - label].isdisjoint(names[group]):
            winners.append(group)
            taken[label].update(names[group])
    return np.array(winners, np.int64)
