"""Weigh the modifications that a file only names, such as MaxQuant's `K(gl)` or SEQUEST's `M*`, by its own masses.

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
from percogrid.engine.naming.peptide_masses import PeptideMasses, has_unweighed
from percogrid.engine.naming.peptides import Peptidoform, parse_peptide
from percogrid.engine.naming.unimod_terms import unimod_term

_COLUMNS = ["proforma", "charge", "precursor_mass", "calculated_mass"]
_SAME = 0.02
_LEAST = 0.5
_MEASURED_REACH = 0.005  # Da
_MOST_MEANINGS = 4
_SUPPORT = 0.25
_MIN_MEASURED = 3
_MOST_COMBINATIONS = 256
_NAMES_SHOWN = 8


@dataclass(frozen=True, order=True)
class _Use:
    """A name at a kind of site."""

    name: str
    residue: str
    terminus: str  # "n", "c" or nothing

    @classmethod
    def of(cls, form: Peptidoform, at: int, name: str) -> _Use:
        residue = "" if at == UNPLACED else form.sequence[min(max(at, 1), len(form.sequence)) - 1]
        return cls(name, residue, "n" if at == 0 else "c" if at > len(form.sequence) else "")

    def __str__(self) -> str:
        end = f"{self.terminus.upper()}-terminal " if self.terminus else ""
        return f"{self.name.removeprefix('INFO:')!r} on {end}{self.residue or 'any site'}"


class UnweighedMods:
    """Give each block to `add`, then call `weigh`. After that, `weighed` spells the masses out."""

    def __init__(self) -> None:
        self._rows: list[pa.Table] = []
        self._masses: dict[_Use, list[float]] = {}
        self._reading = MassReading(False)
        self.notes: list[str] = []
        self.findings: list[Finding] = []

    def add(self, psms: pa.Table) -> None:
        flags = _named_rows(psms)
        if flags.any():
            self._rows.append(psms.select(_COLUMNS).filter(flags))

    def weigh(self, reading: MassReading) -> None:
        if not self._rows:
            return
        self._reading = reading
        rows = Counter(self._excesses(pa.concat_tables(self._rows)))
        peptides = [(_uses(text), excess) for text, excess in rows if excess is not None and not reading.is_average]
        while found := self._next_masses(peptides):
            self._masses |= found
        left = Counter[str]()
        for (text, excess), count in rows.items():
            if self._shifts(_uses(text), excess) is None:
                left.update({use.name.removeprefix("INFO:"): count for use in _uses(text)})
        if self._masses:
            found_masses = [
                f"{use} is {' or '.join(f'{m:+.4f}' for m in own)}" for use, own in sorted(self._masses.items())
            ]
            self.notes.append(
                f"By the file's own masses, the modification {', '.join(found_masses[: _NAMES_SHOWN * 2])}."
            )
        if left:
            names = ", ".join(f"{name!r} ({count:,} PSMs)" for name, count in sorted(left.items())[:_NAMES_SHOWN])
            message = (
                f"neither Unimod nor the file's masses tell what these modifications weigh: {names}. They keep their "
                "names, and cannot be exported as pepXML."
            )
            self.findings.append(warning("unknown-modification", message))
        self._rows = []

    def _excesses(self, psms: pa.Table) -> Iterator[tuple[str, float | None]]:
        gaps = self._reading.neutral(psms) - self._reading.expected(PeptideMasses.of(psms["proforma"]))
        excesses = (gap if isfinite(gap) else None for gap in gaps.round(5).tolist())
        return zip(psms["proforma"].to_pylist(), excesses, strict=True)

    def _next_masses(self, peptides: list[tuple[Counter[_Use], float]]) -> dict[_Use, list[float]]:
        """From the peptides in which all but one kind of modification has been weighed."""
        estimates = defaultdict(list)
        for uses, excess in peptides:
            open_uses = [use for use in uses if len(self._masses.get(use, ())) != 1]
            if len(open_uses) == 1 and open_uses[0] not in self._masses:
                known = sum(self._masses[use][0] * count for use, count in uses.items() if use != open_uses[0])
                estimates[open_uses[0]].append((excess - known) / uses[open_uses[0]])
        found = {use: [self._exact(use, mass) for mass in self._agreed(own)] for use, own in estimates.items()}
        return {use: masses for use, masses in found.items() if masses}

    def _agreed(self, estimates: list[float]) -> list[float]:
        """The masses on which peptides agree. Measured ones scatter by isotopes, so only their main cluster counts."""
        ordered = np.sort(estimates)
        clusters = np.split(ordered, np.flatnonzero(np.diff(ordered) > _SAME) + 1)
        if self._reading.is_measured:
            clusters = [
                own for own in [max(clusters, key=len)] if len(own) >= max(_MIN_MEASURED, _SUPPORT * len(ordered))
            ]
        elif len(clusters) > _MOST_MEANINGS:
            clusters = [own for own in clusters if len(own) >= _SUPPORT * len(ordered)]
        return [centre for own in clusters if abs(centre := median(own.tolist())) >= _LEAST]

    def _exact(self, use: _Use, mass: float) -> float:
        """Unimod's mass where one fits as closely as the file's masses do, so that all runs spell it alike."""
        widest = _MEASURED_REACH if self._reading.is_measured else min(max(3 * self._reading.error, 5e-4), _SAME / 2)
        for reach in (widest / 4, widest / 2, widest):
            term = unimod_term(mass, use.residue, use.terminus == "n", use.terminus == "c", reach)
            if term:
                return round(term.mass, 4)
        return round(mass, 4)

    def _shifts(self, uses: Counter[_Use], excess: float | None) -> dict[_Use, float] | None:
        """What each of a peptide's names stands for, if that is known."""
        for masses in islice(product(*(self._masses.get(use, ()) for use in uses)), _MOST_COMBINATIONS):
            shifts = dict(zip(uses, masses, strict=True))
            is_only = all(len(self._masses[use]) == 1 for use in uses)
            if excess is None or self._reading.is_measured:
                return shifts if is_only else None
            if abs(sum(shifts[use] * count for use, count in uses.items()) - excess) < 2.5 * _SAME:
                return shifts
        return None

    def weighed(self, psms: pa.Table) -> pa.Array | pa.ChunkedArray:
        """The column `proforma`, with a mass in place of each name that has one."""
        if not self._masses or not (flags := _named_rows(psms)).any():
            return psms["proforma"]
        rows = list(self._excesses(psms.select(_COLUMNS).filter(flags)))
        spelled = {row: self._spelled(*row) for row in set(rows)}
        return pc.replace_with_mask(
            contiguous(psms["proforma"]), pa.array(flags), pa.array([spelled[row] for row in rows])
        )

    def _spelled(self, text: str, excess: float | None) -> str:
        form = parse_peptide(text)
        shifts = self._shifts(_uses(text), excess)
        if not (form and shifts):
            return text
        mods = (
            (at, f"{shifts[use]:+.4f}" if (use := _Use.of(form, at, label)) in shifts else label)
            for at, label in form.mods
        )
        return Peptidoform(form.sequence, tuple(sorted(mods))).proforma


def _named_rows(psms: pa.Table) -> Flags:
    flags = has_unweighed(psms["proforma"])
    return flags & to_numpy(psms["sequence"].is_valid()) if psms["sequence"].null_count else flags


def _uses(proforma: str) -> Counter[_Use]:
    form = parse_peptide(proforma) or Peptidoform("", ())
    return Counter(_Use.of(form, at, label) for at, label in form.mods if not label_mass(label))
