"""Picked protein groups (The, Samaras, Kuster and Wilhelm 2022).

1. Proteins are grouped by their good peptides, as `grouping.py` explains. A peptide that several groups share counts
   for none of them, so each group is scored by the PEP of its best unique peptide.
2. Each target group competes with the decoy of its own proteins, and only the better is *picked*. Otherwise the decoys
   of present proteins would be counted, although a wrong match to a present protein makes no false discovery.
   A tie goes to the decoy. Unless the decoy ratio is 1, there is no competition and every scored group is a winner.
3. Among the winners, FDR = (D + 1) / (r · T), for D decoy and T target groups that are as good or better, and the decoy
   ratio r.
4. The groups with fewer than two *accepted* unique peptides, those at a peptide q ≤ 0.01, also get q-values among
   themselves (`single_peptide.py`). Such a group reports the higher of its two q-values.

A peptide is *good* if its PEP is at most that of the worst group at 1% protein FDR. So steps 1 to 3 are taken twice:
first with all peptides counted as good, which finds that PEP, and then with the cut. The cut only decides the
grouping: a group whose best unique peptide is not good is still scored by it.

Fido's probabilities play no part in the groups or their q-values. They only choose the node that numbers a group's row.

Without decoys, the groups are formed in the same way, and their error rates follow from the peptides' PEPs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Groups,
    Ints,
    bounds_of,
    distinct_pairs,
    list_lengths,
    owners_of,
    ranges,
    to_numpy,
)
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import ConfidenceTable
from percogrid.engine.proteins.estimates.grouping import Grouping, table_rows
from percogrid.engine.proteins.estimates.single_peptide import SURE_FROM, clustering, lone_peps, running_mean
from percogrid.engine.proteins.graph import ProteinGraph

_GROUPING_FDR = 0.01  # peptides are good if they would make a group that is accepted at this protein FDR
_GROUPING_PEP = 0.01  # or else up to this PEP, where no group is accepted or there are no decoys
_MIN_PEP = 1e-300  # keeps a logarithm finite


@dataclass(frozen=True)
class Picked:
    """The picked groups. Each array has a value for every node of the graph, that is, for each of Fido's groups.

    The nodes that share a leader are one row of the protein table, which has the number of the likeliest of them.
    """

    leaders: Ints  # the first node that it cannot be told from; often itself
    q_values: Floats  # NaN if it was set aside, lost to its twin, or has too few unique peptides
    peps: Floats
    explained_by: Ints  # if it was set aside, the leader that has its peptides; else −1

    def explaining_rows(self, odds: Floats) -> Ints:
        """The leaders in `explained_by` as numbers of the table's rows. `odds` are Fido's."""
        likeliest = self._likeliest(odds)
        row_of_leader = np.full(len(odds), -1)
        row_of_leader[self.leaders[likeliest]] = likeliest
        return np.where(self.explained_by >= 0, row_of_leader[self.explained_by], -1)

    def counted_once(self, odds: Floats) -> Floats:
        """The q-values, kept only for the likeliest of the nodes that share a leader."""
        likeliest = self._likeliest(odds)
        q = np.full(len(odds), np.nan)
        q[likeliest] = self.q_values[likeliest]
        return q

    def _likeliest(self, odds: Floats) -> Ints:
        return Groups(self.leaders).best(odds, -np.arange(len(odds)))


class _ErrorRates(NamedTuple):
    q_values: Floats
    peps: Floats


class _Twins(NamedTuple):
    """Each accession of each node, as a number that a target and its decoy have in common."""

    nodes: Ints
    accessions: Ints


def pick(
    graph: ProteinGraph,
    twins: pa.Array,
    decoy_ratio: float,
    min_peptides: int = 0,
    peps: Floats | None = None,
    is_listed: Flags | None = None,
) -> Picked:
    """Form the groups, let them compete, and estimate the winners' error rates.

    `twins` has each node's accessions without their decoy marks, so that a target and its decoy have the same ones.
    A group needs `min_peptides` accepted unique peptides to take part.
    `peps` has the PEP of each pattern's best peptide, and by default is taken from the graph.
    If only some nodes will be listed, a group with any of them must pass both among all groups and among such ones.
    """
    if peps is None:
        peps = graph.pattern_peps()
    numbered = _Twins(owners_of(list_lengths(twins)), to_numpy(twins.flatten().dictionary_encode().indices))
    is_good = peps <= _highest_good_pep(graph, peps, numbered, decoy_ratio)
    grouping = Grouping.of(graph, peps, is_good, min_peptides)
    winners = _compete(grouping, graph.is_decoy, numbered, decoy_ratio, min_peptides)

    q_values = np.full(len(graph.members), np.nan)
    group_peps = np.full(len(graph.members), np.nan)
    q_values[winners], group_peps[winners] = _error_rates(graph, grouping, winners, decoy_ratio)
    if is_listed is not None:
        is_shown = np.bincount(table_rows(grouping.leaders), is_listed, len(q_values)) > 0
        shown = winners[is_shown[winners]]
        among_shown = _error_rates(graph, grouping, shown, decoy_ratio)
        q_values[shown] = np.maximum(q_values[shown], among_shown.q_values)
        group_peps[shown] = np.maximum(group_peps[shown], among_shown.peps)
        q_values[~is_shown] = np.nan

    rows = table_rows(grouping.leaders)
    return Picked(
        leaders=rows, q_values=q_values[rows], peps=group_peps[rows], explained_by=grouping.explained_by(graph, peps)
    )


def _highest_good_pep(graph: ProteinGraph, peps: Floats, twins: _Twins, decoy_ratio: float) -> float:
    """The first pass: the score of the worst group at 1% protein FDR, when all peptides count as good."""
    if not graph.is_decoy.any():
        return _GROUPING_PEP
    grouping = Grouping.of(graph, peps, is_good=np.ones(graph.patterns, np.bool_))
    winners = _compete(grouping, graph.is_decoy, twins, decoy_ratio)
    best_peps = grouping.best_unique_peps[winners]
    is_accepted = _count_decoys(best_peps, graph.is_decoy[winners], decoy_ratio).q_values <= _GROUPING_FDR
    return float(best_peps[is_accepted].max()) if is_accepted.any() else _GROUPING_PEP


def _compete(grouping: Grouping, is_decoy: Flags, twins: _Twins, decoy_ratio: float, min_peptides: int = 0) -> Ints:
    """The leaders that win. A group loses to a better winner of the other label that has a twin of its proteins."""
    best_peps = grouping.best_unique_peps
    candidates = np.flatnonzero((best_peps < np.inf) & (grouping.n_accepted_unique >= min_peptides))
    if decoy_ratio != 1 or not is_decoy.any():  # then a target has no one decoy to compete with
        return candidates

    best_first = candidates[np.lexsort((~is_decoy[candidates], best_peps[candidates]))]  # a tie goes to the decoy
    ranks = np.full(len(is_decoy), -1)
    ranks[best_first] = np.arange(len(best_first))
    better, worse = _rivals(ranks[table_rows(grouping.leaders)], is_decoy, twins)
    has_won = [True] * len(best_first)
    for higher, lower in zip(better.tolist(), worse.tolist(), strict=True):
        if has_won[higher]:
            has_won[lower] = False
    return best_first[np.array(has_won, np.bool_)]


def _rivals(ranks: Ints, is_decoy: Flags, twins: _Twins) -> tuple[Ints, Ints]:
    """The better and the worse rank of each target and decoy group that have a twin in common, from the best.

    `ranks` has that of each node's group, or −1 if it does not compete.
    """
    competes = ranks[twins.nodes] >= 0
    of_targets = np.flatnonzero(competes & ~is_decoy[twins.nodes])
    of_decoys = np.flatnonzero(competes & is_decoy[twins.nodes])
    of_targets = of_targets[np.argsort(twins.accessions[of_targets])]
    targets_per_accession = np.bincount(twins.accessions[of_targets], minlength=len(twins.accessions))
    wanted = twins.accessions[of_decoys]
    matches = ranges(bounds_of(targets_per_accession)[wanted], targets_per_accession[wanted])
    targets = ranks[twins.nodes[of_targets[matches]]]
    decoys = np.repeat(ranks[twins.nodes[of_decoys]], targets_per_accession[wanted])
    return distinct_pairs(np.minimum(targets, decoys), np.maximum(targets, decoys), len(ranks))


def _error_rates(graph: ProteinGraph, grouping: Grouping, winners: Ints, decoy_ratio: float) -> _ErrorRates:
    """The winners' error rates in the whole list, raised for a one-peptide group to those within its class."""
    best_peps = grouping.best_unique_peps[winners]
    is_decoy = graph.is_decoy[winners]
    n_unique = grouping.n_accepted_unique[winners]
    in_class = n_unique < SURE_FROM  # the class of groups with at most one accepted unique peptide

    # What the PEPs say of the class, given that its peptides stand alone.
    is_target_pattern = np.bincount(graph.edge_patterns, graph.is_decoy[graph.edge_groups], graph.patterns) == 0
    peptides_per_lone_group = clustering(int(graph.accepted[is_target_pattern].sum()), n_unique[~is_decoy])
    class_peps = lone_peps(best_peps[in_class], peptides_per_lone_group)
    class_q = running_mean(class_peps, counted=class_peps[~is_decoy[in_class]])

    if graph.is_decoy.any():
        q, peps = _count_decoys(best_peps, is_decoy, decoy_ratio)
        # The class's decoys can show 1% only if it has 100 groups. So the lower of the two estimates serves.
        counted = _count_decoys(best_peps[in_class], is_decoy[in_class], decoy_ratio)
        class_peps = np.where(counted.q_values < class_q, counted.peps, class_peps)
        class_q = np.minimum(counted.q_values, class_q)
    else:
        peps = best_peps.copy()
        peps[in_class] = class_peps
        q = running_mean(peps, counted=peps)

    # A PEP is never below its q-value, nor above the PEP of a worse group.
    class_peps = _never_falling(np.maximum(class_peps, class_q), along=best_peps[in_class])
    q[in_class] = np.maximum(q[in_class], class_q)
    peps[in_class] = np.maximum(peps[in_class], class_peps)
    return _ErrorRates(q, peps)


def _count_decoys(best_peps: Floats, is_decoy: Flags, decoy_ratio: float) -> _ErrorRates:
    """q-values by (D + 1) / (r · T), and isotonic PEPs, which add up to the counted decoys however few they are."""
    if not len(best_peps):
        return _ErrorRates(np.zeros(0), np.zeros(0))
    scores = -np.log(np.maximum(best_peps, _MIN_PEP))
    counts = ScoreCounts.of(scores, is_decoy)
    table = ConfidenceTable.estimate(counts, method="competition", decoy_ratio=decoy_ratio, pep_method="isotonic")
    return _ErrorRates(*table.look_up(scores))


def _never_falling(values: Floats, along: Floats) -> Floats:
    """The values, lowered where needed so that they never fall as `along` rises."""
    from_highest = np.argsort(-along, kind="stable")
    lowered = np.empty_like(values)
    lowered[from_highest] = np.minimum.accumulate(values[from_highest])
    return lowered
