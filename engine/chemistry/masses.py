"""What residues and peptides weigh."""

from __future__ import annotations

# Mass differences by site: 0 is the N-terminus, 1 to n the residues, and n + 1 the C-terminus.
Mods = dict[int, float]
UNPLACED = -1  # the site of a mass that the peptide carries at no known place

PROTON = 1.00727646688
HYDROGEN = 1.00782503207
WATER = 18.0105646837
ISOTOPE = 1.00335483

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


def neutral_mass(sequence: str, mods: Mods) -> float:
    return sum(RESIDUE_MASSES.get(residue, 0) for residue in sequence) + sum(mods.values()) + WATER
