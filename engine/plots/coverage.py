"""A protein's peptides, laid out on its sequence."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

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
    """I and L count as one residue. `sequence` must come with L for both."""
    wanted = peptide.replace("I", "L")
    start = -1
    while wanted and (start := sequence.find(wanted, start + 1)) >= 0:
        yield start


def cover(sequence: str, peptides: Iterable[str]) -> Coverage:
    plain = sequence.replace("I", "L")
    is_covered = np.zeros(len(sequence), np.bool_)
    bars = []
    free_from = [0] * _MOST_LANES
    for start, peptide in sorted((start, own) for own in set(peptides) for start in _starts_in(plain, own)):
        is_covered[start : start + len(peptide)] = True
        lane = next((lane for lane, free in enumerate(free_from) if free <= start), None)
        if lane is not None:
            bars.append(Bar(peptide, start, lane))
            free_from[lane] = start + len(peptide)
    residues = list(zip(is_covered.tolist(), sequence, strict=True))
    blocks = [
        [
            (flag, "".join(own for _, own in stretch))
            for flag, stretch in groupby(residues[at : at + _BLOCK], lambda r: r[0])
        ]
        for at in range(0, len(sequence), _BLOCK)
    ]
    return Coverage(len(sequence), is_covered.sum() / max(len(sequence), 1), bars, blocks)
