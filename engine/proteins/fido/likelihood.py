"""The peptide factors of Fido's model, multiplied over each pattern's peptides.

A peptide with n present parents is emitted with probability e = 1 − (1 − β)(1 − α)ⁿ, and one of
probability p contributes the factor e · p / π + (1 − e)(1 − p) / (1 − π), where π is the peptide prior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine import kernels
from percogrid.engine.arrays import Floats, Ints, bounds_of
from percogrid.engine.proteins.fido.junction import TINY
from percogrid.engine.proteins.graph import ProteinGraph

PEPTIDE_PRIOR = 0.1

# The point at which `ties` are judged, once for the whole grid.
_USUAL_ALPHA = 0.25
_USUAL_BETA = 0.001


@dataclass(frozen=True)
class Likelihood:
    """A table for each pattern: the logarithm of its factor at n = 0, 1 and so on."""

    row_bounds: Ints  # per pattern
    entry_bounds: Ints
    peps: Floats  # per entry
    counts: Ints

    @classmethod
    def of(cls, graph: ProteinGraph, most_present: Ints) -> Likelihood:
        entry_bounds = bounds_of(np.bincount(graph.entry_patterns, minlength=graph.patterns))
        return cls(bounds_of(most_present + 1), entry_bounds, graph.entry_peps, graph.entry_counts)

    def tables(self, pairs: Floats) -> Floats:
        """Rows × lanes, for a pair of α and β in each lane."""
        heights = np.diff(self.row_bounds)
        alpha, beta = pairs.T
        silent = np.cumprod([1 - beta, *[1 - alpha] * heights.max(initial=0)], axis=0)
        tables = np.empty((self.row_bounds[-1], len(pairs)))
        if kernels.library:
            given = self.entry_bounds, self.peps, self.counts
            kernels.library.fido_tables(self.row_bounds, len(heights), *given, silent, tables)
            return tables
        sizes = np.diff(self.entry_bounds)
        peps = self.peps
        counts = self.counts
        firsts = self.row_bounds[:-1]
        for present in range(heights.max(initial=0)):
            is_kept = heights > present
            entries = np.repeat(is_kept, sizes)
            peps = peps[entries]
            counts = counts[entries]
            heights = heights[is_kept]
            sizes = sizes[is_kept]
            firsts = firsts[is_kept]
            terms = counts * _log_factors(peps, silent[present, :, None])
            tables[firsts + present] = np.add.reduceat(terms, bounds_of(sizes)[:-1], axis=1).T
        return tables


def _log_factors(peps: Floats, silent: Floats | float) -> Floats:
    """The logarithm of a peptide's factor, where `silent` is 1 − e."""
    factors = (1 - silent) * ((1 - peps) / PEPTIDE_PRIOR) + silent * (peps / (1 - PEPTIDE_PRIOR))
    return np.asarray(np.log(np.maximum(factors, TINY)))


def ties(graph: ProteinGraph) -> Floats:
    """How strongly each pattern ties its groups together: by how much one present parent changes another's log-odds.

    A good peptide needs one parent and no second. A wrong one counts against each parent nearly alike, whatever the
    others do, so it hardly ties them.
    """
    silent = [(1 - _USUAL_BETA) * (1 - _USUAL_ALPHA) ** parents for parents in range(3)]
    no_parent, one_parent, two_parents = (_log_factors(graph.entry_peps, chance) for chance in silent)
    return graph.per_pattern(graph.entry_counts * np.abs(2 * one_parent - no_parent - two_parents))
