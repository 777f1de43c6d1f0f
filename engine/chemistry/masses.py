"""What residues, peptides and common fixed modifications weigh."""

from __future__ import annotations

from itertools import product

import numpy as np

# Mass differences by site: 0 is the N-terminus, 1 to n the residues, and n + 1 the C-terminus.
Mods = dict[int, float]

PROTON, HYDROGEN, WATER, ISOTOPE = 1.00727646688, 1.00782503207, 18.0105646837, 1.00335483

# Monoisotopic. pyteomics has the same table, but takes a second to import.
RESIDUE_MASSES = {
    "G": 57.021464,
    "A": 71.037114,
    "S": 87.032028,
    "P": 97.052764,
    "V": 99.068414,
    "T": 101.047678,
    "C": 103.009185,
    "L": 113.084064,
    "I": 113.084064,
    "J": 113.084064,
    "N": 114.042927,
    "D": 115.026943,
    "Q": 128.058578,
    "K": 128.094963,
    "E": 129.042593,
    "M": 131.040485,
    "H": 137.058912,
    "F": 147.068414,
    "U": 150.953636,
    "R": 156.101111,
    "Y": 163.063329,
    "W": 186.079313,
    "O": 237.147727,
}

_ON_CYSTEINE = (57.021464, 0, 58.005479, 45.987721, 71.037114, 125.047679)

_ON_AMINES = (0, 229.162932, 304.207146, 144.102063, 28.0313, 224.152478)


def neutral_mass(sequence: str, mods: Mods) -> float:
    return sum(RESIDUE_MASSES.get(residue, 0) for residue in sequence) + sum(mods.values()) + WATER


def with_fixed_mods(sequence: str, mods: Mods, calculated_mass: float) -> Mods:
    """Add the common fixed modifications that explain a calculated mass, be that neutral or protonated.

    Percolator input does not spell them out. If none fit, cysteines are taken to be carbamidomethylated.
    """
    cysteines = [site for site, residue in enumerate(sequence, 1) if residue == "C" and site not in mods]
    amines = [site for site, residue in enumerate("K" + sequence) if residue == "K" and site not in mods]
    missing = calculated_mass - neutral_mass(sequence, mods)
    on_cysteine, on_amines = _ON_CYSTEINE[0], 0.0
    for label, alkyl in product(_ON_AMINES, _ON_CYSTEINE) if np.isfinite(missing) else ():
        rest = missing - alkyl * len(cysteines) - label * len(amines)
        if min(abs(rest), abs(rest - PROTON)) < 0.1:
            on_cysteine, on_amines = alkyl, label
            break
    return mods | dict.fromkeys(cysteines, on_cysteine) | dict.fromkeys(amines, on_amines)
