"""The factors that an exact tree has no room for. Each sends its proteins a message, which adds to their log-odds.

The message of a *loose* factor is that of belief propagation, exact if the other proteins are independent. The tree
takes the messages as part of the prior, and the two take turns. A *weak* factor is nearly a straight line in the number
of present proteins, so it just sends its slope at the number that is expected.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from percogrid.engine import kernels
from percogrid.engine.arrays import Floats, Ints, bounds_of, owners_of
from percogrid.engine.proteins.fido.junction import TINY, JunctionTree

# A loose factor tells no difference between this many present proteins and more, which bounds its cost.
MAX_COUNTED = 32

# The kernels have these too.
_MAX_ROUNDS = 20
_DAMPING = 0.5
_TOLERANCE = 1e-3  # on the change of any probability in a round
_MAX_LOG_ODDS = 30.0


@dataclass(frozen=True)
class Factors:
    """Some factors and their edges. A variable has an edge to a factor for each of its members."""

    first_rows: Ints  # in the tables
    bounds: Ints  # among the edges
    variables: Ints  # per edge
    shares: Floats  # one over the variable's members

    def arguments(self) -> list[Ints | Floats]:
        return [getattr(self, item.name) for item in fields(self)]

    def added(self, messages: Floats, to: Floats) -> Floats:
        """The fields, with each variable's messages."""
        received = [np.bincount(self.variables, column * self.shares, len(to)) for column in messages.T]
        return np.ascontiguousarray(to + np.transpose(received))

    def with_slopes(self, tables: Floats, odds: Floats, to: Floats) -> Floats:
        """The fields, with the messages that these factors send as weak ones."""
        if kernels.library:
            total = to.copy()
            kernels.library.fido_slopes(len(self.first_rows), *self.arguments(), tables, odds, total)
            return total
        present = _chances(odds[self.variables])
        widths = np.diff(self.bounds)
        expected = np.add.reduceat(present, self.bounds[:-1])
        lanes = np.arange(odds.shape[1])

        def slope(others: Floats) -> Floats:
            low = np.clip(others.astype(np.int64), 0, widths[:, None] - 2)
            first, second, third = (tables[self.first_rows[:, None] + low + step, lanes] for step in range(3))
            return np.repeat(second - first + (others - low) * (third - 2 * second + first), widths, axis=0)

        # A protein is itself among those expected, by its own chance.
        return self.added((1 - present) * slope(expected) + present * slope(expected - 1), to)

    def messages(self, tables: Floats, cavities: Floats) -> Floats:
        """The messages that these factors send as loose ones. `cavities` are each edge's log-odds without its own."""
        present = _chances(cavities)
        widths = np.diff(self.bounds)
        messages = np.empty_like(present)
        classes = np.ceil(np.log2(widths))
        for kind in np.unique(classes):  # of about one width, since all of them get the table of the widest
            factors = np.flatnonzero(classes == kind)
            factors = factors[np.argsort(-widths[factors], kind="stable")]
            counts = np.arange(min(widths[factors[0]], MAX_COUNTED) + 1)[:, None]
            logs = tables[self.first_rows[factors] + np.minimum(counts, widths[factors])]
            values = np.exp(np.maximum(logs - logs.max(axis=0), np.log(TINY) / 2))
            _leave_one_out(values, self.bounds[factors], widths[factors], present, messages)
        return messages


@dataclass(frozen=True)
class Families:
    """Sets of variables that only weak factors tie to each other, with their trees and their loose factors."""

    clique_bounds: Ints  # per family
    factor_bounds: Ints
    tree: JunctionTree
    loose: Factors

    def infer(self, tables: Floats, priors: Floats, messages: Floats, odds: Floats) -> None:
        """Fill in their `odds`. `messages` has those of the loose factors to start from, and is brought up to date.

        Each family stops by itself at each point, so no result depends on what else is computed with it.
        """
        tree = self.tree
        loose = self.loose
        if not tree.cells:
            return
        if kernels.library:
            layout = [getattr(tree, item.name) for item in fields(tree)[1:]]
            families = len(self.clique_bounds) - 1, self.clique_bounds, self.factor_bounds
            summed = priors.copy() if len(messages) else priors  # the kernel adds the messages to them
            if kernels.library.fido_infer(*families, *layout, *loose.arguments(), tables, summed, messages, odds):
                raise MemoryError
            return
        tree.infer(tables, loose.added(messages, priors), odds)
        of_edges = owners_of(np.diff(loose.bounds[self.factor_bounds]))
        is_moving = np.repeat(np.diff(self.factor_bounds)[:, None] > 0, odds.shape[1], axis=1)
        for _ in range(_MAX_ROUNDS):
            if not is_moving.any():
                break
            before = _chances(odds[tree.variables])
            news = loose.messages(tables, odds[loose.variables] - messages)
            messages += is_moving[of_edges] * (1 - _DAMPING) * (news - messages)
            tree.infer(tables, loose.added(messages, priors), odds)
            changes = np.abs(_chances(odds[tree.variables]) - before)
            is_moving &= np.maximum.reduceat(changes, self.clique_bounds[:-1]) > _TOLERANCE


def factors_of(chosen: Ints, edges: tuple[Ints, Ints], members: Ints, first_rows: Ints) -> Factors:
    """Some factors, in the order given. `edges` are the factors and the variables of all."""
    places = np.full(len(first_rows), -1)
    places[chosen] = np.arange(len(chosen))
    factors, variables = (values[places[edges[0]] >= 0] for values in edges)
    order = np.argsort(places[factors], kind="stable")
    order = np.repeat(order, members[variables[order]])
    bounds = bounds_of(np.bincount(places[factors[order]], minlength=len(chosen)))
    return Factors(first_rows[chosen], bounds, variables[order], 1 / members[variables[order]])


def _chances(odds: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-odds.clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS))))


def _leave_one_out(values: Floats, firsts: Ints, widths: Ints, present: Floats, messages: Floats) -> None:
    """Forward and backward over each factor's proteins. `values` is count × factor × point."""
    edges = [firsts[widths > position] + position for position in range(widths[0])]
    counts = np.zeros_like(values)
    counts[0] = 1
    counts_before = []
    for at in edges:
        counts = counts[:, : len(at)]
        counts_before.append(counts)
        raised = counts * present[at]
        counts = counts * (1 - present[at])
        counts[1:] += raised[:-1]
        counts[-1] += raised[-1]
    for at, counts in zip(edges[::-1], counts_before[::-1], strict=True):
        if_absent = values[:, : len(at)]
        if_present = np.concatenate([if_absent[1:], if_absent[-1:]])
        messages[at] = np.log((counts * if_present).sum(axis=0) / (counts * if_absent).sum(axis=0))
        if_absent *= 1 - present[at]
        if_absent += if_present * present[at]
