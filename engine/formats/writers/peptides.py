"""A result's peptides and masses as the exchange formats want them: with Unimod's terms, and neutral."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import median
from typing import Any

from percogrid.engine.chemistry.labels import explaining, fixed_on
from percogrid.engine.chemistry.masses import PROTON, RESIDUE_MASSES, UNPLACED, Mods, neutral_mass
from percogrid.engine.formats.writers.records import C_TERMINUS, N_TERMINUS, Modification, Peptide, Term
from percogrid.engine.naming.modifications import is_of_amines, label_mass
from percogrid.engine.naming.peptides import Peptidoform, parse_peptide
from percogrid.engine.naming.unimod_terms import is_only_terminal, unimod_term

Row = dict[str, Any]

_SAME_MASS = 0.03
_FITS = 0.1
_NEAR = 3.5  # Da: two calculated masses, a measured one, and one at another isotope
_SAMPLE = 300
_AVERAGE_EXCESS = 0.0008  # at most this share more does a peptide weigh on average

# From a mass as a PIN gives it, and the charge, to the neutral mass. The first is Percolator's own convention.
_READINGS: tuple[Callable[[float, int | None], float | None], ...] = (
    lambda mass, _: mass - PROTON,
    lambda mass, _: mass,
    lambda mz, charge: (mz - PROTON) * charge if charge else None,
)


def peptide_of(row: Row, calculated: float | None) -> Peptide | None:
    """With the common fixed modifications that a PIN leaves unspelled, if they explain its calculated mass."""
    spelled = parse_peptide(row["peptide"])
    given = parse_peptide(row["proforma"])
    if given is None:
        return None
    peptide = _described(given, spelled or given)
    if calculated is None or peptide.mass is None or abs(calculated - peptide.mass) < _SAME_MASS:
        return peptide
    shifts: Mods = {}
    for at, label in given.mods:
        shifts[at] = shifts.get(at, 0) + label_mass(label)
    found = explaining(given.sequence, shifts, calculated)
    if found is None:
        return peptide
    labels = [(at, f"{mass:+.4f}") for at, mass in fixed_on(given.sequence, shifts, *found).items()]
    complete = _described(Peptidoform(given.sequence, tuple(sorted([*given.mods, *labels]))), spelled or given)
    return complete if abs(calculated - (complete.mass or 0)) < _SAME_MASS else peptide


@lru_cache(maxsize=2**16)
def _described(complete: Peptidoform, spelled: Peptidoform) -> Peptide:
    """`spelled` is as the input has it: without fixed modifications, and with the names of those that were weighed."""
    sequence = complete.sequence
    names = {at: label for at, label in spelled.mods if not label_mass(label)}
    placed = []
    fixed = set()
    for (given_at, label), at in zip(complete.mods, true_sites(complete), strict=True):
        is_added = (given_at, label) not in spelled.mods
        mod = _modification(sequence, at, label, names.get(given_at) if is_added else None)
        placed.append((at, label, mod))
        if is_added and given_at not in names:
            fixed.add(mod)
    placed.sort(key=lambda entry: entry[:2])
    mods = tuple((None if at == UNPLACED else at, mod) for at, _, mod in placed)
    is_weighed = set(sequence) <= RESIDUE_MASSES.keys() and all(mod.mass is not None for _, mod in mods)
    mass = neutral_mass(sequence, dict(enumerate(mod.mass or 0 for _, mod in mods)))
    proforma = Peptidoform(sequence, tuple(entry[:2] for entry in placed)).proforma
    return Peptide(sequence, proforma, mods, frozenset(fixed), mass if is_weighed else None)


def true_sites(form: Peptidoform) -> list[int]:
    """Some engines write a modification of a terminus on the residue there. It moves, if that terminus is free."""
    sites = [at for at, _ in form.mods]
    last = len(form.sequence)
    for number, (at, label) in enumerate(form.mods):
        for residue, end in ((1, 0), (last, last + 1)):
            if sites[number] == residue and end not in sites and (shift := label_mass(label)):
                is_second = form.mods.count((at, label)) > 1 and end == 0 and is_of_amines(shift)
                if is_second or is_only_terminal(shift, form.sequence[at - 1], end == 0):
                    sites[number] = end
    return sites


def _modification(sequence: str, at: int, label: str, name: str | None) -> Modification:
    shift = label_mass(label)
    last = len(sequence)
    if at == UNPLACED:
        return Modification("", shift or None, None, label)
    site = [N_TERMINUS, *sequence, C_TERMINUS][at]
    found = unimod_term(shift, sequence[min(max(at, 1), last) - 1], at <= 1, at >= last) if shift else None
    if found is None:
        return Modification(site, shift or None, None, name or label)
    return Modification(site, found.mass, Term(f"UNIMOD:{found.number}", found.name), f"{found.mass:+.4f}")


def is_explained(peptide: Peptide, calculated: float | None) -> bool:
    """Whether the peptide as it is spelled weighs what the input says, be that its average mass."""
    if calculated is None or peptide.mass is None:
        return True
    return -_FITS < calculated - peptide.mass < _FITS + _AVERAGE_EXCESS * peptide.mass


@dataclass(frozen=True)
class MassColumns:
    """What a file's two masses are. Engines fill a PIN's with M+H, M or m/z, and some with no mass at all."""

    reading: Callable[[float, int | None], float | None] | None
    is_measured: bool  # `precursor_mass` is what its name says

    @classmethod
    def of(cls, best_first: Sequence[Row]) -> MassColumns:
        """Told from how the masses of the best matches fit their peptides."""
        rows = best_first[:_SAMPLE]
        has_calculated = any(row["calculated_mass"] for row in rows)
        gaps = [
            _gaps(rows, reading, "calculated_mass" if has_calculated else "precursor_mass") for reading in _READINGS
        ]
        fits = [sum(gap < _FITS for gap in own) for own in gaps]
        if max(fits) > len(rows) / 10:
            reading = _READINGS[fits.index(max(fits))]
        elif has_calculated or (gaps[0] and median(gaps[0]) < _NEAR):  # average masses, or low resolution
            reading = _READINGS[0]
        else:
            return cls(None, False)
        if not has_calculated:
            return cls(reading, True)
        errors = [
            abs(row["precursor_mass"] - row["calculated_mass"])
            for row in rows
            if row["precursor_mass"] and row["calculated_mass"]
        ]
        is_copy = len(errors) > 10 and not any(errors)
        return cls(reading, sum(error < _NEAR for error in errors) > len(errors) / 10 and not is_copy)

    def measured(self, row: Row) -> float | None:
        return self._neutral(row["precursor_mass"], row) if self.is_measured else None

    def calculated(self, row: Row) -> float | None:
        return self._neutral(row["calculated_mass"], row)

    def _neutral(self, mass: float | None, row: Row) -> float | None:
        return self.reading(mass, row["charge"]) if self.reading and mass and 0 < mass < 1e9 else None


def _gaps(rows: Sequence[Row], reading: Callable[[float, int | None], float | None], column: str) -> list[float]:
    masses = [(row, reading(row[column], row["charge"])) for row in rows if row[column]]
    peptides = [(peptide_of(row, mass if column == "calculated_mass" else None), mass) for row, mass in masses]
    return [abs(mass - peptide.mass) for peptide, mass in peptides if mass and peptide and peptide.mass]
