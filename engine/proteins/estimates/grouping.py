"""Form the protein groups that `picked.py` scores: the subset grouping of The, Samaras, Kuster and Wilhelm (2022).

The graph's nodes are already groups, of proteins with the very same peptides. Its *patterns* stand for the peptides:
one pattern for all the peptides that point to the same proteins. Here each node gets a *leader*, the node that stands
for the reported group that it belongs to, or else is set aside. Only *good* peptides decide that, since wrong ones
would split groups that the right ones cannot tell apart.

1. A node whose good peptides all belong to another node, which has more, is set aside.
2. Nodes with the same good peptides get one leader, the first of them.
3. Close relatives, such as histones, may share every good peptide among them although none has all. One of them must
   be present, so such a *family* gets one leader.
4. Nodes without a good peptide are grouped as in 1 and 2 by their other peptides, where no leader has those.

For example, A has the good peptides 1 and 2, B has 2 and 3, and C has only 2. C is set aside, and A and B lead a group
each. Peptide 2 is still shared, so A is scored by 1, and B by 3.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Ints,
    bounds_of,
    components,
    distinct_pairs,
    group_starts,
    owners_of,
    ranges,
)
from percogrid.engine.proteins.graph import ProteinGraph

SET_ASIDE = -1  # in place of a leader

_CHECKS_AT_ONCE = 2_000_000  # bounds the memory of the search for subsets


@dataclass(frozen=True)
class Grouping:
    """The reported groups. Each array has a value for every node of the graph."""

    leaders: Ints  # or `SET_ASIDE`
    best_unique_peps: Floats  # a leader's score; infinite if it has no unique peptide, and for the other nodes
    n_accepted_unique: Ints  # its group's unique peptides at q ≤ 0.01

    @classmethod
    def of(cls, graph: ProteinGraph, peps: Floats, is_good: Flags, min_peptides: int = 0) -> Grouping:
        """Group the nodes. `peps` and `is_good` describe the best peptide of each pattern."""
        patterns = graph.edge_patterns
        nodes = graph.edge_groups
        leaders = np.full(len(graph.members), SET_ASIDE)

        good_edges = is_good[patterns]
        _assign_leaders(leaders, patterns[good_edges], nodes[good_edges])
        _unite_families(leaders, graph, is_good)

        is_claimed = np.bincount(patterns, leaders[nodes] != SET_ASIDE, graph.patterns) > 0
        has_good = graph.per_group(is_good.astype(np.float64)) > 0
        other_edges = ~is_claimed[patterns] & ~has_good[nodes]
        _assign_leaders(leaders, patterns[other_edges], nodes[other_edges])
        if min_peptides:
            _take_in_subsets(leaders, graph, is_good, min_peptides)

        edges = _leader_edges(graph, leaders)
        best_unique_peps = np.full(len(leaders), np.inf)
        np.minimum.at(best_unique_peps, edges.leaders[edges.is_unique], peps[edges.patterns[edges.is_unique]])
        evidence = graph.by_row(table_rows(leaders), is_set_aside=leaders == SET_ASIDE)
        return cls(leaders, best_unique_peps, evidence.n_accepted_unique_peptides)

    def explained_by(self, graph: ProteinGraph, peps: Floats) -> Ints:
        """The leader that has the peptides of each node that was set aside, and −1 for the other nodes.

        Of several leaders it is the one with the highest sum of 1 − PEP over the patterns in common, then the best.
        """
        n_nodes = len(self.leaders)
        edges = _leader_edges(graph, self.leaders)
        leaders_per_pattern = np.bincount(edges.patterns, minlength=graph.patterns)

        # Each edge of a node that was set aside, once for each leader of its pattern.
        is_aside = self.leaders[graph.edge_groups] == SET_ASIDE
        patterns = graph.edge_patterns[is_aside]
        repeats = leaders_per_pattern[patterns]
        nodes = np.repeat(graph.edge_groups[is_aside], repeats)
        leaders = edges.leaders[ranges(bounds_of(leaders_per_pattern)[patterns], repeats)]
        probabilities = np.repeat(1 - peps[patterns], repeats)

        pairs, pair_of_edge = np.unique(nodes * n_nodes + leaders, return_inverse=True)
        shared_evidence = np.bincount(pair_of_edge, probabilities, len(pairs))
        nodes, leaders = np.divmod(pairs, max(n_nodes, 1))
        order = np.lexsort((self.best_unique_peps[leaders], -shared_evidence, nodes))
        best = order[group_starts(nodes[order])]
        explainers = np.full(n_nodes, -1)
        explainers[nodes[best]] = leaders[best]
        return explainers


def table_rows(leaders: Ints) -> Ints:
    """Each node's row of the protein table: that of its leader, or one to itself if it is set aside."""
    return np.where(leaders == SET_ASIDE, np.arange(len(leaders)), leaders)


