"""Add up the runs of one label-free sample, or of one plex."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from percogrid.engine.arrays import Floats, Ints
from percogrid.engine.quantification.matching import added_up

Ions = tuple[Ints, Floats]  # their numbers, ascending, and their intensities as ions × channels


def summed(runs: Sequence[Ions]) -> Ions:
    """Each ion's sum over the runs."""
    return added_up(np.concatenate([ions for ions, _ in runs]), np.concatenate([values for _, values in runs]))


def averaged(injections: Sequence[Ions], evens_out: bool) -> Ions:
    """Each label-free ion's mean over the injections of one fraction that have it.

    A sum would count an ion that one injection missed as less abundant. With `evens_out`, each injection is first
    scaled to the fullest by the median ratio of the ions that they share.
    """
    if len(injections) == 1:
        return injections[0]
    fullest_ions, fullest = max(injections, key=lambda injection: len(injection[0]))
    scaled = []
    for ions, values in injections:
        _, here, there = np.intersect1d(ions, fullest_ions, assume_unique=True, return_indices=True)
        factor = np.median(fullest[there] / values[here]) if evens_out and len(here) else 1
        scaled.append((ions, np.hstack([factor * values, np.ones_like(values)])))
    ions, totals = summed(scaled)
    return ions, totals[:, :1] / totals[:, 1:]
