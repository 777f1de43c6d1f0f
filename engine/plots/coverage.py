"""A protein's peptides, laid out on its sequence."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

_BLOCK = 10  # residues
_MOST_LANES = 12


@dataclass(frozen=True)
class Bar:
    peptide: str
    start: int  # from 0
    lane: int  # bars in one lane do not touch


class Stretch(NamedTuple):
    """Some residues that are drawn alike."""

    is_covered: bool
    letters: str
    site: int | None  # the position, from 1, if this is a single residue with a site


@dataclass(frozen=True)
class Coverage:
    length: int
    share: float
    bars: list[Bar]  # those that find a lane
    blocks: list[list[Stretch]]  # of ten residues


def _starts_in(sequence: str, peptide: str) -> Iterator[int]:
    """Every place of a peptide. I and L count as one residue, so `sequence` must come with L for both."""
    wanted = peptide.replace("I", "L")
    start = sequence.find(wanted) if wanted else -1
    while start >= 0:
        yield start
        start = sequence.find(wanted, start + 1)


def _block(sequence: str, start: int, is_covered: list[bool], sites: Container[int]) -> list[Stretch]:
    def look(at: int) -> tuple[bool, int | None]:
        return is_covered[at], at + 1 if at + 1 in sites else None

    places = range(start, min(start + _BLOCK, len(sequence)))
    return [
        Stretch(flag, "".join(sequence[at] for at in alike), site) for (flag, site), alike in groupby(places, key=look)
    ]


def cover(sequence: str, peptides: Iterable[str], sites: Container[int] = ()) -> Coverage:
    """Lay out the peptides. The residues at the positions `sites`, which count from 1, stand by themselves."""
    plain = sequence.replace("I", "L")
    is_covered = np.zeros(len(sequence), np.bool_)
    bars = []
    free_from = [0] * _MOST_LANES
    places = sorted((start, peptide) for peptide in set(peptides) for start in _starts_in(plain, peptide))
    for start, peptide in places:
        is_covered[start : start + len(peptide)] = True
        lane = next((lane for lane, free in enumerate(free_from) if free <= start), None)
        if lane is not None:
            bars.append(Bar(peptide, start, lane))
            free_from[lane] = start + len(peptide)
    flags = is_covered.tolist()
    blocks = [_block(sequence, start, flags, sites) for start in range(0, len(sequence), _BLOCK)]
    return Coverage(length=len(sequence), share=is_covered.sum() / max(len(sequence), 1), bars=bars, blocks=blocks)
