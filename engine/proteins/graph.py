"""The bipartite graph of protein groups and the patterns of peptides that they share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine import sorting
from percogrid.engine.arrays import (
    Flags,
    Floats,
    Groups,
    Ints,
    bounds_of,
    components,
    contiguous,
    distinct_pairs,
    list_lengths,
    lists_of,
    owners_of,
    to_numpy,
)


class RowEvidence(NamedTuple):
    """The columns of the protein table that describe a row's peptides, for each group of the graph."""

    n_accepted_peptides: Ints
    n_accepted_unique_peptides: Ints
    n_candidate_peptides: Ints  # at any score
    n_candidate_unique_peptides: Ints
    best_peptide_pep: Floats
    best_unique_pep: Floats


@dataclass(frozen=True)
class ProteinGraph:
    """Protein groups, patterns of peptides, and the edges between them.

    A group holds the proteins that have the same peptides. A pattern stands for all the peptides that point to the
    same proteins.
    """

    members: Ints  # proteins per group
    is_decoy: Flags  # per group
    patterns: int
    edge_patterns: Ints  # ascending
    edge_groups: Ints
    entry_patterns: Ints  # ascending; an entry is some peptides of one pattern with one PEP
    entry_peps: Floats
    entry_counts: Ints
    accepted: Ints  # per pattern, its peptides at q ≤ 0.01

    def scopes(self) -> list[list[int]]:
        """The groups of each pattern."""
        groups = self.edge_groups.tolist()
        bounds = bounds_of(np.bincount(self.edge_patterns, minlength=self.patterns)).tolist()
        return [groups[bounds[at] : bounds[at + 1]] for at in range(self.patterns)]

    def per_pattern(self, entry_values: Floats | Ints) -> Floats:
        """The sum over each pattern's entries."""
        return np.bincount(self.entry_patterns, entry_values, self.patterns).astype(np.float64)

    def per_group(self, pattern_values: Floats) -> Floats:
        """The sum over each group's patterns."""
        return np.bincount(self.edge_groups, pattern_values[self.edge_patterns], len(self.members)).astype(np.float64)

    def is_shared(self) -> Flags:
        """Which patterns point to more than one group."""
        return np.bincount(self.edge_patterns, minlength=self.patterns) > 1

    def pattern_peps(self) -> Floats:
        """The PEP of each pattern's best peptide."""
        peps = np.ones(self.patterns)
        np.minimum.at(peps, self.entry_patterns, self.entry_peps)
        return peps

    def best_peps(self, unique_only: bool = False) -> Floats:
        """The PEP of each group's best peptide; 1 if it has none."""
        of_patterns = np.maximum(self.pattern_peps(), self.is_shared() & unique_only)
        of_groups = np.ones(len(self.members))
        np.minimum.at(of_groups, self.edge_groups, of_patterns[self.edge_patterns])
        return of_groups

    def by_row(self, rows: Ints, is_set_aside: Flags | None = None) -> RowEvidence:
        """The peptides of each group's row of the table. Groups with the same number in `rows` make one row.

        A peptide is unique if no other reported row has it. A group that is set aside is not reported, so it has no
        unique peptide and takes none from another.
        """
        count = len(self.members)
        patterns, owners = distinct_pairs(self.edge_patterns, rows[self.edge_groups], count)
        is_reported = np.ones(len(owners), np.bool_) if is_set_aside is None else ~is_set_aside[owners]
        is_unique = is_reported & (np.bincount(patterns[is_reported], minlength=self.patterns)[patterns] == 1)

        def total(of_patterns: Floats | Ints, kept: Flags) -> Ints:
            return np.bincount(owners[kept], of_patterns[patterns[kept]], count).astype(np.int64)[rows]

        def best(of_patterns: Floats, kept: Flags) -> Floats:
            peps = np.ones(count)
            np.minimum.at(peps, owners[kept], of_patterns[patterns[kept]])
            return peps[rows]

        every = np.ones(len(owners), np.bool_)
        candidates = self.per_pattern(self.entry_counts)
        peps = self.pattern_peps()
        return RowEvidence(
            n_accepted_peptides=total(self.accepted, every),
            n_accepted_unique_peptides=total(self.accepted, is_unique),
            n_candidate_peptides=total(candidates, every),
            n_candidate_unique_peptides=total(candidates, is_unique),
            best_peptide_pep=best(peps, every),
            best_unique_pep=best(peps, is_unique),
        )

    def components(self) -> Ints:
        """Each group's connected component. Components are independent of each other."""
        first_groups = self.edge_groups[np.searchsorted(self.edge_patterns, self.edge_patterns)]
        heads = components(len(self.members), self.edge_groups, first_groups)
        numbers: Ints = np.cumsum(heads == np.arange(len(heads))) - 1
        return numbers[heads]

    def shares(self, count: int) -> Ints:
        """Each group's share, of at most so many. They hold whole components, and about as many peptides each."""
        component = self.components()
        sizes = np.bincount(component, self.per_group(self.per_pattern(self.entry_counts)))
        shares = (np.cumsum(sizes) - sizes) * count // max(sizes.sum(), 1)
        return np.asarray(np.unique(shares, return_inverse=True)[1][component])

    def with_entries(self, evidence: pa.Table) -> ProteinGraph:
        """The graph with the peptides of this evidence, which has a row for each of its patterns."""
        peps, counts = (to_numpy(contiguous(evidence[name]).flatten()) for name in ("peps", "counts"))
        patterns = owners_of(list_lengths(evidence["peps"]))
        return replace(self, entry_patterns=patterns, entry_peps=peps, entry_counts=counts)

    def with_peptides_from(self, probability: float) -> ProteinGraph:
        """The graph without the less probable peptides, and without the edges that only they made."""
        kept = 1 - self.entry_peps >= probability
        is_used = np.bincount(self.entry_patterns[kept], minlength=self.patterns) > 0
        numbers = np.cumsum(is_used) - 1
        edges = is_used[self.edge_patterns]
        return ProteinGraph(
            members=self.members,
            is_decoy=self.is_decoy,
            patterns=int(is_used.sum()),
            edge_patterns=numbers[self.edge_patterns[edges]],
            edge_groups=self.edge_groups[edges],
            entry_patterns=numbers[self.entry_patterns[kept]],
            entry_peps=self.entry_peps[kept],
            entry_counts=self.entry_counts[kept],
            accepted=self.accepted[is_used],
        )

    def subgraph(self, kept: Flags) -> ProteinGraph:
        """The kept groups and the patterns that point to any of them, numbered afresh."""
        edges = kept[self.edge_groups]
        is_used = np.bincount(self.edge_patterns[edges], minlength=self.patterns) > 0
        numbers = np.cumsum(is_used) - 1
        entries = is_used[self.entry_patterns]
        return ProteinGraph(
            members=self.members[kept],
            is_decoy=self.is_decoy[kept],
            patterns=int(is_used.sum()),
            edge_patterns=numbers[self.edge_patterns[edges]],
            edge_groups=(np.cumsum(kept) - 1)[self.edge_groups[edges]],
            entry_patterns=numbers[self.entry_patterns[entries]],
            entry_peps=self.entry_peps[entries],
            entry_counts=self.entry_counts[entries],
            accepted=self.accepted[is_used],
        )


