"""Plan inference: an order in which to sum variables out, within a limit on the tables that it needs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, components, distinct, owners_of, ranges

_SLACK = 1e-9  # sizes are sums of logarithms
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Scopes:
    """The variables of each factor, as edges."""

    factors: Ints  # ascending
    variables: Ints

    def of(self, is_kept: Flags) -> Scopes:
        """Some of the factors, under the numbers that they have."""
        edges = is_kept[self.factors]
        return Scopes(self.factors[edges], self.variables[edges])

    def components(self, variables: int) -> Ints:
        """The lowest variable that these factors tie each variable to."""
        return components(variables, self.variables, self.variables[np.searchsorted(self.factors, self.factors)])

    def too_wide(self, states: Ints, limit: int, count: int) -> Flags:
        """Which of `count` factors tie variables together in a table of over `limit` cells."""
        bits = np.bincount(self.factors, np.log2(states)[self.variables], count)
        return (bits > math.log2(limit) + _SLACK) & (np.bincount(self.factors, minlength=count) > 1)


@dataclass(frozen=True)
class Cliques:
    """The steps of an elimination. A clique is a variable, then those that are its neighbours when it is summed out."""

    sizes: Ints
    members: Ints
    rounds: Ints  # the cliques of one round do not wait for each other

    @classmethod
    def joined(cls, parts: list[Cliques]) -> Cliques:
        columns = zip([np.zeros(0, np.int64)] * 3, *((p.sizes, p.members, p.rounds) for p in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def variables(self) -> Ints:
        return self.members[bounds_of(self.sizes)[:-1]]

    def cells(self, states: Ints) -> Ints:
        bits = np.bincount(owners_of(self.sizes), np.log2(states)[self.members], len(self.sizes))
        return np.asarray(np.rint(np.exp2(bits)), np.int64)

    def take(self, cliques: Ints) -> Cliques:
        members = self.members[ranges(bounds_of(self.sizes)[cliques], self.sizes[cliques])]
        return Cliques(self.sizes[cliques], members, self.rounds[cliques])

    def of(self, is_kept: Flags) -> Cliques:
        """The cliques that sum out one of these variables."""
        return self.take(np.flatnonzero(is_kept[self.variables]))


def eliminate(scopes: Scopes, states: Ints, limit: int) -> tuple[Cliques, Flags]:
    """The cliques, and the variables of the scopes that are left over.

    Each round takes every variable whose table is smaller than those of its neighbours.
    """
    count = len(states)
    bits = np.log2(states)
    is_left = np.bincount(scopes.variables, minlength=count) > 0
    # Ties that went by the variables' numbers would take a chain apart one link in each round.
    tie_breaks = np.arange(count) * _GOLDEN % 1 * 1e-4
    links = distinct(_pairs(scopes.factors, scopes.variables, count))
    found = list[Cliques]()
    while True:
        variable, neighbour = np.divmod(links, max(count, 1))
        degrees = np.bincount(variable, minlength=count)
        sizes = bits + np.bincount(variable, bits[neighbour], count)
        is_taken = is_left & ((sizes <= math.log2(limit) + _SLACK) | (degrees == 0))
        costs = np.where(is_taken, sizes.round(3) + tie_breaks, np.inf)
        is_taken[variable[costs[neighbour] <= costs[variable]]] = False
        taken = np.flatnonzero(is_taken)
        if not len(taken):
            return Cliques.joined(found), is_left
        is_left[taken] = False
        leaving = is_taken[variable]
        members = np.insert(neighbour[leaving], bounds_of(degrees[taken])[:-1], taken)
        found.append(Cliques(degrees[taken] + 1, members, np.full(len(taken), len(found))))
        fill = _pairs(variable[leaving], neighbour[leaving], count)
        links = distinct(np.concatenate([links[~leaving & ~is_taken[neighbour]], fill]))


def _pairs(sets: Ints, variables: Ints, count: int) -> Ints:
    """Each ordered pair of two variables in one set, as one number."""
    sizes = np.bincount(sets)
    left = np.repeat(variables, sizes[sets])
    right = variables[ranges(bounds_of(sizes)[sets], sizes[sets])]
    return np.asarray((left * count + right)[left != right])


def loosen(scopes: Scopes, strengths: Floats, states: Ints, limit: int) -> tuple[Cliques, Flags]:
    """Set the weakest factors aside until the rest can be eliminated. Returns the cliques and those factors."""
    count = len(strengths)
    found = list[Cliques]()
    is_loose = scopes.too_wide(states, limit, count)
    widths = np.bincount(scopes.factors, minlength=count)
    scopes = scopes.of(~is_loose)
    while len(scopes.factors):
        cliques, is_left = eliminate(scopes, states, limit)
        heads = scopes.components(len(states))
        is_stuck = np.isin(heads, heads[is_left])
        found.append(cliques.of(~is_stuck))
        homes = np.zeros(count, np.int64)
        homes[scopes.factors] = heads[scopes.variables]
        scopes = scopes.of(np.bincount(scopes.factors, is_stuck[scopes.variables], count) > 0)
        # Prefer the factors that tie left-over variables together, then those that touch one.
        touched = np.minimum(np.bincount(scopes.factors, is_left[scopes.variables], count), 2) * (widths > 1)
        most = np.ones(len(states))
        np.maximum.at(most, homes, touched)
        candidates = np.flatnonzero(touched == most[homes])
        candidates = candidates[np.lexsort((strengths[candidates] / widths[candidates], homes[candidates]))]
        rivals = np.bincount(homes[candidates])
        places = np.arange(len(candidates)) - bounds_of(rivals)[homes[candidates]]
        is_loose[candidates[places <= rivals[homes[candidates]] // 3]] = True
        scopes = scopes.of(~is_loose)
    return Cliques.joined(found), is_loose
