"""What the masses in a result's rows mean, so that an export can give them as neutral masses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.formats.writers.peptides import Row, peptide_of
from percogrid.engine.formats.writers.records import Peptide

_FITS = 0.1  # Da
_NEAR = 3.5  # Da: two calculated masses, a measured one, and one at another isotope
_ROWS_EXAMINED = 300
_AVERAGE_EXCESS = 0.0008  # at most this share more does a peptide weigh on average

_Reading = Callable[[float, int | None], float | None]  # from a mass as it is given, and the charge, to a neutral mass


def _from_protonated(mass: float, charge: int | None) -> float:
    """M+H, which is Percolator's convention."""
    return mass - PROTON


def _from_neutral(mass: float, charge: int | None) -> float:
    return mass


def _from_mz(mz: float, charge: int | None) -> float | None:
    return (mz - PROTON) * charge if charge else None


_READINGS: tuple[_Reading, ...] = (_from_protonated, _from_neutral, _from_mz)  # of equally good ones, the first


def is_explained(peptide: Peptide, calculated: float | None) -> bool:
    """Whether the peptide as it is spelled weighs what the input says, be that its average mass."""
    if calculated is None or peptide.mass is None:
        return True
    return -_FITS < calculated - peptide.mass < _FITS + _AVERAGE_EXCESS * peptide.mass


@dataclass(frozen=True)
class MassColumns:
    """What a file's two masses are. Engines fill a PIN's with M+H, M or m/z, and some with no mass at all."""

    reading: _Reading | None
    is_measured: bool  # `precursor_mass` is what its name says

    @classmethod
    def of(cls, best_first: Sequence[Row]) -> MassColumns:
        """Tell the columns' meaning from how the masses of the best matches fit their peptides."""
        rows = best_first[:_ROWS_EXAMINED]
        has_calculated = any(row["calculated_mass"] for row in rows)
        column = "calculated_mass" if has_calculated else "precursor_mass"
        gaps = {reading: _gaps(rows, reading, column) for reading in _READINGS}
        fits = {reading: sum(gap < _FITS for gap in gaps[reading]) for reading in _READINGS}
        best = max(_READINGS, key=lambda reading: fits[reading])
        if fits[best] <= len(rows) / 10:  # average masses, low resolution, or no masses at all
            best = _from_protonated
            is_near = bool(gaps[best]) and median(gaps[best]) < _NEAR
            if not (has_calculated or is_near):
                return cls(reading=None, is_measured=False)
        return cls(reading=best, is_measured=not has_calculated or _are_measured(rows))

    def measured(self, row: Row) -> float | None:
        return self._neutral(row["precursor_mass"], row) if self.is_measured else None

    def calculated(self, row: Row) -> float | None:
        return self._neutral(row["calculated_mass"], row)

    def _neutral(self, mass: float | None, row: Row) -> float | None:
        return self.reading(mass, row["charge"]) if self.reading and mass and 0 < mass < 1e9 else None


def _are_measured(rows: Sequence[Row]) -> bool:
    """Whether the precursor masses lie near the calculated ones, and are no mere copy of them."""
    errors = [
        abs(row["precursor_mass"] - row["calculated_mass"])
        for row in rows
        if row["precursor_mass"] and row["calculated_mass"]
    ]
    is_copy = len(errors) > 10 and not any(errors)
    return sum(error < _NEAR for error in errors) > len(errors) / 10 and not is_copy


def _gaps(rows: Sequence[Row], reading: _Reading, column: str) -> list[float]:
    """How far a column's masses, read in one way, are from those of the rows' peptides."""
    gaps = []
    for row in rows:
        mass = reading(row[column], row["charge"]) if row[column] else None
        if mass:
            peptide = peptide_of(row, mass if column == "calculated_mass" else None)
            if peptide and peptide.mass:
                gaps.append(abs(mass - peptide.mass))
    return gaps
