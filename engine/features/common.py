"""A match as every engine has it, and the features that follow from that alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.naming.peptides import ISOTOPE, Mods

_CHARGE_FLAGS = 5  # the last stands for that charge and all higher


@dataclass(slots=True, kw_only=True)
class Match:
    psm_id: str
    scan: int
    charge: int
    measured_mass: float  # neutral, as is the next
    calculated_mass: float
    sequence: str
    proteins: list[str]
    scores: dict[str, float]
    mods: Mods = field(default_factory=dict)  # variable ones
    fixed_mods: Mods = field(default_factory=dict)
    before: str = "-"
    after: str = "-"
    rank: int = 1
    is_decoy: bool = False
    spectrum_file: str = ""
    retention_time: float = math.nan
    precursor_mz: float = math.nan


@dataclass(frozen=True)
class Enzyme:
    """Exceptions such as trypsin's before proline are left out: shuffled decoys would break them more often."""

    residues: str = "KR"
    cuts_after: bool = True

    @classmethod
    def named(cls, name: str) -> Enzyme:
        plain = "".join(filter(str.isalpha, name.lower()))
        return next((enzyme for start, enzyme in _ENZYMES.items() if plain.startswith(start)), cls())

    def cuts(self, left: str, right: str) -> bool:
        return "-" in (left, right) or (left if self.cuts_after else right) in self.residues

    def missed(self, sequence: str) -> int:
        return sum(map((sequence[:-1] if self.cuts_after else sequence[1:]).count, self.residues))


_ENZYMES = {
    "lysc": Enzyme("K"),
    "lysn": Enzyme("K", cuts_after=False),
    "argc": Enzyme("R"),
    "aspn": Enzyme("D", cuts_after=False),
    "gluc": Enzyme("DE"),
    "glutamyl": Enzyme("DE"),
    "chymo": Enzyme("FWYL"),
    "cnbr": Enzyme("M"),
}


def common_features(matches: Sequence[Match], enzyme: Enzyme, charge_flags: bool = True) -> dict[str, Floats]:
    rows = [
        (m.measured_mass, m.calculated_mass, m.charge, len(m.sequence), len(m.mods), enzyme.missed(m.sequence))
        for m in matches
    ]
    measured, calculated, charges, lengths, mods, missed = np.array(rows, np.float64).reshape(-1, 6).T
    with np.errstate(all="ignore"):  # a missing mass gives missing errors
        errors = measured - calculated
        isotopes = np.rint(errors / ISOTOPE)
        corrected = errors - isotopes * ISOTOPE
        ppm, corrected_ppm = errors / calculated * 1e6, corrected / calculated * 1e6
    flags = {f"Charge{z}": np.clip(charges, 1, _CHARGE_FLAGS) == z for z in range(1, _CHARGE_FLAGS + 1)}
    return {
        "Mass": calculated,
        "MassError": errors,
        "MassErrorPpm": ppm,
        "AbsMassError": np.abs(errors),
        "AbsIsotopeShift": np.abs(isotopes),
        "CorrectedError": corrected,
        "CorrectedErrorPpm": corrected_ppm,
        "AbsCorrectedErrorPpm": np.abs(corrected_ppm),
        "PepLen": lengths,
        "Modifications": mods,
        "MissedCleavages": missed,
        **({name: values * 1.0 for name, values in flags.items()} if charge_flags else {"Charge": charges}),
    }


def terminus_features(matches: Sequence[Match], enzyme: Enzyme) -> dict[str, Floats]:
    return {
        "enzN": np.array([enzyme.cuts(m.before, m.sequence[0]) for m in matches], np.float64),
        "enzC": np.array([enzyme.cuts(m.sequence[-1], m.after) for m in matches], np.float64),
    }


def score_gaps(sequences: Sequence[str], scores: Sequence[float]) -> list[float]:
    """For one spectrum's matches in rank order: each one's lead over the next other peptide, or 0."""
    plain = [sequence.replace("I", "L") for sequence in sequences]
    rivals = [next((j for j in range(at + 1, len(plain)) if plain[j] != plain[at]), at) for at in range(len(plain))]
    return [score - scores[rival] for score, rival in zip(scores, rivals, strict=True)]
