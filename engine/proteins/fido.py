"""Fido's protein posteriors (Serang, MacCoss and Noble 2010).

A protein is present with prior γ. A peptide with n present parents is emitted with probability
e = 1 − (1 − β)(1 − α)ⁿ, and one of probability p contributes the factor
e · p / π + (1 − e)(1 − p) / (1 − π), where π is the peptide prior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, ranges
from percogrid.engine.proteins.elimination import Clique, cells, eliminate, fits, loosen
from percogrid.engine.proteins.graph import ProteinGraph
from percogrid.engine.proteins.junction import TINY, JunctionTree, build_tree
from percogrid.engine.proteins.propagation import MOST_COUNTED, LooseFactors
from percogrid.engine.proteins.sparse import SparseRows

PEPTIDE_PRIOR = 0.1
LEAST_PEPTIDE_PROBABILITY = 0.01  # a protein with no peptide this good has probability 0

_PASS_VALUES = 1_000_000  # rows × points in one pass; about what a processor's cache can serve
_USUAL_ROUNDS = 20


@dataclass(frozen=True)
class Limits:
    """Bounds on time and memory, in joint states."""

    exact_clique: int = 2**18
    exact_total: int = 2**20  # over all components, besides the allowance of each group
    per_group: int = 16
    approximate_clique: int = 2**8


@dataclass(frozen=True)
class Network:
    """Some components, ready for inference."""

    groups: Ints  # each variable's group in the whole graph
    term_peps: Floats  # a term is the factor of one PEP at one number of present parents
    term_parents: Ints
    terms: SparseRows  # table entries × terms: how many peptides
    tree: JunctionTree
    loose: LooseFactors

    @property
    def rows(self) -> int:
        return self.tree.cells + len(self.terms.bounds) + len(self.loose.variables)

    def log_odds(self, points: Floats) -> Floats:
        odds = np.empty((len(self.groups), len(points)))
        step, terms = max(1, _PASS_VALUES // self.rows), self.terms.rows()
        pair, table = None, None
        for start in range(0, len(points) if len(self.groups) else 0, step):
            columns = []
            for alpha, beta, _ in points[start : start + step]:
                if (alpha, beta) != pair:  # γ touches only the prior
                    pair, table = (alpha, beta), terms @ self._log_terms(alpha, beta)
                columns.append(table)
            gammas = points[start : start + step, 2]
            priors = np.tile(np.log(gammas / (1 - gammas)), (len(self.groups), 1))
            odds[:, start : start + step] = self.loose.log_odds(self.tree, np.stack(columns, axis=1), priors)
        return odds

    def _log_terms(self, alpha: float, beta: float) -> Floats:
        silent = ((1 - beta) * (1 - alpha) ** np.arange(self.term_parents.max() + 1))[self.term_parents]
        factors = (1 - silent) * (1 - self.term_peps) / PEPTIDE_PRIOR + silent * self.term_peps / (1 - PEPTIDE_PRIOR)
        return np.asarray(np.log(np.maximum(factors, TINY)))


@dataclass(frozen=True)
class Fido:
    is_decoy: Flags  # per group
    weights: Ints  # how many times each group counts in an FDR
    exact: Network
    approximate: Network

    @classmethod
    def build(cls, graph: ProteinGraph, grouping: bool, limits: Limits | None = None) -> Fido:
        """With `grouping` a group is present or absent as one; without, each of its proteins is."""
        limits = limits or Limits()
        weights = np.ones_like(graph.members) if grouping else graph.members
        is_credible = 1 - graph.best_peps() >= LEAST_PEPTIDE_PROBABILITY
        credible, groups = graph.subgraph(is_credible), np.flatnonzero(is_credible)
        states = weights[groups] + 1
        is_exact, cliques = _plan_exact(credible, states, limits)
        exact = _network(credible.subgraph(is_exact), groups[is_exact], states[is_exact], cliques, set())

        wide = credible.subgraph(~is_exact)
        strengths = wide.per_pattern(wide.entry_counts * (1 - wide.entry_peps)).tolist()
        plan = loosen(
            wide.scopes(), strengths, states[~is_exact].tolist(), wide.components().tolist(), limits.approximate_clique
        )
        return cls(graph.is_decoy, weights, exact, _network(wide, groups[~is_exact], states[~is_exact], *plan))

    @property
    def cost(self) -> int:
        """Roughly the values computed for one point."""
        return self.exact.rows + _USUAL_ROUNDS * self.approximate.rows + len(self.is_decoy)

    def log_odds(self, points: Floats) -> Floats:
        """Points × groups, for points given as rows of α, β and γ."""
        odds = np.full((len(points), len(self.is_decoy)), -np.inf)
        for network in (self.exact, self.approximate):
            odds[:, network.groups] = network.log_odds(points).T
        return odds.round(9)  # proteins in symmetric places must tie, whatever the order of sums


def _plan_exact(graph: ProteinGraph, states: Ints, limits: Limits) -> tuple[Flags, list[Clique]]:
    """The groups whose components fit the limits, cheapest first, and their cliques."""
    components, sizes, scopes = graph.components(), states.tolist(), graph.scopes()
    fitting = [fits(scope, sizes, limits.exact_clique) for scope in scopes]
    cliques, left = eliminate([s for s, ok in zip(scopes, fitting, strict=True) if ok], sizes, limits.exact_clique)
    owners = components[[clique[0] for clique in cliques]]
    excess = [cells(clique, sizes) - limits.per_group if len(clique) > 1 else 0 for clique in cliques]
    costs = np.maximum(np.bincount(owners, excess, components.max(initial=-1) + 1), 0).astype(np.float64)
    costs[components[[*left, *(s[0] for s, ok in zip(scopes, fitting, strict=True) if not ok)]]] = np.inf
    order = np.argsort(costs, kind="stable")
    is_exact = np.isin(components, order[np.cumsum(costs[order]) <= limits.exact_total])
    numbers, kept = (np.cumsum(is_exact) - 1).tolist(), is_exact.tolist()
    return is_exact, [[numbers[variable] for variable in clique] for clique in cliques if kept[clique[0]]]


def _network(graph: ProteinGraph, groups: Ints, states: Ints, cliques: list[Clique], loose: set[int]) -> Network:
    is_loose = np.isin(np.arange(graph.patterns), list(loose))
    members = states[graph.edge_groups] - 1
    widths = np.bincount(graph.edge_patterns, members, graph.patterns).astype(np.int64)
    lengths = np.where(is_loose, np.minimum(widths, MOST_COUNTED), widths) + 1
    firsts = bounds_of(lengths)

    peps, pep_ranks = np.unique(graph.entry_peps, return_inverse=True)
    repeats = lengths[graph.entry_patterns]
    parents = ranges(np.zeros_like(repeats), repeats)
    codes, columns = np.unique(parents * len(peps) + np.repeat(pep_ranks, repeats), return_inverse=True)
    rows = np.repeat(firsts[graph.entry_patterns], repeats) + parents
    terms = SparseRows.of(rows, columns, np.repeat(graph.entry_counts, repeats), (firsts[-1], len(codes)))
    term_parents, term_ranks = np.divmod(codes, max(len(peps), 1))

    factors = [(scope, int(firsts[at])) for at, scope in enumerate(graph.scopes()) if at not in loose]
    tree = build_tree(cliques, states.tolist(), factors, int(firsts[-1]))

    widest = np.flatnonzero(is_loose)[np.argsort(-widths[is_loose], kind="stable")]
    edge_counts = np.bincount(graph.edge_patterns, minlength=graph.patterns)
    edges = ranges(bounds_of(edge_counts)[widest], edge_counts[widest])
    edges = np.repeat(edges, members[edges])
    loose_factors = LooseFactors(firsts[widest], widths[widest], graph.edge_groups[edges], 1 / members[edges])
    return Network(groups, peps[term_ranks], term_parents, terms, tree, loose_factors)
