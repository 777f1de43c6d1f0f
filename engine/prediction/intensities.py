"""Fragment intensities, learned from a dataset's own confident matches.

An ion's root intensity is a product of factors: one for the residue before its bond, one for the residue after it, one
for its position, and so on. Each factor is fitted in turn, as the ratio of what its ions show to what the other factors
expect. A prior pulls it towards 1, so a hundred peptides give a rough model and a whole batch a fine one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats, Ints, bounds_of, owners_of, ranges
from percogrid.engine.prediction.sites import Sites

IONS_PER_BOND = 4  # the N-terminal and the C-terminal ion, such as b and y, singly and then doubly charged

_SWEEPS = 5
_PRIOR = 5.0  # as much root intensity as five base peaks
_LETTERS = 27  # the alphabet, and a terminus


@dataclass(frozen=True)
class Bonds:
    """The bonds between the residues of many peptides. Each has a cell in every table of factors."""

    counts: Ints  # per peptide
    cells: Ints  # tables × bonds, numbered through all tables
    bounds: Ints  # of the tables

    @classmethod
    def of(cls, sites: Sites, charges: Ints) -> Bonds:
        bounds = bounds_of(sites.sizes)
        counts = np.maximum(sites.sizes - 3, 0)
        owners = owners_of(counts)
        after = ranges(bounds[:-1] + 2, counts)  # the site after each bond
        starts = bounds[owners]
        stops = bounds[owners + 1]

        def on_each_side(values: Floats) -> tuple[Ints, Ints]:
            running = bounds_of(np.rint(values).astype(np.int64))
            return running[after] - running[starts], running[stops] - running[after]

        def counted(letters: bytes) -> tuple[Ints, Ints]:
            return on_each_side(np.isin(sites.letters, list(letters)) * 1.0)

        letters = np.minimum(sites.letters - ord("A"), _LETTERS - 1).astype(np.int64)
        forms = letters + _LETTERS * (sites.shifts != 0)
        before_bond = (forms[after - 1], 2 * _LETTERS)
        after_bond = (forms[after], 2 * _LETTERS)
        left = after - starts - 1
        right = stops - after - 1
        length = stops - starts - 2
        charge = (charges[owners] - 1, 4)
        basic = counted(b"KRH")
        masses = on_each_side(sites.site_masses)
        arginines, histidines, prolines, acidic = map(counted, (b"R", b"H", b"P", b"DE"))
        mobile_protons = (charges[owners] - sum(basic) + 1, 3)
        # A table is a product of properties, each with the number of values that it can take.
        tables = [
            [(basic[0], 3), (basic[1], 3), charge],
            [(left, 12)],
            [(right, 12)],
            [(masses[0] // 100, 20)],
            [(masses[1] // 100, 20)],
            [before_bond],
            [after_bond],
            [(8 * left // length, 8), charge],
            [(8 * left // length, 8), (length // 4 - 1, 6)],
            [(forms[after - 2], 2 * _LETTERS)],
            [(forms[after + 1], 2 * _LETTERS)],
            [(arginines[0], 2), (arginines[1], 2), charge],
            [(histidines[0], 2), (histidines[1], 2), charge],
            [(prolines[0], 2), (prolines[1], 2)],
            [(acidic[0], 3), (acidic[1], 3)],
            [(masses[0] // 200, 12), charge],
            [(masses[1] // 200, 12), charge],
            [before_bond, mobile_protons],
            [after_bond, mobile_protons],
            [(forms[starts + 1], 2 * _LETTERS), (left - 1, 3)],
            [(forms[stops - 2], 2 * _LETTERS), (right - 1, 4)],
            [before_bond, (np.minimum(left, right) - 1, 3)],
        ]
        firsts = bounds_of(np.array([math.prod(size for _, size in table) for table in tables]))
        cells = np.empty((len(tables), len(after)), np.int32)
        for at, table in enumerate(tables):
            values, shape = zip(*table, strict=True)
            cells[at] = firsts[at] + np.ravel_multi_index(values, shape, mode="clip")
        return cls(counts, cells, firsts)

    @property
    def size(self) -> int:
        return int(self.bounds[-1])


def fit_factors(bonds: Bonds, seen: Floats) -> Floats:
    """The factors as ions × cells, fitted to root intensities that are given as ions × bonds."""
    owners = owners_of(bonds.counts)
    factors = np.ones((IONS_PER_BOND, bonds.size))
    totals = np.bincount(owners, seen.sum(axis=0), len(bonds.counts))
    typical = seen.mean(axis=1, keepdims=True) + 1e-6
    expected = typical * np.ones_like(seen)
    shown = [np.bincount(bonds.cells.ravel(), np.tile(row, len(bonds.cells)), bonds.size) for row in seen]
    for _ in range(_SWEEPS):
        # Only the shape of a spectrum is to be learned, so each is scaled to what it shows in all.
        expected *= (totals / np.maximum(np.bincount(owners, expected.sum(axis=0), len(totals)), 1e-30))[owners]
        for cells in bonds.cells:
            cells = cells.astype(np.intp)
            for ion in range(IONS_PER_BOND):
                without = np.bincount(cells, expected[ion], bonds.size) / factors[ion]
                fitted = np.where(without > 0, (shown[ion] + _PRIOR) / (without + _PRIOR), factors[ion])
                expected[ion] *= (fitted / factors[ion])[cells]
                factors[ion] = fitted
    # Every bond has one cell of the first table, which can therefore carry each ion's typical level.
    factors[:, : bonds.bounds[1]] *= typical
    return factors


def predict_intensities(bonds: Bonds, factors: Floats, models: Ints) -> Floats:
    """Root intensities as ions × bonds. `factors` are models × ions × cells, and `models` gives each peptide's."""
    by_cell = factors.transpose(0, 2, 1).reshape(-1, IONS_PER_BOND)
    offsets = np.repeat(models, bonds.counts) * bonds.size
    expected = np.ones((len(offsets), IONS_PER_BOND))
    for cells in bonds.cells:
        expected *= by_cell.take(offsets + cells, axis=0)
    return expected.T
