"""Simulated searches of a database whose decoys are built in one way or another, with the truth of each match."""

import numpy as np

from support import write_rows

RESIDUES = np.array(list("ALGVESIDTPNQFYMHCW"))
NATURAL = np.array([8.3, 9.7, 7.1, 6.9, 6.7, 6.6, 5.9, 5.5, 5.4, 4.7, 4.1, 3.9, 3.9, 2.9, 2.4, 2.3, 1.4, 1.1])
MASSES = dict(
    zip(
        [*RESIDUES, *"KR"],
        [71, 113, 57, 99, 129, 87, 113, 115, 101, 97, 114, 128, 147, 163, 131, 137, 103, 186, 128, 156],
        strict=True,
    )
)
HEADER = [
    "SpecId",
    "Label",
    "ScanNr",
    "ExpMass",
    "lnExpect",
    "deltCn",
    "IonFrac",
    "absdM",
    "Mass",
    "PepLen",
    "enzC",
    "enzInt",
    "Peptide",
    "Proteins",
]
KINDS = {
    "fair": {},
    "reversed whole": {"is_reversed": True},
    "no missed cleavages": {"missed": 0},
    "more missed cleavages": {"missed": 2.2},
    "shorter": {"length": 3},
    "longer": {"length": 14},
    "even residues": {"shares": np.ones(len(RESIDUES))},
    "no lysine": {"sites": "R"},
}


def _peptide(rng, missed=0.7, length=7, shares=NATURAL, sites="KR", is_reversed=False):
    residues = [*rng.choice(RESIDUES, 5 + rng.poisson(length * rng.gamma(4, 1 / 4)), p=shares / shares.sum())]
    for _ in range(min(rng.poisson(missed), 3)):
        residues.insert(rng.integers(1, len(residues)), rng.choice(list(sites)))
    return ("".join(residues) + rng.choice(list(sites)))[:: -1 if is_reversed else 1]


def search(path, kind, spectra, seed, ranks=1, handicap=0.0):
    """Four spectra in ten have their peptide in the database. With a `handicap`, the engine scores decoys lower.

    A wrong target's protein begins with `wrong`.
    """
    rng = np.random.default_rng([seed, spectra])
    rows = [HEADER]
    present = [_peptide(rng, missed=0.25) for _ in range(spectra)]
    for scan, mass in enumerate(np.random.default_rng(seed).uniform(800, 3000, spectra), 1):
        found = [(rng.normal(), "wrong") for _ in range(ranks)] + [
            (rng.normal(-handicap), "decoy_") for _ in range(ranks)
        ]
        found += [(rng.normal(3.6, 1.3), "right")] * (rng.random() < 0.4)
        for score, truth in sorted(found, reverse=True)[:ranks]:
            is_right = truth == "right"
            peptide = rng.choice(present) if is_right else _peptide(rng, **KINDS[kind if truth == "decoy_" else "fair"])
            features = [
                *(-2 * score, rng.normal(0.2 * score + is_right), rng.normal(is_right + 8 / len(peptide))),
                *(
                    abs(rng.normal(0, 2)) if is_right else rng.uniform(0, 10),
                    sum(map(MASSES.get, peptide)),
                    len(peptide),
                ),
                *(peptide[-1] in "KR", sum(residue in "KR" for residue in peptide[:-1])),
            ]
            label = "-1" if truth == "decoy_" else "1"
            protein = f"{truth}{rng.integers(500)}"
            rows.append(
                [
                    f"s{len(rows)}",
                    label,
                    str(scan),
                    f"{mass:.3f}",
                    *(f"{value:.4f}" for value in features),
                    f"K.{peptide}.A",
                    protein,
                ]
            )
    return write_rows(path, rows)
