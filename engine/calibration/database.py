"""Decoy and entrapment sequences.

Shuffling moves residues only within a peptide, and a peptide is shuffled the same way wherever it
occurs. Masses, lengths and the peptides that proteins share are so all conserved, as Mimic does it.

Entrapment tests the decoys only if both are made alike. A reversed protein has other peptides, of other masses and
ends, so a database with entrapment has shuffled decoys unless told otherwise.
"""

from __future__ import annotations

import random
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal

from percogrid.engine.errors import UsageError
from percogrid.engine.formats.tables.fasta import Protein, cleavage_sites
from percogrid.engine.parameters import check_settings
from percogrid.engine.settings import EnzymeName

DecoyKind = Literal["reverse", "shuffle", "none"]
_TRIES = 10
_SHORT = 9  # residues; longer peptides have so many orders that two shuffles do not meet


@dataclass(frozen=True, kw_only=True)
class Database:
    """Which decoy and entrapment sequences `make_database` adds."""

    decoys: DecoyKind | None = None  # "shuffle" with entrapment, and else "reverse"
    decoy_prefix: str = "decoy_"
    entrapment: int = 0  # sequences for each real one
    entrapment_prefix: str = "entrapment_"
    enzyme: EnzymeName = "trypsin"
    seed: int = 1

    def __post_init__(self) -> None:
        check_settings(self)
        if not (isinstance(self.entrapment, int) and 0 <= self.entrapment <= 100):
            raise UsageError(f"entrapment must be a whole number from 0 up to 100, not {self.entrapment!r}")
        if re.search(r"\s", self.decoy_prefix + self.entrapment_prefix) or self.decoy_prefix == self.entrapment_prefix:
            raise UsageError("the two prefixes must differ, and hold no space")
        object.__setattr__(self, "decoys", self.decoys or ("shuffle" if self.entrapment else "reverse"))


class _Shuffler:
    """Makes one copy of a database after another, in which each peptide has an order that none had before.

    A short peptide runs out of orders. It then keeps that of this shuffler's last copy.
    """

    def __init__(self, sites: re.Pattern[str], taken: set[str], seed: str) -> None:
        self._sites = sites
        self._taken = taken
        self._random = random.Random(seed).random
        self._orders: dict[str, str] = {}

    def copy(self, proteins: Sequence[Protein], prefix: str) -> list[Protein]:
        pieces = [self._sites.split(protein.sequence) for protein in proteins]
        for peptide in dict.fromkeys(chain.from_iterable(pieces)):
            self._orders[peptide] = self._new_order(peptide) or self._orders.get(peptide, peptide)
        sequences = ("".join(map(self._orders.__getitem__, peptides)) for peptides in pieces)
        return [_renamed(protein, prefix, sequence) for protein, sequence in zip(proteins, sequences, strict=True)]

    def _new_order(self, peptide: str) -> str | None:
        """An unused order of the inner residues, if one is found. An order that adds a cut is the last resort."""
        found = None
        for _ in range(_TRIES if len(peptide) > 3 else 0):
            attempt = peptide[0] + "".join(sorted(peptide[1:-1], key=lambda _: self._random())) + peptide[-1]
            if attempt.replace("I", "L") not in self._taken:
                found = attempt
                if len([piece for piece in self._sites.split(attempt) if piece]) == 1:
                    break
        if found and len(found) <= _SHORT:
            self._taken.add(found.replace("I", "L"))
        return found


def _renamed(protein: Protein, prefix: str, sequence: str) -> Protein:
    """A copy with the prefix before its accession, and before its gene, so that entrapment can test a list of genes."""
    accession = prefix + protein.accession
    gene = "_".join((protein.gene or "").split())
    return Protein(accession, f"{accession} GN={prefix}{gene}" if gene else accession, sequence)


def extended(targets: Sequence[Protein], database: Database) -> Iterator[Protein]:
    """The targets, then their entrapment copies, then a decoy of each of those."""
    sites = cleavage_sites(database.enzyme)
    taken = {peptide.replace("I", "L") for protein in targets for peptide in sites.split(protein.sequence)}
    entrapping, decoying = (_Shuffler(sites, taken, f"{database.seed} {use}") for use in ("entrapment", "decoy"))
    decoys = []
    # In turns, so that the few orders of a short peptide are dealt evenly to targets and decoys.
    for copy in range(database.entrapment + 1):
        prefix = f"{database.entrapment_prefix}{copy}_" if copy else ""
        searched = entrapping.copy(targets, prefix) if copy else targets
        yield from searched
        if database.decoys == "shuffle":
            decoys += decoying.copy(targets, database.decoy_prefix + prefix)
        elif database.decoys == "reverse":
            decoys += [_renamed(protein, database.decoy_prefix, protein.sequence[::-1]) for protein in searched]
    yield from decoys
