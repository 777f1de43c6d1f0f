"""The values of Fido's α, β and γ that are tried."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from percogrid.engine.arrays import Floats, Ints
from percogrid.engine.kernels import LANES
from percogrid.engine.settings import ProteinSettings

# The search needs decoys. These are Fido's customary values.
WITHOUT_DECOYS = (0.1, 0.01, 0.5)
# For a list that is too short to search on. Most proteins with a match are then absent, and one peptide proves little.
_CAUTIOUS = (0.1, 0.01, 0.1)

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


def cautious_point(settings: ProteinSettings) -> Floats:
    """The point for a short list. Of the values that the user gives for a parameter, the nearest by ratio is taken."""
    point = []
    for cautious, given in zip(_CAUTIOUS, (settings.alpha, settings.beta, settings.gamma), strict=True):
        values = np.ravel(cautious if given is None else given)
        point.append(values[np.argmin(values / cautious + cautious / (values + 1e-9))])
    return np.array(point)


def blocks_of(points: Floats, units: int) -> list[Ints]:
    """The points' numbers in blocks of so many units. A unit fills the lanes with pairs of α and β, at one γ."""
    pairs = np.unique(points[:, :2], axis=0, return_inverse=True)[1].ravel()
    gammas = np.unique(points[:, 2], return_inverse=True)[1]
    blocks = np.unique(pairs // LANES * len(points) + gammas, return_inverse=True)[1] // units
    return [np.flatnonzero(blocks == block) for block in range(blocks.max() + 1)]
