"""Make the model-labelled half of the training data: peptides with labels and modifications, timed by DeepLC.

    python training/label.py ../shared/data labelled.npz

The sequences come from the retention tables and from a digest of the human FASTA. None comes from a search result.
"""

from __future__ import annotations

import argparse
import gzip
import random
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
from tables import TABLES, read_table

from percogrid.engine.arrays import text_bytes
from percogrid.engine.prediction.deeplc import predict_setups
from percogrid.engine.prediction.sites import Sites
from percogrid.engine.prediction.tokens import MODIFICATIONS, tokenise

MASSES = {modification.name: modification.masses[0] for modification in MODIFICATIONS}

# How often a peptide gets each.
_LABELS = {None: 60, "TMT": 26, "TMTpro": 8, "iTRAQ": 3, "Dimethyl": 3}
_ON_CYSTEINE = {"Carbamidomethyl": 70, None: 18, "Methylthio": 4, "Propionamide": 4, "Nethylmaleimide": 4}
_PHOSPHATES = {0: 74, 1: 17, 2: 6, 3: 3}
_OXIDISED = 0.3
_DEAMIDATED = 0.15
_ACETYLATED = 0.04
_CYCLISED = 0.2
_WITH_RARE = 0.1
_RARE = [(site, mod.masses[0]) for mod in MODIFICATIONS for site in mod.sites if mod.masses[0] > 0]

_FROM_TABLES = 0.45
_UNSPECIFIC = 0.08  # the rest are tryptic
_AT_ONCE = 10_000


def _choice(rng: random.Random, weights: dict):
    return rng.choices(list(weights), list(weights.values()))[0]


def _cut_from(proteins: list[str], rng: random.Random, is_tryptic: bool) -> str:
    while True:
        protein = rng.choice(proteins)
        if is_tryptic:
            pieces = re.split(r"(?<=[KR])(?!P)", protein)
            first = rng.randrange(len(pieces))
            peptide = "".join(pieces[first : first + rng.choice((1, 1, 1, 2, 2, 3))])
        else:
            first = rng.randrange(len(protein))
            peptide = protein[first : first + rng.randint(7, 20)]
        if re.fullmatch("[ACDEFGHIKLMNPQRSTVWY]{6,50}", peptide) and (len(peptide) < 28 or rng.random() < 0.4):
            return peptide


def _modified(sequence: str, rng: random.Random) -> str:
    """The peptide in ProForma, with modifications drawn at random."""
    letters = "n" + sequence
    shifts = {}

    def add(sites: str, name: str | None, chance: float = 1) -> None:
        for at, letter in enumerate(letters):
            if name and letter in sites and at not in shifts and rng.random() < chance:
                shifts[at] = MASSES[name]

    if rng.random() < _WITH_RARE:
        site, mass = rng.choice([rare for rare in _RARE if rare[0] in letters])
        shifts[rng.choice([at for at, letter in enumerate(letters) if letter == site])] = mass
    if sequence[0] in "QE" and not shifts and rng.random() < _CYCLISED:
        shifts |= {0: 0, 1: MASSES["Gln->pyro-Glu" if sequence[0] == "Q" else "Glu->pyro-Glu"]}
    add("n", "Acetyl", _ACETYLATED)
    add("nK", _choice(rng, _LABELS))
    add("C", _choice(rng, _ON_CYSTEINE))
    add("M", "Oxidation", _OXIDISED)
    add("N", "Deamidated", _DEAMIDATED)
    free = [at for at, letter in enumerate(letters) if letter in "STY" and at not in shifts]
    shifts |= dict.fromkeys(rng.sample(free, min(_choice(rng, _PHOSPHATES), len(free))), MASSES["Phospho"])
    tags = [f"[{shifts[at]:+.4f}]" if shifts.get(at) else "" for at in range(len(letters))]
    return (tags[0] and f"{tags[0]}-") + "".join(map(str.__add__, sequence, tags[1:]))


def peptides_to_label(data: Path, count: int, seed: int) -> list[str]:
    rng = random.Random(seed)
    seen = sorted({re.sub(r"\[.*?\]-?", "", peptide) for name in TABLES for peptide in read_table(data, name)})
    entries = gzip.decompress((data / "fasta" / "human_target_decoy.fasta.gz").read_bytes()).decode().split("\n>")
    proteins = ["".join(entry.splitlines()[1:]) for entry in entries]
    sequences = rng.sample(seen, int(count * _FROM_TABLES))
    sequences += [_cut_from(proteins, rng, rng.random() > _UNSPECIFIC) for _ in range(count - len(sequences))]
    peptides = list(dict.fromkeys(_modified(sequence, rng) for sequence in sequences))
    rng.shuffle(peptides)
    return peptides


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder with retention/ and fasta/")
    parser.add_argument("output", type=Path)
    parser.add_argument("--peptides", type=int, default=360_000)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()

    peptides = tokenise(Sites.of(pa.array(peptides_to_label(given.data, given.peptides, given.seed))))
    times = []
    for start in range(0, len(peptides), _AT_ONCE):
        times.append(predict_setups(peptides[start : start + _AT_ONCE]))
        print(f"{start + len(times[-1]):,} of {len(peptides):,}", flush=True)
    tokens, starts, stops = text_bytes(peptides)
    np.savez(given.output, tokens=tokens[: stops[-1]], sizes=stops - starts, times=np.concatenate(times))


if __name__ == "__main__":
    main()
