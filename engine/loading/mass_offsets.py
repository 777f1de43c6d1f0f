"""Mass offsets: a search may match a precursor to a peptide plus one of a few masses, which it gives no site.

Such a match is a form of its own, `[+203.0794]?PEPTIDE`. Where a file does not say which offsets were searched, its
mass differences do: all of them, those of wrong matches too, then lie in a few narrow windows. The differences of an
open search lie anywhere, and give no forms. Nor do isotope errors.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, contiguous, to_numpy
from percogrid.engine.chemistry.masses import ISOTOPE
from percogrid.engine.chemistry.unimod import unimod_rows
from percogrid.engine.features.composition import Composition
from percogrid.engine.loading.mass_check import MassReading
from percogrid.engine.naming.peptide_masses import PeptideMasses, has_unknown_mass
from percogrid.engine.naming.peptides import FLANK

_ISOTOPES = np.arange(-1, 5)  # the peaks that an engine may take a precursor for
_NEAR = 4.5  # Da; isotope errors and the tolerance of a low-resolution search reach this far
_TOLERANCE = 50e-6  # of the precursor's mass
_ISOTOPE_COST = 0.002  # Da for each peak, so that of two readings which fit alike the plainer wins
_SAME = 0.008  # Da between an offset and another's isotope peak
_GAP = 0.03  # Da between two windows
_MIN_FAR = 0.01  # the share of rows further than _NEAR from their peptide, below which no offsets are looked for
_MIN_IN_WINDOW = 5  # rows that it takes to show an offset
_NEARLY_ALL = 0.95  # the share of the differences that the offsets must explain
_MAX_FILLED = 0.5  # of the whole masses between the least and the greatest difference
_MAX_RESIDUAL = 2.0  # Da; the median error within which the residues predict the differences
_MAX_ROWS = 200_000  # on which offsets are inferred
_UNIMOD_REACH = (0.003, 0.02)  # Da, however many and however few the matches


class MassOffsets:
    """The offsets of one search. `applied` writes them into its rows."""

    def __init__(
        self, declared: Sequence[float], reading: MassReading, sample: pa.Table, tables: Iterable[pa.Table]
    ) -> None:
        """Take the `declared` offsets, or else infer them.

        `sample` has some of the rows. All `tables` are gone through only if those are far from their peptides.
        """
        self._reading = reading
        self.masses: list[float] = []
        if reading.is_average or not len(sample):
            return
        differences, precursors = self._known_differences(sample)
        if declared:
            offsets = _without_isotopes(declared)
            errors = _nearest(differences, offsets)[1]
            is_closed = (np.abs(errors) < _NEAR).sum() >= _NEARLY_ALL * len(errors)
            self.masses = offsets if is_closed else []
        elif (np.abs(differences) > _NEAR).sum() > _MIN_FAR * len(differences) and not self._follow_residues(sample):
            differences, precursors = np.hstack([self._known_differences(table) for table in tables])
            step = len(differences) // _MAX_ROWS + 1
            order = np.argsort(differences)[::step]
            self.masses = _inferred(differences[order], precursors[order])

    @property
    def notes(self) -> list[str]:
        if not self.masses:
            return []
        shown = ", ".join(f"{mass:+.4f}" for mass in self.masses[:8])
        more = f" and {len(self.masses) - 8} more" if self.masses[8:] else ""
        return [f"The search had mass offsets ({shown}{more}). A peptide with one is a form of its own."]

    def _differences(self, psms: pa.Table) -> tuple[Floats, Floats]:
        """Each precursor's excess over its peptide, and its mass. NaN where either is unknown."""
        precursors = replace(self._reading, is_measured=True).neutral(psms)
        if self._reading.is_measured:
            peptides = self._reading.expected(PeptideMasses.of(psms["proforma"]))
            peptides[has_unknown_mass(psms["proforma"])] = np.nan
        else:
            peptides = self._reading.neutral(psms)
        return np.where(to_numpy(psms["sequence"].is_valid()), precursors - peptides, np.nan), precursors

    def _known_differences(self, psms: pa.Table) -> Floats:
        """The two rows of `_differences`, without what is unknown."""
        both = np.stack(self._differences(psms))
        return both[:, np.isfinite(both[0])]

    def _follow_residues(self, psms: pa.Table) -> bool:
        """Whether the residues predict the differences, as they do if one mass lacks a fixed modification."""
        differences = self._differences(psms)[0]
        is_known = np.isfinite(differences)
        differences = differences[is_known]
        counts = Composition.of(psms["proforma"].filter(is_known)).counts
        terms = np.column_stack([counts, np.ones(len(counts))])
        errors = differences - terms @ np.linalg.lstsq(terms, differences, rcond=None)[0]
        return bool(np.median(np.abs(errors[np.abs(differences) > _NEAR])) < _MAX_RESIDUAL)

    def applied(self, psms: pa.Table) -> pa.Table:
        """The rows with each offset in `peptide`, `proforma` and `calculated_mass`."""
        if not self.masses:
            return psms
        differences, precursors = self._differences(psms)
        offsets, errors = _nearest(np.nan_to_num(differences), self.masses)
        # It takes an accurate mass to tell a small offset, such as a deamidation, from an isotope peak.
        reach = np.where(np.abs(offsets) > _NEAR, _NEAR, _TOLERANCE * precursors)
        offsets[~(np.abs(errors) <= reach)] = 0
        masses, kinds = np.unique(offsets, return_inverse=True)
        labels = pa.array([f"[{mass:+.4f}]?" if mass else "" for mass in masses]).take(kinds)
        peptides = contiguous(psms["peptide"])
        flanks = pc.extract_regex(peptides, rf"(?s)^(?P<before>(?:{FLANK}\.)?_?)(?P<rest>.*)$")
        charges = np.maximum(to_numpy(psms["charge"]), 1) if self._reading.unit == "m/z" else 1
        calculated = to_numpy(psms["calculated_mass"])
        changed = {
            "peptide": pc.binary_join_element_wise(flanks.field("before"), labels, flanks.field("rest"), ""),
            "proforma": pc.binary_join_element_wise(labels, contiguous(psms["proforma"]), ""),
            "calculated_mass": pa.array(calculated + (calculated > 0) * offsets / charges, from_pandas=True),
        }
        return pa.table({name: changed.get(name, psms[name]) for name in psms.column_names})


