"""Decoy and entrapment sequences.

Shuffling moves residues only within a peptide, and a peptide is shuffled the same way wherever it
occurs. Masses, lengths and the peptides that proteins share are so all conserved, as Mimic does it.
"""

from __future__ import annotations

import random
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from percogrid.engine.errors import UsageError
from percogrid.engine.formats.tables.fasta import Protein, cleavage_sites
from percogrid.engine.settings import EnzymeName, check_settings

DecoyKind = Literal["reverse", "shuffle", "none"]
_TRIES = 10


@dataclass(frozen=True, kw_only=True)
class Database:
    """Which decoy and entrapment sequences `make_database` adds."""

    decoys: DecoyKind = "reverse"
    decoy_prefix: str = "decoy_"
    entrapment: int = 0  # sequences for each real one
    entrapment_prefix: str = "entrapment_"
    enzyme: EnzymeName = "trypsin"
    seed: int = 1

    def __post_init__(self) -> None:
        check_settings(self, {"decoys": DecoyKind})
        if not (isinstance(self.entrapment, int) and 0 <= self.entrapment <= 100):
            raise UsageError(f"entrapment must be a whole number from 0 up to 100, not {self.entrapment!r}")
        if re.search(r"\s", self.decoy_prefix + self.entrapment_prefix) or self.decoy_prefix == self.entrapment_prefix:
            raise UsageError("the two prefixes must differ, and hold no space")


class _Shuffler:
    def __init__(self, sites: re.Pattern[str], taken: set[str], seed: str) -> None:
        self._sites, self._taken, self._random = sites, taken, random.Random(seed).random
        self._done: dict[str, str] = {}

    def __call__(self, sequence: str) -> str:
        return "".join([self._done.get(peptide) or self._shuffled(peptide) for peptide in self._sites.split(sequence)])

    def _shuffled(self, peptide: str) -> str:
        """Both ends stay, so cuts stay. A try that adds a cut or hits a real peptide is redone."""
        result = peptide
        for _ in range(_TRIES if len(peptide) > 3 else 0):
            attempt = peptide[0] + "".join(sorted(peptide[1:-1], key=lambda _: self._random())) + peptide[-1]
            if attempt.replace("I", "L") not in self._taken:
                result = attempt
                if self._sites.split(attempt).count("") + 1 == len(self._sites.split(attempt)):
                    break
        self._done[peptide] = result
        return result


def extended(targets: Sequence[Protein], database: Database) -> Iterator[Protein]:
    """The targets, then their entrapment copies, then a decoy of each of those."""
    sites = cleavage_sites(database.enzyme)
    taken = {peptide.replace("I", "L") for protein in targets for peptide in sites.split(protein.sequence)}
    searched = list(targets)
    for copy in range(1, database.entrapment + 1):
        shuffle = _Shuffler(sites, taken, f"{database.seed} {copy}")
        names = (f"{database.entrapment_prefix}{copy}_{protein.accession}" for protein in targets)
        searched += [
            Protein(name, name, shuffle(protein.sequence)) for name, protein in zip(names, targets, strict=True)
        ]
    yield from searched
    if database.decoys == "shuffle":
        taken |= {peptide.replace("I", "L") for p in searched[len(targets) :] for peptide in sites.split(p.sequence)}
    shuffle = _Shuffler(sites, taken, f"{database.seed} decoy")
    for protein in searched if database.decoys != "none" else ():
        name = database.decoy_prefix + protein.accession
        yield Protein(name, name, protein.sequence[::-1] if database.decoys == "reverse" else shuffle(protein.sequence))
