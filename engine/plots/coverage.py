"""A protein's peptides, laid out on its sequence."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np

_BLOCK = 10  # residues
_MOST_LANES = 12


@dataclass(frozen=True)
class Bar:
    peptide: str
    start: int  # from 0
    lane: int  # bars in one lane do not touch


@dataclass(frozen=True)
class Coverage:
    length: int
    share: float
    bars: list[Bar]  # those that find a lane
    blocks: list[list[tuple[bool, str]]]  # of ten residues, as stretches that are covered or not


def _starts_in(sequence: str, peptide: str) -> Iterator[int]:
    """Every place of a peptide. I and L count as one residue, so `sequence` must come with L for both."""
    wanted = peptide.replace("I", "L")
    start = sequence.find(wanted) if wanted else -1
    while start >= 0:
        yield start
        start = sequence.find(wanted, start + 1)


def _stretches(residues: str, is_covered: list[bool]) -> list[tuple[bool, str]]:
    pairs = zip(is_covered, residues, strict=True)
    return [(flag, "".join(residue for _, residue in stretch)) for flag, stretch in groupby(pairs, key=itemgetter(0))]


def cover(sequence: str, peptides: Iterable[str]) -> Coverage:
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
    blocks = [
        _stretches(sequence[start : start + _BLOCK], is_covered[start : start + _BLOCK].tolist())
        for start in range(0, len(sequence), _BLOCK)
    ]
    return Coverage(length=len(sequence), share=is_covered.sum() / max(len(sequence), 1), bars=bars, blocks=blocks)
