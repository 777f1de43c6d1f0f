"""Fido's protein posteriors (Serang, MacCoss and Noble 2010).

A protein is present with prior γ, and `likelihood.py` says what its peptides add. The graph falls into
three kinds of component: lone groups, which have a closed form; those that an exact tree can hold;
and the rest, which are approximated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, ranges
from percogrid.engine.proteins.fido.elimination import Clique, cells, eliminate, fits, loosen
from percogrid.engine.proteins.fido.junction import JunctionTree, build_tree
from percogrid.engine.proteins.fido.likelihood import Likelihood
from percogrid.engine.proteins.fido.propagation import MAX_COUNTED, LooseFactors
from percogrid.engine.proteins.graph import ProteinGraph

_PASS_VALUES = 400_000  # rows × points in one pass; about what a processor's cache can serve
_USUAL_ROUNDS = 20


@dataclass(frozen=True)
class Limits:
    """Bounds on time and memory, in joint states."""

    exact_clique: int = 2**18
    exact_total: int = 2**20  # over all components of a share, besides the allowance of each group
    per_group: int = 16
    approximate_clique: int = 2**8


@dataclass(frozen=True)
class Network:
    """Some components, ready for inference."""

    groups: Ints  # each variable's group in the whole graph
    likelihood: Likelihood
    tree: JunctionTree
    loose: LooseFactors

    @property
    def rows(self) -> int:
        return self.tree.cells + len(self.likelihood.rows.bounds) + len(self.loose.variables)

    def log_odds(self, points: Floats) -> Floats:
        odds = np.empty((len(self.groups), len(points)))
        step, tables = max(1, _PASS_VALUES // self.rows), self.likelihood.at(points)
        for start in range(0, len(points) if len(self.groups) else 0, step):
            priors = np.tile(_prior_log_odds(points[start : start + step]), (len(self.groups), 1))
            columns = np.array(list(islice(tables, step))).T
            odds[:, start : start + step] = self.loose.log_odds(self.tree, columns, priors)
        return odds


def _prior_log_odds(points: Floats) -> Floats:
    return np.asarray(np.log(points[:, 2] / (1 - points[:, 2])))


@dataclass(frozen=True)
class Fido:
    """A protein graph prepared for inference, which gives the groups' posteriors at any α, β and γ."""

    is_decoy: Flags  # per group
    weights: Ints  # how many times each group counts in an FDR
    lone_groups: Ints
    lone: Likelihood
    exact: Network
    approximate: Network

    @classmethod
    def build(cls, graph: ProteinGraph, grouping: bool, limits: Limits | None = None, least: float = 0.01) -> Fido:
        """With `grouping` a group is present or absent as one; without, each of its proteins is.

        A group with no peptide of at least the probability `least` is absent.
        """
        limits = limits or Limits()
        weights = np.ones_like(graph.members) if grouping else graph.members
        is_credible = (1 - graph.best_peps() >= least) & (graph.per_group(np.ones(graph.patterns)) > 0)
        credible, groups = graph.subgraph(is_credible), np.flatnonzero(is_credible)
        is_lone = (credible.per_group(credible.is_shared() * 1.0) == 0) & (weights[groups] == 1)
        lone = groups[is_lone], Likelihood.of_lone_groups(credible.subgraph(is_lone))

        linked, groups = credible.subgraph(~is_lone), groups[~is_lone]
        states = weights[groups] + 1
        is_exact, cliques = _plan_exact(linked, states, limits)
        exact = _network(linked.subgraph(is_exact), groups[is_exact], states[is_exact], cliques, set())

        wide = linked.subgraph(~is_exact)
        strengths = wide.per_pattern(wide.entry_counts * (1 - wide.entry_peps)).tolist()
        plan = loosen(
            wide.scopes(), strengths, states[~is_exact].tolist(), wide.components().tolist(), limits.approximate_clique
        )
        return cls(graph.is_decoy, weights, *lone, exact, _network(wide, groups[~is_exact], states[~is_exact], *plan))

    @property
    def cost(self) -> int:
        """Roughly the values computed for one point."""
        return self.exact.rows + _USUAL_ROUNDS * self.approximate.rows + len(self.is_decoy)

    def log_odds(self, points: Floats) -> Floats:
        """Points × groups, for points given as rows of α, β and γ."""
        odds = np.full((len(points), len(self.is_decoy)), -np.inf)
        for row, ratios, prior in zip(odds, self.lone.at(points), _prior_log_odds(points), strict=True):
            row[self.lone_groups] = ratios + prior
        for network in (self.exact, self.approximate):
            odds[:, network.groups] = network.log_odds(points).T
        return odds.round(9)  # proteins in symmetric places must tie, whatever the order of sums


@dataclass(frozen=True)
class SplitFido:
    """A whole graph, prepared in shares. Each holds whole components, so no share bears on another."""

    shares: Sequence[Fido]
    owners: Ints  # each group's share

    def _joined(self, columns: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=-1).take(self._places, axis=-1)

    @cached_property
    def _places(self) -> Ints:
        return np.argsort(np.argsort(self.owners, kind="stable"))

    @cached_property
    def is_decoy(self) -> Flags:
        return self._joined([share.is_decoy for share in self.shares])

    @cached_property
    def weights(self) -> Ints:
        return self._joined([share.weights for share in self.shares])

    @property
    def is_approximate(self) -> Flags:
        return self._joined([np.isin(np.arange(len(own.weights)), own.approximate.groups) for own in self.shares])

    def log_odds(self, points: Floats) -> Floats:
        return self._joined([share.log_odds(points) for share in self.shares])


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
    lengths = np.where(is_loose, np.minimum(widths, MAX_COUNTED), widths) + 1
    firsts = bounds_of(lengths)

    factors = [(scope, int(firsts[at])) for at, scope in enumerate(graph.scopes()) if at not in loose]
    tree = build_tree(cliques, states.tolist(), factors, int(firsts[-1]))

    widest = np.flatnonzero(is_loose)[np.argsort(-widths[is_loose], kind="stable")]
    edge_counts = np.bincount(graph.edge_patterns, minlength=graph.patterns)
    edges = ranges(bounds_of(edge_counts)[widest], edge_counts[widest])
    edges = np.repeat(edges, members[edges])
    loose_factors = LooseFactors(firsts[widest], widths[widest], graph.edge_groups[edges], 1 / members[edges])
    return Network(groups, Likelihood.of_tables(graph, firsts), tree, loose_factors)
