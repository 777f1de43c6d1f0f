"""The values of Fido's α, β and γ that are tried."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from percogrid.engine.arrays import Floats
from percogrid.engine.settings import ProteinSettings

# The search needs decoys. These are Fido's customary values.
WITHOUT_DECOYS = (0.1, 0.01, 0.5)

_GRIDS: dict[str, Sequence[ArrayLike]] = {
    "quick": ((0.008, 0.032, 0.128), (0.001,), (0.5,)),
    "default": (0.001 * 2.0 ** np.arange(10), (0.0, 0.001, 0.01), np.linspace(0.1, 0.9, 5)),
    "full": (np.linspace(0.01, 0.76, 16), np.linspace(0, 0.8, 17), np.linspace(0.1, 0.9, 9)),
}


def grid_points(settings: ProteinSettings, has_decoys: bool) -> Floats:
    """Rows of α, β and γ. Neighbours differ in γ, and so share a likelihood."""
    grid = _GRIDS[settings.grid] if has_decoys else [(value,) for value in WITHOUT_DECOYS]
    given = (settings.alpha, settings.beta, settings.gamma)
    axes = [
        np.array(axis, np.float64).round(6) if value is None else np.ravel(value)
        for axis, value in zip(grid, given, strict=True)
    ]
    return np.array(list(product(*(axis if has_decoys else axis[:1] for axis in axes))))