class _LeaderEdges(NamedTuple):
    """The graph of the reported groups: each pair of a pattern and a leader once, in the order of the patterns."""

    patterns: Ints
    leaders: Ints
    is_unique: Flags  # the pattern has no other leader


def _leader_edges(graph: ProteinGraph, leaders: Ints) -> _LeaderEdges:
    n_nodes = len(leaders)
    edge_leaders = leaders[graph.edge_groups]
    is_kept = edge_leaders != SET_ASIDE
    patterns, edge_leaders = distinct_pairs(graph.edge_patterns[is_kept], edge_leaders[is_kept], n_nodes)
    is_unique = np.bincount(patterns, minlength=graph.patterns)[patterns] == 1
    return _LeaderEdges(patterns, edge_leaders, is_unique)


def _assign_leaders(leaders: Ints, patterns: Ints, nodes: Ints) -> None:
    """Fill in the leaders of the nodes that these edges, which are in the order of their patterns, touch.

    A node is set aside if another has all its patterns and more. Otherwise its leader is the first node that has just
    the same ones. Any node that has all its patterns has its rarest one, so only the nodes of that one are compared.
    """
    nodes_per_pattern = np.bincount(patterns)
    n_patterns = len(nodes_per_pattern)
    pattern_starts = bounds_of(nodes_per_pattern)
    degrees = np.bincount(nodes, minlength=len(leaders))  # patterns per node
    node_starts = bounds_of(degrees)
    patterns_by_node = patterns[np.lexsort((nodes_per_pattern[patterns], nodes))]  # each node's from the rarest
    edge_keys = np.sort(nodes * n_patterns + patterns)

    touched = np.flatnonzero(degrees)
    rarest = patterns_by_node[node_starts[touched]]
    leaders[touched] = touched
    batch_numbers = np.cumsum(nodes_per_pattern[rarest] * degrees[touched]) // _CHECKS_AT_ONCE
    for batch in np.split(np.arange(len(touched)), group_starts(batch_numbers)[1:]):
        # Pair each node with the others of its rarest pattern that are at least as large.
        sizes = nodes_per_pattern[rarest[batch]]
        subsets = np.repeat(touched[batch], sizes)
        supersets = nodes[ranges(pattern_starts[rarest[batch]], sizes)]
        is_possible = (degrees[supersets] >= degrees[subsets]) & (supersets != subsets)
        subsets = subsets[is_possible]
        supersets = supersets[is_possible]

        # Look each pattern of the subset up among the edges of the superset.
        sizes = degrees[subsets]
        wanted = np.repeat(supersets, sizes) * n_patterns + patterns_by_node[ranges(node_starts[subsets], sizes)]
        is_missing = edge_keys[np.searchsorted(edge_keys, wanted).clip(max=len(edge_keys) - 1)] != wanted
        is_contained = np.bincount(owners_of(sizes), is_missing, len(subsets)) == 0

        # The lowest number wins, and `SET_ASIDE` is lower than any node's.
        outcomes = np.where(degrees[supersets] > sizes, SET_ASIDE, supersets)
        np.minimum.at(leaders, subsets[is_contained], outcomes[is_contained])


def _unite_families(leaders: Ints, graph: ProteinGraph, is_good: Flags) -> None:
    """Join the leaders that have no good unique peptide, where a good peptide points to such leaders alone."""
    edges = _leader_edges(graph, leaders)
    has_good_unique = np.bincount(edges.leaders, edges.is_unique & is_good[edges.patterns], len(leaders)) > 0
    is_explained = np.bincount(edges.patterns, has_good_unique[edges.leaders], graph.patterns) > 0
    joins = is_good[edges.patterns] & ~is_explained[edges.patterns]
    if not joins.any():
        return
    patterns = edges.patterns[joins]
    relatives = edges.leaders[joins]
    first_of_pattern = relatives[np.searchsorted(patterns, patterns)]
    families = components(len(leaders), relatives, first_of_pattern)
    has_leader = leaders != SET_ASIDE
    leaders[has_leader] = families[leaders[has_leader]]


def _take_in_subsets(leaders: Ints, graph: ProteinGraph, is_good: Flags, min_peptides: int) -> None:
    """Give a leader its subsets as members, if it has too few peptides that they lack to be told from them.

    One wrong peptide is enough to set a present protein aside for an absent relative.
    """
    has_too_few = graph.by_row(table_rows(leaders)).n_accepted_unique_peptides < min_peptides
    edges = _leader_edges(graph, leaders)
    takes = edges.is_unique & is_good[edges.patterns] & has_too_few[edges.leaders]
    taker_of_pattern = np.full(graph.patterns, SET_ASIDE)
    taker_of_pattern[edges.patterns[takes]] = edges.leaders[takes]
    is_aside = leaders[graph.edge_groups] == SET_ASIDE
    np.maximum.at(leaders, graph.edge_groups[is_aside], taker_of_pattern[graph.edge_patterns[is_aside]])
