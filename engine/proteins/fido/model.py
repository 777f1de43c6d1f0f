"""Fido's protein posteriors (Serang, MacCoss and Noble 2010).

A protein is present with prior γ, and `likelihood.py` says what its peptides add. A component of the graph is solved
exactly if a tree can hold it. A larger one is mostly held together by wrong peptides, which hardly tie their proteins.
Without those weak factors it falls into *families*, which are solved one by one while the weak factors' messages stand
still. A few such passes settle them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from percogrid.engine import kernels
from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, distinct
from percogrid.engine.proteins.fido.elimination import Cliques, Scopes, eliminate, loosen
from percogrid.engine.proteins.fido.junction import JunctionTree
from percogrid.engine.proteins.fido.likelihood import Likelihood, ties
from percogrid.engine.proteins.fido.propagation import MAX_COUNTED, Factors, Families, factors_of
from percogrid.engine.proteins.graph import ProteinGraph

_PASSES = {0.15: 6, 0.05: 3, 0.0: 2}  # by the α that is exceeded, since a weak factor bends by about α²
_USUAL_PASSES = 4
_USUAL_ROUNDS = 25  # the rounds are those of belief propagation, over all passes


@dataclass(frozen=True)
class Limits:
    """Bounds on time and memory, in joint states."""

    exact_clique: int = 2**18
    exact_total: int = 2**20  # over all components, besides the allowance of each group
    per_group: int = 16
    approximate_clique: int = 2**6
    weak_tie: float = 0.1  # as of one peptide with a probability of 0.2


@dataclass(frozen=True)
class Fido:
    """A protein graph prepared for inference, which gives the groups' posteriors at any α, β and γ."""

    is_decoy: Flags  # per group
    weights: Ints  # how many times each group counts in an FDR
    is_approximate: Flags
    groups: Ints  # of each variable; the others are absent
    likelihood: Likelihood
    unshared: Factors  # of one protein or group each, which need no tree
    exact: Families
    settled: Families  # approximate, but without loose factors
    loopy: Families
    weak: Factors

    @classmethod
    def build(cls, whole: ProteinGraph, grouping: bool, limits: Limits | None = None, least: float = 0.01) -> Fido:
        """Plan the inference: which components are solved exactly, and which factors are weak or loose.

        With `grouping` a group is present or absent as one; without, each of its proteins is. A group with no peptide
        of at least the probability `least` is absent.
        """
        limits = limits or Limits()
        weights = np.ones_like(whole.members) if grouping else whole.members
        is_credible = (1 - whole.best_peps() >= least) & (whole.per_group(np.ones(whole.patterns)) > 0)
        graph = whole.subgraph(is_credible)
        groups = np.flatnonzero(is_credible)
        members = weights[groups]
        scopes = Scopes(graph.edge_patterns, graph.edge_groups)
        widths = np.bincount(scopes.factors, members[scopes.variables], graph.patterns).astype(np.int64)

        cliques, is_rough = _plan_exact(scopes.of(widths > 1), members + 1, graph.patterns, limits)
        is_wide = (np.bincount(scopes.factors, is_rough[scopes.variables], graph.patterns) > 0) & (widths > 1)
        strengths = ties(graph)
        is_weak = is_wide & graph.is_shared() & (strengths < limits.weak_tie)
        others, is_loose = loosen(scopes.of(is_wide & ~is_weak), strengths, members + 1, limits.approximate_clique)

        likelihood = Likelihood.of(graph, np.where(is_loose, np.minimum(widths, MAX_COUNTED), widths))
        plan = _Plan(scopes, members, likelihood.row_bounds[:-1], (widths > 1) & ~is_weak, is_loose)
        cliques = Cliques.joined([cliques, others])
        is_loopy = plan.is_loopy()
        is_approximate = np.zeros(len(weights), np.bool_)
        is_approximate[groups[is_rough]] = True
        return cls(
            is_decoy=whole.is_decoy,
            weights=weights,
            is_approximate=is_approximate,
            groups=groups,
            likelihood=likelihood,
            unshared=plan.factors(np.flatnonzero(widths == 1)),
            exact=plan.families(cliques, ~is_rough),
            settled=plan.families(cliques, is_rough & ~is_loopy),
            loopy=plan.families(cliques, is_loopy),
            weak=plan.factors(np.flatnonzero(is_weak)),
        )

    @property
    def cost(self) -> int:
        """Roughly the values computed for one point."""
        loopy = self.loopy.tree.cells + MAX_COUNTED // 4 * len(self.loopy.loose.variables)
        passed = self.settled.tree.cells + len(self.weak.variables)
        return self.exact.tree.cells + _USUAL_PASSES * passed + _USUAL_ROUNDS * loopy + len(self.is_decoy)

    def log_odds(self, points: Floats) -> Floats:
        """The groups' log-odds as points × groups, for points given as rows of α, β and γ."""
        odds = np.empty((len(points), len(self.is_decoy)))
        for at, values in self.each_point(points):
            odds[at] = values
        return odds

    def each_point(self, points: Floats) -> Iterator[tuple[int, Floats]]:
        """Each point's number and its groups' log-odds, in an order that suits the computation.

        γ touches only the prior, so the lanes hold pairs of α and β, whose tables serve every γ.
        """
        pairs, kinds = np.unique(points[:, :2], axis=0, return_inverse=True)
        blocks, lanes = np.divmod(kinds.ravel(), kernels.LANES)
        for block in range(blocks.max(initial=-1) + 1):
            lane_pairs = pairs[block * kernels.LANES : (block + 1) * kernels.LANES]
            lane_pairs = np.resize(lane_pairs, (kernels.LANES, 2)) if kernels.library else lane_pairs
            tables = self.likelihood.tables(lane_pairs)
            ratios = tables[self.unshared.first_rows + 1] - tables[self.unshared.first_rows]
            evidence = self.unshared.added(ratios, np.zeros((len(self.groups), len(lane_pairs))))
            passes = np.select([lane_pairs[:, 0] > alpha for alpha in _PASSES], list(_PASSES.values()))
            for gamma in np.unique(points[blocks == block, 2]):
                # Proteins in symmetric places must tie, whatever the order of sums.
                found = self._infer(tables, evidence + np.log(gamma / (1 - gamma)), passes).round(9)
                for at in np.flatnonzero((blocks == block) & (points[:, 2] == gamma)).tolist():
                    odds = np.full(len(self.is_decoy), -np.inf)
                    odds[self.groups] = found[:, lanes[at]]
                    yield at, odds

    def _infer(self, tables: Floats, alone: Floats, passes: Ints) -> Floats:
        """The posterior log-odds, from those without the shared peptides. Each lane makes its own number of passes."""
        odds = alone.copy()
        none = np.zeros((0, len(passes)))
        messages = np.zeros((len(self.loopy.loose.variables), len(passes)))
        for done in range(passes.max() if self.is_approximate.any() else 0):
            before = odds
            fields = self.weak.with_slopes(tables, odds, alone)
            odds = fields.copy()
            self.settled.infer(tables, fields, none, odds)
            self.loopy.infer(tables, fields, messages, odds)
            odds[:, passes <= done] = before[:, passes <= done]
        self.exact.infer(tables, alone, none, odds)
        return odds


