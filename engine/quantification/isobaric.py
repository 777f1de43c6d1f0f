"""Join the plexes of an isobaric study.

Within a plex, an item's intensity in a channel is the sum over its spectra in all fractions. Those sums compare the
channels, but not the plexes, since each plex has caught other spectra. So each is divided by a *bridge* that all plexes
have in common: the reference sample, or else the plex's mean (internal reference scaling, Plubell et al. 2017).

    abundance = log2(sum / bridge) + the mean of log2(bridge) over the plexes

The last term keeps the scale of intensities. A sample that has several channels gets their mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from percogrid.engine.arrays import Floats, Groups, Ints, group_starts
from percogrid.engine.quantification.abundances import Abundances


class Bridge(NamedTuple):
    """Which channels of a plex make up its bridge."""

    is_reference: Sequence[bool]
    weights: Sequence[float] | None  # in the mean that stands in for a reference; None if they are equal

    def of(self, sums: Floats) -> Floats:
        """The log2 bridge of each row of the plex's normalised sums, which are rows × channels and 0 where missing.

        It is NaN for a row that the bridge lacks. Without a reference, a missing channel counts as 0 in the mean, as
        it would in a real pool.
        """
        if any(self.is_reference):
            references = sums[:, np.array(self.is_reference)]
            means = references.sum(axis=1) / np.maximum((references > 0).sum(axis=1), 1)
        else:
            means = np.average(sums, axis=1, weights=self.weights) if len(sums) else np.zeros(0)
        return np.log2(np.where(means > 0, means, np.nan))


def join_plexes(
    *, items: Ints, plexes: Ints, bridges: Floats, log2_ratios: Floats, n_peptides: Ints, samples: Ints
) -> Abundances:
    """The abundances of some items, from a row for each item in each plex.

    `log2_ratios` to the bridge and `n_peptides` are rows × channels. `samples` is plexes × channels.
    """
    order = np.lexsort((plexes, items))  # so that the sums do not depend on how the rows came
    starts = group_starts(items[order])
    counts = np.diff(starts, append=len(order))
    levels = np.repeat(np.add.reduceat(bridges[order], starts) / counts, counts)
    values = log2_ratios[order] + levels[:, None]

    rows, channels = np.nonzero(np.isfinite(values))
    cell_items = items[order][rows].astype(np.int64)
    cell_samples = samples[plexes[order][rows], channels]
    cells = Groups(cell_items * (samples.max() + 1) + cell_samples)
    firsts = cells.order[cells.starts]
    means = np.bincount(cells.of_rows(), values[rows, channels]) / cells.sizes
    return Abundances(cell_items[firsts], cell_samples[firsts], means, cells.maximum(n_peptides[order][rows, channels]))
