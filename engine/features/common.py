"""The features that follow from a match alone, whatever the engine."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import ISOTOPE
from percogrid.engine.formats.searches.records import Match

_CHARGE_FLAGS = 5  # the last stands for that charge and all higher


def common_features(matches: Sequence[Match], enzyme: Enzyme, charge_flags: bool = True) -> dict[str, Floats]:
    """Mass errors, length, modifications, missed cleavages and charge."""
    rows = [
        (m.measured_mass, m.calculated_mass, m.charge, len(m.sequence), len(m.mods), enzyme.missed(m.sequence))
        for m in matches
    ]
    measured, calculated, charges, lengths, mods, missed = np.array(rows, np.float64).reshape(-1, 6).T
    with np.errstate(all="ignore"):  # a missing mass gives missing errors
        errors = measured - calculated
        isotopes = np.rint(errors / ISOTOPE)
        corrected = errors - isotopes * ISOTOPE
        ppm = errors / calculated * 1e6
        corrected_ppm = corrected / calculated * 1e6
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
    """Whether the enzyme explains each end of the peptide."""
    return {
        "enzN": np.array([enzyme.cuts(m.before, m.sequence[0]) for m in matches], np.float64),
        "enzC": np.array([enzyme.cuts(m.sequence[-1], m.after) for m in matches], np.float64),
    }


def score_gaps(sequences: Sequence[str], scores: Sequence[float]) -> list[float]:
    """Each match's lead over the next other peptide, or 0. The matches are one spectrum's, in rank order."""
    plain = [sequence.replace("I", "L") for sequence in sequences]
    rivals = [next((j for j in range(at + 1, len(plain)) if plain[j] != plain[at]), at) for at in range(len(plain))]
    return [score - scores[rival] for score, rival in zip(scores, rivals, strict=True)]
