"""Which fragment ions a search looks for, and a peptide whose ions are looked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from percogrid.engine.chemistry.masses import RESIDUE_MASSES, Mods

_ELEMENTS = {"C": 12.0, "H": 1.007825, "N": 14.003074, "O": 15.994915, "e": 0.000549}


@dataclass(frozen=True, kw_only=True)
class IonRules:
    """The ions to look for, how near a peak must lie, and the masses to compute them with."""

    tolerance: float
    in_ppm: bool = False
    series: tuple[str, ...] = ("b", "y")
    losses: tuple[tuple[str, str], ...] = (("b", "NH3"), ("b", "H2O"), ("y", "NH3"), ("y", "H2O"))
    min_precursor_charge: Mapping[int, int] = field(default_factory=lambda: {1: 0, 2: 2})  # by fragment charge
    immonium: bool = False
    internal: tuple[str, ...] = ()  # "a" and "b" for the two kinds
    elements: Mapping[str, float] = field(default_factory=lambda: _ELEMENTS)
    residues: Mapping[str, float] = field(default_factory=lambda: RESIDUE_MASSES)

    def mass(self, atoms: Mapping[str, int]) -> float:
        return sum(self.elements[element] * count for element, count in atoms.items())


@dataclass(frozen=True)
class Candidate:
    """A peptide to be matched. A neutral loss counts here as a modification of its site."""

    sequence: str
    mods: Mods
    charge: int
    spectrum: int