@dataclass(frozen=True)
class _Plan:
    """What becomes of each factor."""

    scopes: Scopes
    members: Ints  # per variable
    first_rows: Ints  # per factor
    is_strong: Flags  # in a tree, or loose
    is_loose: Flags

    def factors(self, chosen: Ints) -> Factors:
        return factors_of(chosen, (self.scopes.factors, self.scopes.variables), self.members, self.first_rows)

    @cached_property
    def _heads(self) -> Ints:
        return self.scopes.of(self.is_strong).components(len(self.members))

    def is_loopy(self) -> Flags:
        """Which variables are in a family with a loose factor."""
        return np.isin(self._heads, self._heads[self.scopes.of(self.is_loose).variables])

    def families(self, cliques: Cliques, is_kept: Flags) -> Families:
        """The families of the kept variables."""
        heads = self._heads
        count = len(self.first_rows)
        is_inside = self.is_strong & (np.bincount(self.scopes.factors, is_kept[self.scopes.variables], count) > 0)
        loose = self.scopes.of(is_inside & self.is_loose)
        bare = distinct(loose.variables[~np.isin(loose.variables, cliques.variables)])  # of loose factors alone
        cliques = Cliques.joined([cliques.of(is_kept), Cliques(np.ones_like(bare), bare, np.zeros_like(bare))])
        cliques = cliques.take(np.lexsort((cliques.rounds, heads[cliques.variables])))
        tree = JunctionTree.build(
            cliques, self.members + 1, self.scopes.of(is_inside & ~self.is_loose), self.first_rows
        )
        names, sizes = np.unique(heads[cliques.variables], return_counts=True)
        chosen, firsts = np.unique(loose.factors, return_index=True)
        homes = np.searchsorted(names, heads[loose.variables[firsts]])
        factor_bounds = bounds_of(np.bincount(homes, minlength=len(names)))
        return Families(bounds_of(sizes), factor_bounds, tree, self.factors(chosen[np.argsort(homes, kind="stable")]))


def _plan_exact(scopes: Scopes, states: Ints, factors: int, limits: Limits) -> tuple[Cliques, Flags]:
    """The cliques of the components that fit the limits, cheapest first, and the variables of the others."""
    heads = scopes.components(len(states))
    count = len(states)
    is_rough = np.isin(heads, heads[scopes.of(scopes.too_wide(states, limits.exact_clique, factors)).variables])
    fitting = scopes.of(np.bincount(scopes.factors, is_rough[scopes.variables], factors) == 0)
    cliques, is_left = eliminate(fitting, states, limits.exact_clique)
    excess = (cliques.cells(states) - limits.per_group) * (cliques.sizes > 1)
    costs = np.maximum(np.bincount(heads[cliques.variables], excess, count), 0).astype(np.float64)
    costs[heads[is_left | is_rough]] = np.inf
    order = np.argsort(costs, kind="stable")
    is_rough = np.isin(heads, order[np.cumsum(costs[order]) > limits.exact_total])
    return cliques.of(~is_rough), is_rough
