"""MAYU's protein FDR (Reiter et al. 2009).

Wrong peptides fall on present proteins too, and those are not false. So among proteins of about one
size, the false targets are fewer than the decoys, by a hypergeometric law.
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints

BINS = 10


def expected_false(entries: int, targets: Floats | Ints, decoys: Floats) -> Floats:
    """The mean number of false proteins among the targets found in a bin of so many database entries.

    The chance of f false ones is that of f misses when `decoys` proteins are drawn from a bin in which
    `targets` − f are present. Normalised over f that is a beta-binomial, whose mean is
    D (N − T + 1) / (N − D + 2), for N entries, T targets and D decoys.
    """
    size = np.maximum(entries, targets)
    return np.where(decoys <= targets, decoys * (size - targets + 1) / np.maximum(size - decoys + 2, 1), targets)


def size_bins(database_sizes: Ints, found_sizes: Ints) -> tuple[Ints, Ints]:
    """The database entries in each bin, and the bin of each protein found. Size is a count of peptides."""
    edges = np.unique(np.quantile(database_sizes, np.linspace(0, 1, BINS + 1)[1:-1]))
    entries = np.bincount(np.searchsorted(edges, database_sizes), minlength=len(edges) + 1)
    return entries, np.searchsorted(edges, found_sizes)


def false_above(ranks: Ints, bins: Ints, entries: Ints, is_decoy: Flags, weights: Ints, decoy_ratio: float) -> Floats:
    """The false targets at or above each rank."""
    count = int(ranks.max(initial=-1)) + 1
    false = np.zeros(count)
    for number, size in enumerate(entries.tolist()):
        in_bin = weights * (bins == number)
        targets = np.cumsum(np.bincount(ranks, in_bin * ~is_decoy, count))
        decoys = np.cumsum(np.bincount(ranks, in_bin * is_decoy, count))
        false += expected_false(size, targets, decoys / decoy_ratio)
    return false
