"""The peptide factors of Fido's model, summed over each pattern's peptides.

A peptide with n present parents is emitted with probability e = 1 − (1 − β)(1 − α)ⁿ, and one of
probability p contributes the factor e · p / π + (1 − e)(1 − p) / (1 − π), where π is the peptide prior.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats, Ints, ranges
from percogrid.engine.proteins.fido.junction import TINY
from percogrid.engine.proteins.fido.sparse import SparseRows
from percogrid.engine.proteins.graph import ProteinGraph

PEPTIDE_PRIOR = 0.1


@dataclass(frozen=True)
class Likelihood:
    """Rows that are sums of *terms*: the logarithm of the factor of one PEP at one n."""

    peps: Floats
    parents: Ints
    rows: SparseRows

    @classmethod
    def of_tables(cls, graph: ProteinGraph, firsts: Ints) -> Likelihood:
        """For each pattern a row for n = 0, 1 and so on, from its entry in `firsts` to the next."""
        lengths = np.diff(firsts)[graph.entry_patterns]
        parents = ranges(np.zeros_like(lengths), lengths)
        rows = np.repeat(firsts[graph.entry_patterns], lengths) + parents
        entries = np.repeat(np.arange(len(lengths)), lengths)
        return cls._of(graph, entries, parents, rows, graph.entry_counts[entries], firsts[-1])

    @classmethod
    def of_lone_groups(cls, graph: ProteinGraph) -> Likelihood:
        """For groups that share no peptide: a row each, the log-ratio of n = 1 to n = 0."""
        entries, parents = np.divmod(np.arange(2 * len(graph.entry_peps)), 2)
        rows = graph.edge_groups[graph.entry_patterns[entries]]
        return cls._of(
            graph, entries, parents, rows, graph.entry_counts[entries] * (2 * parents - 1), len(graph.members)
        )

    @classmethod
    def _of(
        cls, graph: ProteinGraph, entries: Ints, parents: Ints, rows: Ints, counts: Ints, height: int
    ) -> Likelihood:
        peps, ranks = np.unique(graph.entry_peps, return_inverse=True)
        codes = parents * len(peps) + ranks[entries]
        terms, columns = np.unique(codes, return_inverse=True)
        term_parents, term_ranks = np.divmod(terms, max(len(peps), 1))
        return cls(peps[term_ranks], term_parents, SparseRows.of(rows, columns, counts, (height, len(terms))))

    def at(self, points: Floats) -> Iterator[Floats]:
        """The rows at each point. γ touches only the prior, so neighbours mostly share them."""
        pair, values = None, np.zeros(0)
        if_emitted, if_silent = (1 - self.peps) / PEPTIDE_PRIOR, self.peps / (1 - PEPTIDE_PRIOR)
        for alpha, beta, _ in points:
            if (alpha, beta) != pair:
                silent = ((1 - beta) * (1 - alpha) ** np.arange(self.parents.max(initial=0) + 1))[self.parents]
                factors = (1 - silent) * if_emitted + silent * if_silent
                pair, values = (alpha, beta), self.rows @ np.log(np.maximum(factors, TINY))
            yield values
