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

from typing import NamedTuple

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Ints, bounds_of, components, distinct, ranges
from percogrid.engine.quantification.abundances import Abundances
from percogrid.engine.quantification.normalise import Normalisation

_PLAIN_ROUNDS = 5
_ROBUST_ROUNDS = 15
_CAUCHY_WIDTH = 4  # from 2.4 to 4, the errors on the mixture of three species in docs/benchmarks.md hardly differ
# With these two, every borrowed abundance of iPRG2016 is left out. Given made-up shorter isoforms, the mixture of three
# species loses shared ions in 1% of its proteins, and in 67% of them if they are made absent from half of the samples.
_BRIGHT = 3
_SEVERAL_BRIGHT = 8
_CHARGE_BITS = 6


def ion_numbers(peptides: Ints, charges: Ints) -> Ints:
    """One number for each peptide and charge."""
    return np.asarray(peptides.astype(np.int64) << _CHARGE_BITS | np.minimum(charges, 2**_CHARGE_BITS - 1))


def peptides_and_charges(ions: Ints) -> tuple[Ints, Ints]:
    return ions >> _CHARGE_BITS, ions & 2**_CHARGE_BITS - 1


class _Values(NamedTuple):
    """A row for each ion of an item in each sample that has it."""

    items: Ints
    ions: Ints
    is_exclusive: Flags
    samples: Ints
    values: Floats  # normalised log2 intensities

    def take(self, rows: Ints | Flags) -> _Values:
        return _Values(*(column[rows] for column in self))  # type: ignore[arg-type]


class _Fit:
    """The levels and the profiles of some items. A *cell* is an item in a sample, and a *trace* an ion of an item."""

    def __init__(self, rows: _Values, normalisation: Normalisation) -> None:
        self.traces = Groups(rows.items << 36 | rows.ions).of_rows()
        by_cell = Groups(rows.items * len(normalisation.offsets) + rows.samples)
        self.cells = by_cell.of_rows()
        self.first_rows = by_cell.order[by_cell.starts]  # of each cell
        self.levels, self.profiles = _fit(rows.values, self.traces, self.cells, normalisation.noise_at(rows.values))


def summarise_ions(
    *,
    items: Ints,
    ions: Ints,
    is_exclusive: Flags,
    samples: Ints,
    log2_intensities: Floats,
    normalisation: Normalisation,
) -> Abundances:
    """The abundances of some items. The arrays have a row for each ion of an item in each sample that has it."""
    rows = _Values(
        items.astype(np.int64), ions, is_exclusive, samples, log2_intensities - normalisation.offsets[samples]
    )
    traces = Groups(rows.items << 36 | ions).of_rows()
    rows = rows.take(np.argsort(traces * len(normalisation.offsets) + samples))  # so that sums have one order
    is_foreign = _of_another_protein(rows, normalisation)
    thinned = len(distinct(rows.items[is_foreign]))
    rows = rows.take(~is_foreign)
    fit = _Fit(rows, normalisation)

    # Samples that no chain of shared ions links are each put on the scale of their own ions.
    trace_count = len(fit.levels)
    linked = components(trace_count + len(fit.profiles), fit.traces, trace_count + fit.cells)
    totals = np.bincount(linked[:trace_count], np.exp2(fit.levels))
    log2_abundances = fit.profiles + np.log2(totals[linked[trace_count:]])

    peptides, _ = peptides_and_charges(rows.ions)
    n_peptides = np.bincount(distinct(fit.cells << 32 | peptides) >> 32)
    return Abundances(rows.items[fit.first_rows], rows.samples[fit.first_rows], log2_abundances, n_peptides, thinned)


def _of_another_protein(rows: _Values, normalisation: Normalisation) -> Flags:
    """Which values seem to come from a protein that was set aside, and not from the item itself.

    Such a protein has no peptide but those that it shares with the item. It shows in a sample that has those, and lacks
    all of the item's exclusive ions. But any ion is missed now and then, so each counts by how bright it should be
    there. If several bright ions are lacking, the shared ions do not count in that sample. They count in none if half
    of the samples lack one bright ion, or a quarter lack more than one.
    """
    is_foreign = np.zeros(len(rows.items), np.bool_)
    is_mixed = np.isin(rows.items, np.intersect1d(rows.items[rows.is_exclusive], rows.items[~rows.is_exclusive]))
    if not is_mixed.any():
        return is_foreign
    mixed = rows.take(is_mixed)
    fit = _Fit(mixed, normalisation)
    item_of_row = Groups(mixed.items).of_rows()
    item_of_cell = item_of_row[fit.first_rows]
    missed = _missed_brightness(mixed, fit, item_of_row, normalisation.faint)
    samples = np.bincount(item_of_cell)
    is_often_lacking = np.bincount(item_of_cell, missed >= _BRIGHT) >= np.maximum(samples / 2, 2)
    is_often_lacking |= np.bincount(item_of_cell, missed >= _BRIGHT + 1) >= np.maximum(samples / 4, 2)
    is_absent = missed >= _SEVERAL_BRIGHT
    is_foreign[is_mixed] = ~mixed.is_exclusive & (is_absent[fit.cells] | is_often_lacking[item_of_row])
    return is_foreign


def _missed_brightness(rows: _Values, fit: _Fit, item_of_row: Ints, faint: float) -> Floats:
    """For each cell without any exclusive ion, the sum of how bright those should be there. It is 0 for the others.

    An ion's brightness is its log2 intensity above half that of a faint one, and at most `_BRIGHT`.
    """
    traces, firsts = np.unique(fit.traces[rows.is_exclusive], return_index=True)  # which are in the order of the items
    counts = np.bincount(item_of_row[rows.is_exclusive][firsts])
    cells = np.flatnonzero(np.bincount(fit.cells, rows.is_exclusive) == 0)
    items = item_of_row[fit.first_rows[cells]]
    pair_cells = np.repeat(cells, counts[items])
    pair_traces = traces[ranges(bounds_of(counts)[items], counts[items])]
    brightness = (fit.levels[pair_traces] + fit.profiles[pair_cells] - faint + 1).clip(0, _BRIGHT)
    return np.asarray(np.bincount(pair_cells, brightness, len(fit.profiles)), np.float64)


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
