"""The proteins of a database that no search can tell from another: duplicates and fragments (The et al. 2016).

Every peptide that such a protein can give is also one of the other's. The digest is the narrowest that
explains the peptides that were found.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

# By Percolator's names. With its other enzymes, a protein counts as contained only if its whole sequence is.
_SITES = {
    "trypsin": "(?<=[KR])(?!P)",
    "trypsinp": "(?<=[KR])",
    "chymotrypsin": "(?<=[FWYL])(?!P)",
    "elastase": "(?<=[ALIV])(?!P)",
    "lys-n": "(?=K)",
    "lys-c": "(?<=K)(?!P)",
    "arg-c": "(?<=R)(?!P)",
    "asp-n": "(?=D)",
    "glu-c": "(?<=[DE])(?!P)",
}
ENZYMES = (*_SITES, "no_enzyme", "pepsin", "proteinasek", "thermolysin")
_LONGEST = 50
_MOST_MISSED = 2

Flanked = tuple[str, str, str]  # the residue before a peptide, its sequence, and the residue after


@dataclass(frozen=True)
class Digest:
    """The rules by which proteins are cut into peptides."""

    sites: re.Pattern[str]
    shortest: int
    longest: int
    missed: int
    is_specific: bool  # every peptide ends at two sites

    @classmethod
    def explaining(cls, peptides: Sequence[Flanked], enzyme: str) -> Digest:
        """The narrowest digest that gives all these peptides."""
        rules = [re.compile(_SITES[name]) for name in ("trypsin", "trypsinp")]
        if enzyme in _SITES and enzyme != "trypsin":
            rules = [re.compile(_SITES[enzyme])]
        fitting = [rule for rule in rules if all(_ends_at_sites(rule, *peptide) for peptide in peptides)]
        sites = (fitting or rules)[0]
        lengths = [len(sequence) for _, sequence, _ in peptides]
        missed = max(len(_pieces(sites, sequence)) - 1 for _, sequence, _ in peptides)
        is_specific = bool(fitting) and enzyme in _SITES
        return cls(sites, min(lengths), min(max(lengths), _LONGEST), min(missed, _MOST_MISSED), is_specific)

    def peptides(self, protein: str) -> frozenset[str]:
        pieces = _pieces(self.sites, protein)
        spans = range(1, self.missed + 2)
        found = ["".join(pieces[at : at + span]) for at in range(len(pieces)) for span in spans]
        if protein.startswith("M"):  # which is often cut off
            found += ["".join(pieces[:span])[1:] for span in spans]
        return frozenset(peptide for peptide in found if self.shortest <= len(peptide) <= self.longest)


def _pieces(sites: re.Pattern[str], sequence: str) -> list[str]:
    return [piece for piece in sites.split(sequence) if piece]


def _ends_at_sites(sites: re.Pattern[str], before: str, sequence: str, after: str) -> bool:
    starts = before == "M" or not before.isalpha() or sites.match(before + sequence[:1], 1)
    return bool(starts and (not after.isalpha() or sites.match(sequence[-1:] + after, 1)))


@dataclass(frozen=True)
class Container:
    """The protein that stands for another."""

    name: str
    is_duplicate: bool  # both give the same peptides; otherwise the other is its fragment


def find_containers(database: Mapping[str, str], wanted: Collection[str], digest: Digest) -> dict[str, Container]:
    """The largest protein that contains each wanted one, where there is any; of equals, the last."""
    # A container has a protein's longest peptide, so one cheap pass over the database finds the few to compare.
    probes: dict[str, list[str]] = defaultdict(list)
    for name in (name for name in wanted if database.get(name)):
        pieces = _pieces(digest.sites, database[name])
        probes[max(pieces, key=lambda piece: len(piece) * (len(piece) <= digest.longest))].append(name)
    candidates: dict[str, list[str]] = defaultdict(list)
    for other, sequence in database.items():
        for probe in probes.keys() & digest.sites.split(sequence):
            for name in probes[probe]:
                candidates[name].append(other)

    @lru_cache(4096)
    def peptides(name: str) -> frozenset[str]:
        return digest.peptides(database[name])

    def size(name: str) -> int:
        return len(peptides(name)) if digest.is_specific else len(database[name])

    def contains(other: str, name: str) -> bool:
        return peptides(name) <= peptides(other) and (digest.is_specific or database[name] in database[other])

    found = {}
    for name, others in candidates.items():
        if len(others) > 1 and peptides(name):
            largest = max((other for other in reversed(others) if contains(other, name)), key=size)
            if largest != name:
                found[name] = Container(largest, size(largest) == size(name))
    return found
