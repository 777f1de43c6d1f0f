"""Infer the masses of modifications that a file only names, such as MaxQuant's `K(gl)` or SEQUEST's `M*`.

What a peptide weighs beyond its residues and known modifications belongs to the unknown ones. One name may stand for
several: MaxQuant shortens both trimethyl and any other name that begins so to `tr`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from math import isfinite
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, contiguous, to_numpy
from percogrid.engine.chemistry.masses import UNPLACED
from percogrid.engine.findings import Finding, warning
from percogrid.engine.loading.mass_check import MassReading
from percogrid.engine.naming.modifications import label_mass
from percogrid.engine.naming.peptide_masses import PeptideMasses, has_unknown_mass
from percogrid.engine.naming.peptides import Peptidoform, parse_peptide
from percogrid.engine.naming.unimod_terms import unimod_term

_COLUMNS = ["proforma", "charge", "precursor_mass", "calculated_mass"]
_SAME_MASS = 0.02  # Da between two estimates of one modification
_MIN_MASS = 0.5  # Da; a smaller excess is an error of measurement
_MEASURED_REACH = 0.005  # Da from Unimod's mass, where the file has only measured masses
_MAX_MEANINGS = 4  # masses of one name; with more, only the frequent ones count
_MIN_SUPPORT = 0.25  # the share of a name's peptides that makes a mass frequent
_MIN_MEASURED = 3  # peptides that must agree, where the masses are measured
_MAX_COMBINATIONS = 256  # of masses that are tried for the names in one peptide
_NAMES_SHOWN = 8


@dataclass(frozen=True, order=True)
class _NamedMod:
    """A modification of unknown mass: its name, at a kind of site."""

    name: str
    residue: str
    terminus: str  # "n", "c" or nothing

    @classmethod
    def of(cls, form: Peptidoform, at: int, name: str) -> _NamedMod:
        residue = "" if at == UNPLACED else form.sequence[min(max(at, 1), len(form.sequence)) - 1]
        return cls(name, residue, "n" if at == 0 else "c" if at > len(form.sequence) else "")

    def __str__(self) -> str:
        end = f"{self.terminus.upper()}-terminal " if self.terminus else ""
        return f"{self.name.removeprefix('INFO:')!r} on {end}{self.residue or 'any site'}"


class UnknownMasses:
    """The masses of one file's named modifications.

    Give each block to `add`, then call `infer`. After that, `with_masses` writes them into the peptides.
    """

    def __init__(self) -> None:
        self._rows: list[pa.Table] = []
        self._masses: dict[_NamedMod, list[float]] = {}
        self._reading = MassReading(False)
        self.notes: list[str] = []
        self.findings: list[Finding] = []

    def add(self, psms: pa.Table) -> None:
        flags = _named_rows(psms)
        if flags.any():
            self._rows.append(psms.select(_COLUMNS).filter(flags))

    def infer(self, reading: MassReading) -> None:
        """Find each name's masses, and report those that stay unknown."""
        if not self._rows:
            return
        self._reading = reading
        rows = Counter(self._excesses(pa.concat_tables(self._rows)))
        peptides = [
            (_named_mods(text), excess) for text, excess in rows if excess is not None and not reading.is_average
        ]
        while found := self._next_masses(peptides):
            self._masses |= found
        left = Counter[str]()
        for (text, excess), count in rows.items():
            if self._shifts(_named_mods(text), excess) is None:
                left.update({mod.name.removeprefix("INFO:"): count for mod in _named_mods(text)})
        if self._masses:
            inferred = [
                f"{mod} is " + " or ".join(f"{mass:+.4f}" for mass in masses)
                for mod, masses in sorted(self._masses.items())
            ]
            self.notes.append(f"By the file's own masses, the modification {', '.join(inferred[: _NAMES_SHOWN * 2])}.")
        if left:
            names = ", ".join(f"{name!r} ({count:,} PSMs)" for name, count in sorted(left.items())[:_NAMES_SHOWN])
            message = (
                f"neither Unimod nor the file's masses tell what these modifications weigh: {names}. They keep their "
                "names, and cannot be exported as pepXML."
            )
            self.findings.append(warning("unknown-modification", message))
        self._rows = []

    def _excesses(self, psms: pa.Table) -> Iterator[tuple[str, float | None]]:
        """Each peptide, and what the file's mass has beyond its known parts. None where there is no mass."""
        gaps = self._reading.neutral(psms) - self._reading.expected(PeptideMasses.of(psms["proforma"]))
        excesses = (gap if isfinite(gap) else None for gap in gaps.round(5).tolist())
        return zip(psms["proforma"].to_pylist(), excesses, strict=True)

    def _next_masses(self, peptides: list[tuple[Counter[_NamedMod], float]]) -> dict[_NamedMod, list[float]]:
        """The masses shown by the peptides in which only one kind of modification is still unknown."""
        estimates = defaultdict(list)
        for mods, excess in peptides:
            unknown = [mod for mod in mods if len(self._masses.get(mod, ())) != 1]
            if len(unknown) == 1 and unknown[0] not in self._masses:
                known = sum(self._masses[mod][0] * count for mod, count in mods.items() if mod != unknown[0])
                estimates[unknown[0]].append((excess - known) / mods[unknown[0]])
        found = {mod: [self._exact(mod, mass) for mass in self._agreed(values)] for mod, values in estimates.items()}
        return {mod: masses for mod, masses in found.items() if masses}

    def _agreed(self, estimates: list[float]) -> list[float]:
        """The masses on which peptides agree. Measured ones scatter by isotopes, so only their main cluster counts."""
        ordered = np.sort(estimates)
        clusters = np.split(ordered, np.flatnonzero(np.diff(ordered) > _SAME_MASS) + 1)
        if self._reading.is_measured:
            largest = max(clusters, key=len)
            clusters = [largest] if len(largest) >= max(_MIN_MEASURED, _MIN_SUPPORT * len(ordered)) else []
        elif len(clusters) > _MAX_MEANINGS:
            clusters = [cluster for cluster in clusters if len(cluster) >= _MIN_SUPPORT * len(ordered)]
        centres = [median(cluster.tolist()) for cluster in clusters]
        return [centre for centre in centres if abs(centre) >= _MIN_MASS]

    def _exact(self, mod: _NamedMod, mass: float) -> float:
        """Unimod's mass where one fits as closely as the file's masses do, so that all runs spell it alike."""
        widest = (
            _MEASURED_REACH if self._reading.is_measured else min(max(3 * self._reading.error, 5e-4), _SAME_MASS / 2)
        )
        for reach in (widest / 4, widest / 2, widest):
            term = unimod_term(mass, mod.residue, mod.terminus == "n", mod.terminus == "c", reach)
            if term:
                return round(term.mass, 4)
        return round(mass, 4)

    def _shifts(self, mods: Counter[_NamedMod], excess: float | None) -> dict[_NamedMod, float] | None:
        """What each of a peptide's names stands for, if that is known."""
        for masses in islice(product(*(self._masses.get(mod, ()) for mod in mods)), _MAX_COMBINATIONS):
            shifts = dict(zip(mods, masses, strict=True))
            is_only = all(len(self._masses[mod]) == 1 for mod in mods)
            if excess is None or self._reading.is_measured:
                return shifts if is_only else None
            if abs(sum(shifts[mod] * count for mod, count in mods.items()) - excess) < 2.5 * _SAME_MASS:
                return shifts
        return None

    def with_masses(self, psms: pa.Table) -> pa.Array | pa.ChunkedArray:
        """The column `proforma`, with a mass in place of each name that has one."""
        if not self._masses:
            return psms["proforma"]
        flags = _named_rows(psms)
        if not flags.any():
            return psms["proforma"]
        rows = list(self._excesses(psms.select(_COLUMNS).filter(flags)))
        spelled = {row: self._spelled(*row) for row in set(rows)}
        return pc.replace_with_mask(
            contiguous(psms["proforma"]), pa.array(flags), pa.array([spelled[row] for row in rows])
        )

    def _spelled(self, text: str, excess: float | None) -> str:
        form = parse_peptide(text)
        shifts = self._shifts(_named_mods(text), excess)
        if not (form and shifts):
            return text
        mods = []
        for at, label in form.mods:
            mod = _NamedMod.of(form, at, label)
            mods.append((at, f"{shifts[mod]:+.4f}" if mod in shifts else label))
        return Peptidoform(form.sequence, tuple(sorted(mods))).proforma


def _named_rows(psms: pa.Table) -> Flags:
    """Which rows have a modification of unknown mass."""
    flags = has_unknown_mass(psms["proforma"])
    return flags & to_numpy(psms["sequence"].is_valid()) if psms["sequence"].null_count else flags


def _named_mods(proforma: str) -> Counter[_NamedMod]:
    """How often a peptide has each modification of unknown mass."""
    form = parse_peptide(proforma) or Peptidoform("", ())
    return Counter(_NamedMod.of(form, at, label) for at, label in form.mods if not label_mass(label))
