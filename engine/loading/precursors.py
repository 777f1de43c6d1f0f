"""Decide which masses within a scan are one precursor, where a file's masses belong to its matches.

Some tools correct the precursor's mass for each match's isotope peak, round it differently for decoys, or write the
peptide's own mass in its place. Matches of unequal mass would then never compete.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, ranges
from percogrid.engine.chemistry.masses import ISOTOPE

_MIN_ROWS = 10  # fewer rows that share a scan show nothing
_MIN_UNEQUAL = 0.2  # of the near masses; separate precursors of a scan come that near less than half as often
_MIN_PARTNERED = 0.85  # of the rows that share a scan, those that a search window must give a rival
_BY_CHANCE = 0.2  # of the rows that share a scan, those that may have a rival by chance


@dataclass(frozen=True)
class Tolerance:
    """How far two masses of one precursor may differ: by `daltons`, plus up to so many isotope peaks."""

    daltons: float
    isotopes: int = 0

    def links(self, scans: Hashes, masses: Floats) -> Flags:
        """Which rows are of the same precursor as the next. They are in the order of scan and mass."""
        gaps = np.diff(masses)
        steps = np.rint(gaps / ISOTOPE).clip(max=self.isotopes)
        return np.asarray((np.diff(scans) == 0) & (np.abs(gaps - steps * ISOTOPE) <= self.daltons))

    def united(self, scans: Hashes, masses: Floats) -> Floats:
        """The least mass of each row's precursor."""
        if self == EXACT:
            return masses
        order = np.lexsort((masses, scans))
        starts = np.flatnonzero(np.append(True, ~self.links(scans[order], masses[order])))
        united = np.empty(len(masses))
        united[order] = np.repeat(masses[order][starts], np.diff(starts, append=len(order)))
        return united


EXACT = Tolerance(0)
ANY_MASS = Tolerance(np.inf)
CORRECTED = Tolerance(0.015, 3)
WIDEST_WINDOW = Tolerance(6.0)
_SEARCH_WINDOWS = (Tolerance(0.035), Tolerance(0.1, 3), WIDEST_WINDOW)


def with_missing_filled(scans: Hashes, masses: Floats, peptide_masses: Floats) -> Floats:
    """The masses with none missing (0), so that all rows compete.

    Such a row gets the precursor mass of its scan that is nearest to its peptide's.
    """
    missing = np.flatnonzero(masses == 0)
    known = np.flatnonzero(masses != 0)
    known = known[np.argsort(scans[known])]
    starts = np.searchsorted(scans[known], scans[missing])
    counts = np.searchsorted(scans[known], scans[missing], side="right") - starts
    rows = np.repeat(missing, counts)
    if not len(rows):
        return masses
    offered = masses[known[ranges(starts, counts)]]
    nearest = Groups(rows).best(-np.nan_to_num(np.abs(offered - peptide_masses[rows])), offered)
    filled = masses.copy()
    filled[rows[nearest]] = offered[nearest]
    return filled


def for_measured_masses(scans: Hashes, masses: Floats) -> Tolerance:
    """The tolerance for measured masses: exact, unless the near masses of a scan are often unequal."""
    shared = Groups(scans).shared_rows()
    order = shared[np.lexsort((masses[shared], scans[shared]))]
    near, equal = (int(tolerance.links(scans[order], masses[order]).sum()) for tolerance in (CORRECTED, EXACT))
    is_numbered = (masses == np.rint(masses)).all()  # some tools put an index there
    return CORRECTED if near - equal >= max(_MIN_UNEQUAL * near, _MIN_ROWS) and not is_numbered else EXACT


def for_peptide_masses(scans: Hashes, masses: Floats) -> Tolerance:
    """The narrowest search window that gives nearly every match a rival.

    Where hardly any has one, a scan's matches are of different precursors, as in data-independent acquisition.
    """
    order = np.lexsort((masses, scans))

    def with_rivals(tolerance: Tolerance) -> int:
        links = tolerance.links(scans[order], masses[order])
        return int((np.append(links, False) | np.append(False, links)).sum())

    shared = with_rivals(ANY_MASS)
    if shared < _MIN_ROWS:
        return ANY_MASS
    if with_rivals(WIDEST_WINDOW) < _BY_CHANCE * shared:
        return EXACT
    return next((window for window in _SEARCH_WINDOWS if with_rivals(window) >= _MIN_PARTNERED * shared), ANY_MASS)