def build_graph(evidence: pa.Table) -> tuple[ProteinGraph, pa.Array]:
    """The graph, and the sorted accessions of each group. Groups are in the order of their accessions."""
    encoded = contiguous(evidence["proteins"]).flatten().dictionary_encode()
    by_name = to_numpy(pc.sort_indices(encoded.dictionary)).astype(np.int64)
    patterns = owners_of(list_lengths(evidence["proteins"]))
    # The label is part of a protein's identity, because decoys need not be marked.
    codes = np.argsort(by_name)[to_numpy(encoded.indices)] * 2 + to_numpy(evidence["is_decoy"])[patterns]
    codes, proteins = np.unique(codes, return_inverse=True)

    # Proteins with the same patterns have the same sum of their keys. The first of them leads their group.
    signatures = np.zeros(len(codes), np.uint64)
    np.add.at(signatures, proteins, to_numpy(evidence["pattern"])[patterns])
    same = Groups(signatures)
    leaders, groups = np.unique(np.minimum.reduceat(same.order, same.starts)[same.of_rows()], return_inverse=True)
    members = np.bincount(groups, minlength=len(leaders))
    accessions = encoded.dictionary.take(by_name[codes[np.argsort(groups, kind="stable")] // 2])

    edges = sorting.sort((patterns * len(leaders) + groups[proteins])[leaders[groups[proteins]] == proteins])
    edge_patterns, edge_groups = np.divmod(edges, max(len(leaders), 1))
    graph = ProteinGraph(
        members=members,
        is_decoy=codes[leaders] % 2 == 1,
        patterns=len(evidence),
        edge_patterns=edge_patterns,
        edge_groups=edge_groups,
        entry_patterns=owners_of(list_lengths(evidence["peps"])),
        entry_peps=to_numpy(contiguous(evidence["peps"]).flatten()),
        entry_counts=to_numpy(contiguous(evidence["counts"]).flatten()),
        accepted=to_numpy(evidence["accepted"]),
    )
    return graph, lists_of(members, accessions)
