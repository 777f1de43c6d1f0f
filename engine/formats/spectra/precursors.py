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

_SAME_MASS = 0.05  # Da, once isotope errors are taken off
MAX_MASS_GAP = 4.5  # Da; engines correct the isotope that was picked


class Sought(NamedTuple):
    """What a match says of its spectrum."""

    id: str | None
    scan: int | None
    mass: float | None  # neutral
    charge: int | None


@dataclass(frozen=True, slots=True)
class Precursor:
    """One fragment spectrum, without its peaks."""

    id: str  # by which the PSI formats refer to its spectrum
    title: str | None
    position: int
    scan: int | None
    mz: float
    charge: int
    seconds: float

    def charge_for(self, sought: Sought) -> int:
        """The match's charge, else the one that its mass implies, else the file's; 0 if there is none."""
        return sought.charge or (round(sought.mass / max(self.mz - PROTON, 1)) if sought.mass else self.charge)

    def gap(self, sought: Sought) -> float:
        """The precursor's neutral mass less the match's. NaN if either is unknown."""
        return (self.mz - PROTON) * self.charge_for(sought) - (sought.mass or float("nan"))


def spectra_format(path: Path) -> SpectraFormat:
    if starts_as_xml(path):
        return "mzml"
    return "mgf" if b"BEGIN IONS" in first_bytes(path).upper() else "ms2"


class Precursors:
    """The precursors of one spectrum file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.format = spectra_format(path)
        self.spectra: list[Precursor] = []
        for at, spectrum in enumerate(read_spectra(path)):
            if spectrum.level > 1 and spectrum.precursor_mz > 0:
                name = {"mzml": spectrum.id, "mgf": f"index={at}", "ms2": f"scan={spectrum.scan}"}[self.format]
                title = spectrum.id if self.format == "mgf" and spectrum.id else None
                self.spectra.append(
                    Precursor(
                        id=name,
                        title=title,
                        position=at,
                        scan=spectrum.scan,
                        mz=spectrum.precursor_mz,
                        charge=spectrum.charge,
                        seconds=spectrum.time,
                    )
                )

    def find(self, matches: Sequence[Sought]) -> list[Precursor | None]:
        """Each match's spectrum, if its precursor agrees.

        Engines name a spectrum by its id, its scan, or its position from 1 or 0. One way must serve the whole
        file, for among several a neighbour of the same mass would often fit too.
        """
        by_name = _unique(
            [(spectrum.id, spectrum) for spectrum in self.spectra]
            + [(spectrum.title, spectrum) for spectrum in self.spectra]
        )
        by_position = {spectrum.position: spectrum for spectrum in self.spectra}
        numberings: list[Mapping[Any, Precursor | None]] = [
            _unique([(spectrum.scan, spectrum) for spectrum in self.spectra]),
            {at + 1: spectrum for at, spectrum in by_position.items()},
            by_position,
        ]
        ways = [[by_name.get(match.id) for match in matches]]
        ways += [
            [None if match.scan is None else numbering.get(match.scan) for match in matches] for numbering in numberings
        ]

        def merit(way: list[Precursor | None]) -> tuple[int, int]:
            gaps = [abs(spectrum.gap(match)) for spectrum, match in zip(way, matches, strict=True) if spectrum]
            near = [gap for gap in gaps if gap < MAX_MASS_GAP]
            return len(near) + sum(abs(gap - round(gap) * ISOTOPE) < _SAME_MASS for gap in near), len(gaps)

        best = max(ways, key=merit)
        found = [
            spectrum if spectrum and abs(spectrum.gap(match)) < MAX_MASS_GAP else None
            for spectrum, match in zip(best, matches, strict=True)
        ]
        count = sum(map(bool, found))
        if 2 * count < len(matches):
            cause = f"has the spectrum and precursor of only {count:,} of {len(matches):,} matches"
            raise InputError.at(self.path, f"{cause}. Give the spectrum file that was searched")
        return found


def _unique(pairs: list[tuple[object, Precursor]]) -> Mapping[Any, Precursor | None]:
    """The spectra by key, with None for a key that several have."""
    found: dict[object, Precursor | None] = {}
    for key, spectrum in pairs:
        found[key] = spectrum if key is not None and found.get(key, spectrum) is spectrum else None
    return found
