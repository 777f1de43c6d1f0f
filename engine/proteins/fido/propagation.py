"""Belief propagation for the factors that an exact tree has no room for.

Such a factor sends each of its proteins a log-odds message, computed as if the others were
independent. The tree takes the messages as part of the prior, and the two take turns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats, Ints, bounds_of
from percogrid.engine.proteins.fido.junction import TINY, JunctionTree

# A loose factor tells no difference between this many present proteins and more, which bounds its cost.
MAX_COUNTED = 16

_MAX_ROUNDS = 60
_DAMPING = 0.5
_TOLERANCE = 1e-3  # on the change of any probability in a round
_MAX_LOG_ODDS = 30.0
_CHUNK_VALUES = 4_000_000


@dataclass(frozen=True)
class LooseFactors:
    """Sorted from the widest. A variable stands in a factor once for each of its members."""

    first_entries: Ints
    widths: Ints
    variables: Ints
    shares: Floats  # one over the members of each of `variables`

    def log_odds(self, tree: JunctionTree, tables: Floats, fields: Floats) -> Floats:
        odds = tree.log_odds(tables, fields)
        messages = np.zeros((len(self.variables), fields.shape[1]))
        moving = np.arange(fields.shape[1] if len(self.widths) else 0)
        # Each point stops by itself, so its result does not depend on the others in its block.
        for _ in range(_MAX_ROUNDS):
            if len(moving) == 0:
                break
            before, sent, own_tables = odds[:, moving], messages[:, moving], tables[:, moving]
            sent += (1 - _DAMPING) * (self._messages(own_tables, before[self.variables] - sent) - sent)
            received = [np.bincount(self.variables, column * self.shares, len(fields)) for column in sent.T]
            after = tree.log_odds(own_tables, fields[:, moving] + np.transpose(received))
            odds[:, moving], messages[:, moving] = after, sent
            moving = moving[np.abs(np.tanh(after / 2) - np.tanh(before / 2)).max(axis=0) > 2 * _TOLERANCE]
        return odds

    def _messages(self, tables: Floats, cavities: Floats) -> Floats:
        present: Floats = 1 / (1 + np.exp(-cavities.clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)))
        messages, bounds, start = np.empty_like(present), bounds_of(self.widths), 0
        while start < len(self.widths):
            counted = min(self.widths[start], MAX_COUNTED)
            room = _CHUNK_VALUES // ((counted + 1) * present.shape[1])
            # A chunk holds factors of about one width, since all of them get the table of its widest.
            similar = np.searchsorted(-self.widths, -(counted // 2), side="left")
            stop = max(start + 1, int(min(similar, np.searchsorted(bounds, bounds[start] + room) - 1)))
            widths = self.widths[start:stop]
            logs = tables[self.first_entries[start:stop] + np.minimum(np.arange(counted + 1)[:, None], widths)]
            values = np.exp(np.maximum(logs - logs.max(axis=0), np.log(TINY) / 2))
            _leave_one_out(values, bounds[start:stop], widths, present, messages)
            start = stop
        return messages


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