def _is_isotope_of(mass: float, other: float) -> bool:
    peaks = round((mass - other) / ISOTOPE)
    return abs(peaks) <= _ISOTOPES.max() and abs(mass - other - peaks * ISOTOPE) <= _SAME


def _without_isotopes(declared: Sequence[float]) -> list[float]:
    """The declared offsets without 0 and isotope peaks, which some searches list: 0/1.00335/203.0794/204.0827."""
    kept = [0.0]
    for mass in sorted(declared):
        if not any(_is_isotope_of(mass, other) for other in kept):
            kept.append(mass)
    return [round(mass, 4) for mass in kept[1:]]


def _nearest(differences: Floats, offsets: Sequence[float]) -> tuple[Floats, Floats]:
    """The offset, or 0, that best explains each difference at any isotope peak, and the error that is left."""
    choices = np.sort([0.0, *offsets])
    borders = (choices[1:] + choices[:-1]) / 2
    corrected = differences - ISOTOPE * _ISOTOPES[:, None]
    nearest = choices[np.searchsorted(borders, corrected)]
    errors = corrected - nearest
    best = np.argmin(np.abs(errors) + _ISOTOPE_COST * np.abs(_ISOTOPES[:, None]), axis=0)
    rows = np.arange(len(differences))
    return nearest[best, rows], errors[best, rows]


def _inferred(differences: Floats, precursors: Floats) -> list[float]:
    """The offsets that sorted mass differences show; none unless they all lie in a few narrow windows."""
    is_far = np.abs(differences) > _NEAR
    nominal = np.unique(np.rint(differences))
    if not is_far.any() or len(nominal) > _MAX_FILLED * (max(nominal[-1], 0) - min(nominal[0], 0) + 1):
        return []
    is_plain = np.abs(differences) <= _TOLERANCE * precursors
    if is_plain.any():  # these show how far the instrument is off
        differences = differences - np.median(differences[is_plain] / precursors[is_plain]) * precursors
    far = np.flatnonzero(is_far)
    windows = np.split(far, np.flatnonzero(np.diff(differences[far]) > _GAP) + 1)
    found = [0.0]
    explained = 0
    for rows in sorted(windows, key=len, reverse=True):
        centre = float(np.median(differences[rows]))
        errors = np.abs(differences[rows] - centre)
        reach = float(np.clip(6 * np.median(errors) / np.sqrt(len(rows)), *_UNIMOD_REACH))
        is_new = np.abs(_nearest(np.array([centre]), found)[1][0]) > _SAME + reach
        if is_new and len(rows) < _MIN_IN_WINDOW:
            continue
        explained += int((errors <= _TOLERANCE * precursors[rows]).sum())
        if is_new:
            found.append(_exact(centre, reach))
    return sorted(found[1:]) if explained >= _NEARLY_ALL * len(far) else []


def _exact(mass: float, reach: float) -> float:
    """Unimod's oldest entry that fits, or else two decimals, so that all runs of a study spell an offset alike."""
    known = ((int(row["record_id"]), float(row["mono_mass"])) for row in unimod_rows("modifications"))
    fitting = [entry for entry in known if abs(entry[1] - mass) <= reach]
    return round(min(fitting)[1], 4) if fitting else round(mass, 2)
