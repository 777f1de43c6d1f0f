"""Exact marginals of all components and many parameter points at once.

This is bucket-tree elimination (Kask et al. 2005) laid flat. A variable counts how many of its
members are present, and a factor depends only on the sum of its variables. Every joint state of
every clique is a *cell*, one row of a tall array whose columns are parameter points. Cliques of one
height in the tree form a *stage*, so each stage is one sparse product however many cliques it has.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from percogrid.engine.arrays import Floats, Ints, bounds_of, group_starts, owners_of, ranges
from percogrid.engine.proteins.fido.elimination import Clique, Scope
from percogrid.engine.proteins.fido.sparse import SparseRows

TINY = 1e-300


@dataclass(frozen=True)
class JunctionTree:
    """Cliques are sorted by stage. A stage's cells are laid out as own state × separator state."""

    variables: Ints  # the one that each clique sums out
    separator_bounds: Ints  # per clique, among all separator states
    stage_bounds: Ints  # among the cliques
    stage_states: Ints
    upward: SparseRows  # cells × sources: table entries, then fields, then messages
    downward: SparseRows  # separator states × the parent's cells

    @property
    def cells(self) -> int:
        return int(self.downward.width)

    @cached_property
    def _stages(self) -> list[tuple[slice, slice, slice, SparseRows, SparseRows]]:
        stages, first_cell = [], 0
        for at, states in enumerate(self.stage_states):
            cliques = slice(*self.stage_bounds[at : at + 2])
            low, high = self.separator_bounds[[cliques.start, cliques.stop]]
            cells = slice(first_cell, first_cell + states * (high - low))
            matrices = self.upward.rows(cells.start, cells.stop), self.downward.rows(low, high)
            stages.append((cliques, slice(low, high), cells, *matrices))
            first_cell = cells.stop
        return stages

    def log_odds(self, tables: Floats, fields: Floats) -> Floats:
        """The log-odds that one member of each variable is present.

        `tables` holds the factors' logarithms and `fields` the log-odds of a member without them.
        """
        points = fields.shape[1]
        sources = np.empty((self.upward.width, points))
        np.concatenate([tables, fields], out=sources[: len(tables) + len(fields)])
        messages = sources[len(tables) + len(fields) :]
        beliefs = np.empty((self.cells, points))
        for states, (_, separators, cells, upward, _) in zip(self.stage_states, self._stages, strict=True):
            terms = (upward @ sources).reshape(states, -1, points)
            if states > 2:
                terms += _log_binomials(states - 1)[:, None, None]
            peak = terms.max(axis=0)
            terms -= peak
            # Clipped above the denormal range, in which arithmetic is many times slower.
            np.exp(np.maximum(terms, math.log(TINY), out=terms), out=terms)
            total = terms.sum(axis=0)
            np.divide(terms, total, out=beliefs[cells].reshape(terms.shape))
            messages[separators] = peak + np.log(total)

        odds = np.empty_like(fields)
        for states, stage in zip(self.stage_states[::-1], self._stages[::-1], strict=True):
            cliques, separators, cells, _, downward = stage
            joint = beliefs[cells].reshape(states, -1, points)
            is_root = np.diff(downward.bounds) == 0
            joint *= downward @ beliefs + is_root[:, None]
            marginals = np.add.reduceat(joint, self.separator_bounds[cliques] - separators.start, axis=1)
            shares = np.linspace(0, 1, states)[:, None, None]
            present, absent = (marginals * shares).sum(axis=0), (marginals * (1 - shares)).sum(axis=0)
            odds[self.variables[cliques]] = np.log(present + TINY) - np.log(absent + TINY)
        return odds


def _log_binomials(members: int) -> Floats:
    counts = np.arange(1, members + 1)
    return np.concatenate([[0], np.cumsum(np.log((members - counts + 1) / counts))])


