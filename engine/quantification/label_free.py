"""Summarise label-free ions by the ratios of those that samples share.

Ions differ a thousandfold in how well they fly, so a sum over whichever ions a sample happens to have compares unlike
things. Like MaxLFQ (Cox et al. 2014) and directLFQ (Ammar et al. 2023), this compares each ion only with itself. The
log2 intensity of ion i in sample s is taken to be

    x(i, s) = level(i) + profile(s) + error

and both terms are fitted in turn by weighted means, so that the time grows in line with the values. A value's weight
is 1 / σ², for the noise σ at its intensity, times Cauchy's weight 1 / (1 + (error / cσ)²), which keeps a wrong
peak from bending the profile. The abundance is profile(s) + log2 Σ 2^level(i): what the ions would sum to if the
sample had them all.
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats, Groups, Ints, components, distinct
from percogrid.engine.quantification.abundances import Abundances
from percogrid.engine.quantification.normalise import Normalisation

_PLAIN_ROUNDS = 5
_ROBUST_ROUNDS = 15
_CAUCHY_WIDTH = 4  # from 2.4 to 4, the errors on the mixture of three species in docs/benchmarks.md hardly differ
_CHARGE_BITS = 6


def ion_numbers(peptides: Ints, charges: Ints) -> Ints:
    """One number for each peptide and charge."""
    return np.asarray(peptides.astype(np.int64) << _CHARGE_BITS | np.minimum(charges, 2**_CHARGE_BITS - 1))


def peptides_and_charges(ions: Ints) -> tuple[Ints, Ints]:
    return ions >> _CHARGE_BITS, ions & 2**_CHARGE_BITS - 1


def summarise_ions(
    *, items: Ints, ions: Ints, samples: Ints, log2_intensities: Floats, normalisation: Normalisation
) -> Abundances:
    """The abundances of some items. The arrays have a row for each ion of an item in each sample that has it."""
    sample_count = len(normalisation.offsets)
    traces = Groups(items.astype(np.int64) << 36 | ions).of_rows()  # an ion may serve several items
    order = np.argsort(traces * sample_count + samples)  # so that the sums do not depend on how the rows came
    items, ions, traces, samples = (column[order] for column in (items, ions, traces, samples))
    values = log2_intensities[order] - normalisation.offsets[samples]
    by_cell = Groups(items.astype(np.int64) * sample_count + samples)
    cells = by_cell.of_rows()
    firsts = by_cell.order[by_cell.starts]

    levels, profiles = _fit(values, traces, cells, noise=normalisation.noise_at(values))

    # Samples that no chain of shared ions links are each put on the scale of their own ions.
    linked = components(len(levels) + len(profiles), traces, len(levels) + cells)
    totals = np.bincount(linked[: len(levels)], np.exp2(levels))
    log2_abundances = profiles + np.log2(totals[linked[len(levels) :]])

    peptides, _ = peptides_and_charges(ions)
    n_peptides = np.bincount(distinct(cells << 32 | peptides) >> 32)
    return Abundances(items[firsts], samples[firsts], log2_abundances, n_peptides)


def _fit(values: Floats, ions: Ints, cells: Ints, noise: Floats) -> tuple[Floats, Floats]:
    """The level of each ion, and the profile in each cell, which is an item in a sample."""

    def means(groups: Ints, of: Floats, weights: Floats) -> Floats:
        return np.asarray(np.bincount(groups, weights * of) / np.bincount(groups, weights))

    levels = means(ions, values, np.ones(len(values)))
    precision = noise**-2
    weights = precision
    for turn in range(_PLAIN_ROUNDS + _ROBUST_ROUNDS):
        profiles = means(cells, values - levels[ions], weights)
        without_profile = values - profiles[cells]
        levels = means(ions, without_profile, weights)
        if turn >= _PLAIN_ROUNDS - 1:
            errors = (without_profile - levels[ions]) / (_CAUCHY_WIDTH * noise)
            weights = precision / (1 + errors**2)
    return levels, means(cells, values - levels[ions], weights)
