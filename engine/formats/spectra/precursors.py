"""The ids and precursors of a spectrum file, and which of them each match of a search belongs to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from percogrid.engine.chemistry.masses import ISOTOPE, PROTON
from percogrid.engine.errors import InputError
from percogrid.engine.formats.spectra.files import read_spectra
from percogrid.engine.formats.text.lines import first_bytes, starts_as_xml

SpectraFormat = Literal["mzml", "mgf", "ms2"]

_SAME_MASS = 0.05
MAX_MASS_GAP = 4.5  # Da; engines correct the isotope that was picked


class Sought(NamedTuple):
    """What a match says of its spectrum."""

    id: str | None
    scan: int | None
    mass: float | None  # neutral
    charge: int | None


@dataclass(frozen=True, slots=True)
class Precursor:
    id: str  # by which the PSI formats refer to its spectrum
    title: str | None
    position: int
    scan: int | None
    mz: float
    charge: int
    seconds: float

    def charge_for(self, sought: Sought) -> int:
        """The match's own, else the one that its mass implies, else the file's; 0 if there is none."""
        return sought.charge or (round(sought.mass / max(self.mz - PROTON, 1)) if sought.mass else self.charge)

    def gap(self, sought: Sought) -> float:
        """NaN if either mass is unknown."""
        return (self.mz - PROTON) * self.charge_for(sought) - (sought.mass or float("nan"))


def spectra_format(path: Path) -> SpectraFormat:
    return "mzml" if starts_as_xml(path) else "mgf" if b"BEGIN IONS" in first_bytes(path).upper() else "ms2"


class Precursors:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.format = spectra_format(path)
        self.spectra: list[Precursor] = []
        for at, one in enumerate(read_spectra(path)):
            if one.level > 1 and one.precursor_mz > 0:
                name = {"mzml": one.id, "mgf": f"index={at}", "ms2": f"scan={one.scan}"}[self.format]
                title = one.id if self.format == "mgf" and one.id else None
                self.spectra.append(Precursor(name, title, at, one.scan, one.precursor_mz, one.charge, one.time))

    def find(self, matches: Sequence[Sought]) -> list[Precursor | None]:
        """Each match's spectrum, if its precursor agrees.

        Engines name a spectrum by its id, its scan, or its position from 1 or 0. One way must serve the whole
        file, for among several a neighbour of the same mass would often fit too.
        """
        by_name = _unique([(one.id, one) for one in self.spectra] + [(one.title, one) for one in self.spectra])
        by_position = {one.position: one for one in self.spectra}
        numberings: list[Mapping[Any, Precursor | None]] = [
            _unique([(one.scan, one) for one in self.spectra]),
            {at + 1: one for at, one in by_position.items()},
            by_position,
        ]
        ways = [[by_name.get(match.id) for match in matches]]
        ways += [[None if match.scan is None else own.get(match.scan) for match in matches] for own in numberings]

        def merit(way: list[Precursor | None]) -> tuple[int, int]:
            gaps = [abs(one.gap(match)) for one, match in zip(way, matches, strict=True) if one]
            near = [gap for gap in gaps if gap < MAX_MASS_GAP]
            return len(near) + sum(abs(gap - round(gap) * ISOTOPE) < _SAME_MASS for gap in near), len(gaps)

        best = max(ways, key=merit)
        found = [
            one if one and abs(one.gap(match)) < MAX_MASS_GAP else None
            for one, match in zip(best, matches, strict=True)
        ]
        count = sum(map(bool, found))
        if 2 * count < len(matches):
            cause = f"has the spectrum and precursor of only {count:,} of {len(matches):,} matches"
            raise InputError.at(self.path, f"{cause}. Give the spectrum file that was searched")
        return found


def _unique(pairs: list[tuple[object, Precursor]]) -> Mapping[Any, Precursor | None]:
    """A key that several spectra have tells none."""
    found: dict[object, Precursor | None] = {}
    for key, one in pairs:
        found[key] = one if key is not None and found.get(key, one) is one else None
    return found