def build_tree(
    cliques: Sequence[Clique], states: Sequence[int], factors: Sequence[tuple[Scope, int]], table_entries: int
) -> JunctionTree:
    """Lay out cliques that are in elimination order. A factor is its scope and its first table entry."""
    turn = {clique[0]: at for at, clique in enumerate(cliques)}
    parents = [min((turn[variable] for variable in clique[1:]), default=-1) for clique in cliques]
    heights = [0] * len(cliques)
    for at, parent in enumerate(parents):
        if parent >= 0:
            heights[parent] = max(heights[parent], heights[at] + 1)
    strides = [_strides(clique, states) for clique in cliques]
    variables = np.array([clique[0] for clique in cliques], np.int64)
    own_states = np.array(states, np.int64)[variables]
    separators = np.array([strides[at][clique[0]] for at, clique in enumerate(cliques)], np.int64)

    stage_keys = np.array(heights, np.int64) * (max(states, default=0) + 1) + own_states
    order = np.argsort(stage_keys, kind="stable")
    places = np.argsort(order)
    stage_bounds = np.append(group_starts(stage_keys[order]), len(order))
    separator_bounds = bounds_of(separators[order])
    stage_states, stage_widths = own_states[order[stage_bounds[:-1]]], np.diff(separator_bounds[stage_bounds])
    stages = owners_of(np.diff(stage_bounds))[places]
    first_separators = separator_bounds[places]
    cell_bounds = bounds_of(stage_states * stage_widths)
    first_cells = cell_bounds[stages] + first_separators - separator_bounds[stage_bounds[stages]]

    def cell_rows(homes: Ints, local: Ints) -> Ints:
        state, separator = np.divmod(local, separators[homes])
        return np.asarray(first_cells[homes] + state * stage_widths[stages[homes]] + separator)

    first_message = table_entries + len(states)
    lookups = [(min(turn[v] for v in scope), first, dict.fromkeys(scope, 1)) for scope, first in factors]
    for at, parent in enumerate(parents):
        if parent >= 0:
            steps = {variable: strides[at][variable] for variable in cliques[at][1:]}
            lookups.append((parent, first_message + int(first_separators[at]), steps))
    homes, local, sources = _expand(lookups, strides, states, own_states * separators)
    rows = cell_rows(homes, local)

    # A variable's field counts once for each of its members that is present.
    field_homes = owners_of((own_states - 1) * separators)
    field_local = ranges(separators, (own_states - 1) * separators)
    upward = SparseRows.of(
        np.concatenate([rows, cell_rows(field_homes, field_local)]),
        np.concatenate([sources, table_entries + variables[field_homes]]),
        np.concatenate([np.ones(len(rows), np.int64), field_local // separators[field_homes]]),
        (cell_bounds[-1], first_message + separator_bounds[-1]),
    )
    is_message = sources >= first_message
    downward = SparseRows.of(
        sources[is_message] - first_message,
        rows[is_message],
        np.ones(is_message.sum()),
        (separator_bounds[-1], cell_bounds[-1]),
    )
    return JunctionTree(variables[order], separator_bounds, stage_bounds, stage_states, upward, downward)


def _strides(clique: Clique, states: Sequence[int]) -> dict[int, int]:
    """The place value of each variable in a clique's states. The one summed out has the highest."""
    strides, stride = {}, 1
    for variable in reversed(clique):
        strides[variable] = stride
        stride *= states[variable]
    return strides


def _expand(
    lookups: list[tuple[int, int, dict[int, int]]], strides: list[dict[int, int]], states: Sequence[int], sizes: Ints
) -> tuple[Ints, Ints, Ints]:
    """For each lookup and each state of its clique: the clique, the state, and the source row to add.

    A lookup is a clique, a first source row, and how many rows each variable's state moves it on.
    """
    lookups.sort(key=lambda lookup: -len(lookup[2]))
    homes = np.array([lookup[0] for lookup in lookups], np.int64)
    terms = [[(strides[home][v], states[v], step) for v, step in steps.items()] for home, _, steps in lookups]
    counts = sizes[homes]
    local = ranges(np.zeros(len(homes), np.int64), counts).astype(np.int32)
    sources = np.repeat(np.array([lookup[1] for lookup in lookups], np.int32), counts)
    for position in range(len(terms[0]) if terms else 0):
        terms = [listed for listed in terms if len(listed) > position]
        columns = np.array([listed[position] for listed in terms], np.int32).T
        stride, base, step = np.repeat(columns, counts[: len(terms)], axis=1)
        sources[: len(step)] += local[: len(step)] // stride % base * step
    return np.repeat(homes, counts), local, sources
