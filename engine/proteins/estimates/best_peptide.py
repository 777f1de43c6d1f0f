"""Percolator's picked proteins (Savitski et al. 2015; The et al. 2016).

A protein is scored by the best peptide that it shares with no other, duplicates and fragments aside. Of a
target and its own decoy, only the better is kept.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from percogrid.engine.proteins.estimates.contained import Container


@dataclass(frozen=True)
class ScoredPeptide:
    name: str
    proteins: Sequence[str]
    is_decoy: bool
    score: float


@dataclass
class Group:
    leader: str
    number: int
    is_decoy: bool
    score: float
    members: set[str] = field(default_factory=set)  # those that are reported
    peptides: list[str] = field(default_factory=list)


def group_proteins(
    best_first: Iterable[ScoredPeptide], containers: Mapping[str, Container], duplicates: bool, fragments: bool
) -> list[Group]:
    """The groups, from the best. `duplicates` and `fragments` say which contained proteins are reported."""
    groups: dict[str, Group] = {}
    for peptide in best_first:
        leaders = {containers[name].name if name in containers else name for name in peptide.proteins}
        if len(leaders) != 1:
            continue
        leader = leaders.pop()
        if leader not in groups:
            groups[leader] = Group(leader, len(groups) + 1, peptide.is_decoy, peptide.score, {leader})
        groups[leader].peptides.append(peptide.name)
        groups[leader].members.update(
            name
            for name in peptide.proteins
            if name in containers and (duplicates if containers[name].is_duplicate else fragments)
        )
    return list(groups.values())


def pick_groups(best_first: Iterable[Group], target_of: Callable[[str], str]) -> list[Group]:
    """The groups that no better group of the other label has a twin in. `target_of` takes the mark off a decoy."""
    taken: dict[bool, set[str]] = {False: set(), True: set()}
    winners = []
    for group in best_first:
        names = set(map(target_of, group.members)) if group.is_decoy else group.members
        if taken[not group.is_decoy].isdisjoint(names):
            taken[group.is_decoy] |= names
            winners.append(group)
    return winners


def spectral_counts(
    peptides: Iterable[ScoredPeptide], psms: Mapping[tuple[str, bool], int], listed: Collection[str]
) -> tuple[Counter[str], Counter[str]]:
    """The PSMs of each listed protein: those of its unique peptides, and those of all its peptides."""
    unique = Counter[str]()
    everything = Counter[str]()
    for peptide in peptides:
        owners = {name for name in peptide.proteins if name in listed}
        for name in owners:
            count = psms.get((peptide.name, peptide.is_decoy), 0)
            unique[name] += count if len(owners) == 1 else 0
            everything[name] += count
    return unique, everything
