"""Exact marginals of many families of variables, at several parameter points at once.

This is bucket-tree elimination (Kask et al. 2005) laid flat. A variable counts how many of its members are present,
and a factor depends only on the sum of its variables. A joint state of a clique is a *cell*. Cells are laid out as
own state × *separator* state, the separator being the clique's other variables.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from percogrid.engine.arrays import Floats, Groups, Ints, bounds_of, owners_of, ranges
from percogrid.engine.proteins.fido.elimination import Cliques, Scopes

TINY = 1e-300


@dataclass(frozen=True)
class JunctionTree:
    """The cliques of an elimination as flat arrays, sorted by family and then in the order of elimination.

    A *lookup* adds a factor's table, or a child's message, to each cell of a clique.
    """

    rounds: Ints  # per clique
    member_bounds: Ints
    members: Ints
    member_states: Ints
    cell_bounds: Ints
    separator_bounds: Ints
    lookup_bounds: Ints
    sources: Ints  # per lookup: its first row of the tables, or the complement of its first separator state
    step_bounds: Ints
    steps: Ints  # per lookup and member of its clique: how many rows that member's state moves it on

    @classmethod
    def build(cls, cliques: Cliques, states: Ints, scopes: Scopes, first_rows: Ints) -> JunctionTree:
        """Lay the cliques out. `first_rows` has each factor's place in the tables."""
        count = len(cliques.sizes)
        member_bounds = bounds_of(cliques.sizes)
        owners = owners_of(cliques.sizes)
        members = cliques.members
        cells = cliques.cells(states)
        turns = np.zeros(len(states), np.int64)
        turns[cliques.variables] = np.arange(count)
        bits = np.cumsum(np.log2(states)[members])
        strides = np.rint(np.exp2(bits[member_bounds[owners + 1] - 1] - bits)).astype(np.int64)
        separator_bounds = bounds_of(cells // states[cliques.variables])

        # The lookups are the factors, then the messages. Each belongs to the clique that first sums out a variable.
        is_sent = np.arange(len(members)) > member_bounds[owners]
        names = np.concatenate([scopes.factors, len(first_rows) + owners[is_sent]])
        variables = np.concatenate([scopes.variables, members[is_sent]])
        names, starts, lookups = np.unique(names, return_index=True, return_inverse=True)
        homes = np.minimum.reduceat(turns[variables], starts)
        order = np.argsort(homes, kind="stable")
        step_bounds = bounds_of(cliques.sizes[homes[order]])
        keys = owners * len(states) + members
        by_key = np.argsort(keys)
        places = by_key[np.searchsorted(keys[by_key], homes[lookups] * len(states) + variables)]
        steps = np.zeros(step_bounds[-1], np.int64)
        step_places = step_bounds[np.argsort(order)[lookups]] + places - member_bounds[homes[lookups]]
        steps[step_places] = np.concatenate([np.ones(len(scopes.factors), np.int64), strides[is_sent]])
        sources = np.concatenate([first_rows, ~separator_bounds])[names[order]]
        return cls(
            rounds=cliques.rounds,
            member_bounds=member_bounds,
            members=members,
            member_states=states[members],
            cell_bounds=bounds_of(cells),
            separator_bounds=separator_bounds,
            lookup_bounds=bounds_of(np.bincount(homes, minlength=count)),
            sources=sources,
            step_bounds=step_bounds,
            steps=steps,
        )

    @property
    def cells(self) -> int:
        return int(self.cell_bounds[-1])

    @property
    def variables(self) -> Ints:
        return self.members[self.member_bounds[:-1]]

    def infer(self, tables: Floats, fields: Floats, odds: Floats) -> None:
        """Fill in, for the tree's variables, the log-odds that one member is present. The twin of fido_families.c.

        `tables` holds the factors' logarithms, and `fields` the log-odds of a member without them.
        """
        points = fields.shape[1]
        messages = np.zeros((self.separator_bounds[-1], points))
        beliefs = []
        for stage in self._stages:
            terms = (stage.of_tables(tables) + stage.of_messages @ messages).reshape(stage.states, -1, points)
            terms += np.arange(stage.states)[:, None, None] * fields[np.repeat(stage.variables, stage.widths)]
            terms += _log_binomials(stage.states - 1)[:, None, None]
            peak = terms.max(axis=0)
            terms -= peak
            # Clipped above the denormal range, in which arithmetic is many times slower.
            np.exp(np.maximum(terms, math.log(TINY), out=terms), out=terms)
            total = terms.sum(axis=0)
            beliefs.append(np.divide(terms, total, out=terms))
            messages[stage.separators] = peak + np.log(total)

        chances = np.zeros_like(messages)
        for stage, joint in zip(self._stages[::-1], beliefs[::-1], strict=True):
            joint *= chances[stage.separators] + np.repeat(stage.widths == 1, stage.widths)[:, None]
            chances[stage.children] += stage.to_children @ joint.reshape(-1, points)
            marginals = np.add.reduceat(joint, bounds_of(stage.widths)[:-1], axis=1)
            shares = np.linspace(0, 1, stage.states)[:, None, None]
            present = (marginals * shares).sum(axis=0)
            absent = (marginals * (1 - shares)).sum(axis=0)
            odds[stage.variables] = np.log(present + TINY) - np.log(absent + TINY)

    @cached_property
    def _stages(self) -> list[_Stage]:
        states = self.member_states[self.member_bounds[:-1]]
        alike = Groups(self.rounds * (states.max(initial=0) + 1) + states)
        return [_Stage(self, cliques) for cliques in np.split(alike.order, alike.starts[1:]) if len(cliques)]


class _Stage:
    """Cliques of one round and one number of own states, whose lookups are then two sparse products."""

    def __init__(self, tree: JunctionTree, cliques: Ints) -> None:
        from scipy.sparse import csr_array

        self.states = int(tree.member_states[tree.member_bounds[cliques[0]]])
        self.variables = tree.variables[cliques]
        self.widths = np.diff(tree.separator_bounds)[cliques]
        self.separators = ranges(tree.separator_bounds[cliques], self.widths)

        counts = np.diff(tree.lookup_bounds)[cliques]
        lookups = ranges(tree.lookup_bounds[cliques], counts)
        homes = owners_of(counts)
        cells = self.states * self.widths[homes]
        sizes = np.diff(tree.member_bounds)[cliques[homes]]
        rest = ranges(np.zeros_like(cells), cells)
        state, separator = np.divmod(rest, np.repeat(self.widths[homes], cells))
        rows = state * len(self.separators) + np.repeat(bounds_of(self.widths)[homes], cells) + separator
        sources = tree.sources[lookups]
        is_table = np.repeat(sources >= 0, cells)
        columns = np.repeat(np.maximum(sources, ~sources), cells)
        for back in range(1, sizes.max(initial=0) + 1):
            position = np.maximum(sizes - back, 0)  # past the first member nothing is left of `rest`
            rest, digit = np.divmod(
                rest, np.repeat(tree.member_states[tree.member_bounds[cliques[homes]] + position], cells)
            )
            columns += digit * np.repeat(tree.steps[tree.step_bounds[lookups] + position], cells)

        def matrix(kept: Any, width: int) -> Any:
            shape = self.states * len(self.separators), width
            return csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), shape)

        self._tables = matrix(is_table, int(columns[is_table].max(initial=0)) + 1)
        self.of_messages = matrix(~is_table, int(tree.separator_bounds[-1]))
        self.children = np.unique(columns[~is_table])
        self.to_children = self.of_messages.T.tocsr()[self.children]

    def of_tables(self, tables: Floats) -> Floats:
        return np.asarray(self._tables @ tables[: self._tables.shape[1]])


def _log_binomials(members: int) -> Floats:
    counts = np.arange(1, members + 1)
    return np.concatenate([[0], np.cumsum(np.log((members - counts + 1) / counts))])
