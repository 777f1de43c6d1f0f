"""Protein FDR without decoys, from random graphs (Teng, Huang and He 2014).

A linear model learns how protein scores follow from peptide probabilities. A protein's p-value is the
share of random graphs, with every degree as in the real one, in which that model scores it higher.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from percogrid.engine.arrays import Floats, Ints, bounds_of, owners_of, ranges
from percogrid.engine.confidence.qvalues import q_values_from_fdr
from percogrid.engine.findings import Finding, warning
from percogrid.engine.proteins.graph import ProteinGraph

MIN_PEPTIDE_PROBABILITY = 0.05
_MAX_REPAIRS = 100
_LAMBDAS = np.arange(1, 19) / 20
_RELIABLE_FROM_PROTEINS = 1000
_MAX_PI0_RANGE = 0.3


@dataclass(frozen=True)
class Permutations:
    """The graph that is shuffled. An edge joins a peptide to a target group; those of shared peptides come first."""

    groups: Ints  # of the graph: the ones that are tested
    scores: Floats
    edge_groups: Ints  # positions in `groups`
    edge_values: Floats  # what the peptide adds to a score
    shared_peptides: Ints  # of the first edges

    @classmethod
    def of(cls, graph: ProteinGraph, scores: Floats) -> Permutations:
        """Fit the linear model of the groups' scores. Groups whose score is NaN are left out."""
        is_tested = ~graph.is_decoy & np.isfinite(scores)
        graph = graph.subgraph(is_tested)
        kept = 1 - graph.entry_peps > MIN_PEPTIDE_PROBABILITY
        entries = np.repeat(np.flatnonzero(kept), graph.entry_counts[kept])  # one for each peptide
        degrees = np.bincount(graph.edge_patterns, minlength=graph.patterns)
        entries = entries[np.argsort(degrees[graph.entry_patterns[entries]] == 1, kind="stable")]
        patterns = graph.entry_patterns[entries]
        peptides = owners_of(degrees[patterns])
        used, owners = np.unique(
            graph.edge_groups[ranges(bounds_of(degrees)[patterns], degrees[patterns])], return_inverse=True
        )
        groups = np.flatnonzero(is_tested)[used]
        chances = 1 - graph.entry_peps[entries][peptides]
        design = csr_array((chances, (owners, peptides)), (len(groups), len(entries)))
        # There are more peptides than proteins, so this is the solution of least norm.
        coefficients = (
            lsqr(design, scores[groups], atol=1e-10, btol=1e-10, iter_lim=2000)[0] if len(groups) else chances
        )
        shared = peptides[degrees[patterns][peptides] > 1]
        return cls(groups, scores[groups], owners, chances * coefficients[peptides], shared)

    def random_graph(self, rng: np.random.Generator) -> Ints:
        """The group of each edge. Groups only ever change places, so every degree stays as it was."""
        groups = rng.permuted(self.edge_groups)
        offsets = self.shared_peptides * len(self.groups)
        for _ in range(_MAX_REPAIRS):
            keys = offsets + groups[: len(offsets)]
            order = np.argsort(keys, kind="stable")
            doubles = order[1:][keys[order[1:]] == keys[order[:-1]]]
            if len(doubles) == 0:
                break
            # A peptide has an edge to one group twice. Swap that end with a random other.
            others = rng.integers(len(groups), size=len(doubles))
            for edge, other in zip(doubles.tolist(), others.tolist(), strict=True):
                groups[edge], groups[other] = groups[other], groups[edge]
        return groups

    def times_beaten(self, count: int, seed: tuple[int, ...]) -> Ints:
        """The number of random graphs, of `count`, in which each group scores higher than it really does."""
        rng = np.random.default_rng(seed)
        beaten = np.zeros(len(self.groups), np.int64)
        # Predictions are held within the range of real scores, so the best real score is never beaten.
        bars = np.where(self.scores < self.scores.max(initial=1), self.scores, np.inf) + 1e-9
        for _ in range(count):
            beaten += np.bincount(self.random_graph(rng), self.edge_values, len(self.groups)) > bars
        return beaten


def q_values(beaten: Ints, permutations: int) -> tuple[Floats, float, list[Finding]]:
    """Each group's q-value, π0, and why that may not be trusted.

    A group that was beaten in b of n random graphs has p = (b + 1) / (n + 1). Among m groups, R of which have that
    p-value or less, the positive FDR is π0 · p · m / (R · (1 − (1 − p)ᵐ)) (Storey 2002).
    """
    p_values = (beaten + 1) / (permutations + 1)
    count = max(len(beaten), 1)
    beyond = np.array([(p_values > threshold).sum() for threshold in _LAMBDAS]) / count
    estimates = np.maximum(beyond, 1 / count) / (1 - _LAMBDAS)
    variances = beyond * (1 - beyond) / (count * (1 - _LAMBDAS) ** 2)
    pi0 = float(min(estimates[np.argmin(variances + (estimates - estimates.min()) ** 2)], 1))

    distinct, ranks, sizes = np.unique(p_values, return_inverse=True, return_counts=True)
    rates = pi0 * distinct * count / np.cumsum(sizes) / (1 - (1 - distinct) ** count)
    doubts = []
    if count < _RELIABLE_FROM_PROTEINS:
        doubts.append(f"there are only {len(beaten):,} protein groups, as in a simple mixture")
    if np.ptp(np.minimum(estimates, 1)) > _MAX_PI0_RANGE:
        doubts.append(f"it ranges from {estimates.min():.2f} to {min(estimates.max(), 1):.2f} with the cut-off")
    unreliable = warning(
        "unreliable-decoy-free",
        f"The decoy-free estimate's π0 of {pi0:.2f} is unreliable: {', and '.join(doubts)}. "
        "Its q-values may be far too low.",
    )
    return q_values_from_fdr(rates)[ranks], pi0, [unreliable] if doubts else []
