"""A whole protein graph, prepared in shares. Each holds whole components, so no share bears on another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, Ints
from percogrid.engine.proteins.fido.model import Fido


@dataclass(frozen=True)
class SplitFido:
    """The shares of a graph, which answer together as one `Fido` would."""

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
        return self._joined([share.is_approximate for share in self.shares])

    def log_odds(self, points: Floats) -> Floats:
        return self._joined([share.log_odds(points) for share in self.shares])

    def log_odds_at(self, point: Sequence[float], known: Mapping[int, Floats]) -> Floats:
        """The log-odds at one point, where those of some shares are known already."""
        points = np.array([point])
        return self._joined(
            [known[at] if at in known else share.log_odds(points)[0] for at, share in enumerate(self.shares)]
        )
