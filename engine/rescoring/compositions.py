"""The composition of a sample's peptides, in a few bytes each. The test of the decoy database reads these."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine import kernels
from percogrid.engine.arrays import Flags, Hashes, Ints, owners_of, text_bytes
from percogrid.engine.hashing import hash_text
from percogrid.engine.rescoring.sample import side_by_side

ENDS = "ends"
MISSED_CLEAVAGES = "missed cleavages"
LENGTH = "length"
COMPOSITION = "composition"

_RESIDUES = "ACDEFGHKLMNPQRSTVWY"  # no search tells I from L
_NUMBERS = np.full(256, len(_RESIDUES), np.uint8)
_NUMBERS[list(_RESIDUES.encode())] = np.arange(len(_RESIDUES))
_NUMBERS[ord("I")] = _NUMBERS[ord("L")]
# Where enzymes cut. Other residues are not tested: every reversed database has too few peptides that begin with M.
_FIRST = ("KR", "K", "R", "DE")
_LAST = ("KR", "K", "R", "DE", "FWYL")
_LENGTHS = (7, 8, 10, 13, 17, 22, 30)


@dataclass(frozen=True)
class Trait:
    """Something that a peptide has or lacks."""

    kind: str
    words: str  # complete the phrase "the peptides that ..."
    flags: Flags


@dataclass(frozen=True)
class PeptideCompositions:
    """The residues of each match's peptide. Matches are the last axis; an unreadable peptide has length 0."""

    inner: NDArray[np.uint8]  # residues × rows: how often each stands between the ends
    ends: NDArray[np.uint8]  # the first and the last residue × rows
    lengths: NDArray[np.uint8]
    sequences: Hashes
    runs: Hashes

    @classmethod
    def of(cls, sequences: pa.Array | pa.ChunkedArray, run: int) -> PeptideCompositions:
        sequences = sequences.fill_null("")
        data, starts, stops = text_bytes(sequences)
        lengths = stops - starts
        ends = _NUMBERS.take(data.take(np.stack([starts, np.maximum(stops - 1, starts)])))
        inner = _count_inner(data, starts, stops)
        runs = np.full(len(lengths), run, np.uint64)
        return cls(inner=inner, ends=ends, lengths=_small(lengths), sequences=hash_text(sequences), runs=runs)

    @classmethod
    def join(cls, parts: Sequence[PeptideCompositions]) -> PeptideCompositions:
        return cls(*(side_by_side([getattr(part, item.name) for part in parts]) for item in fields(cls)))

    def take(self, rows: Ints) -> PeptideCompositions:
        return PeptideCompositions(*(getattr(self, item.name).take(rows, axis=-1) for item in fields(self)))

    def traits(self) -> Iterator[Trait]:
        """The traits in which fair decoys must agree with targets."""
        for verb, residues, sets in (("end in", self.ends[1], _LAST), ("begin with", self.ends[0], _FIRST)):
            for letters in sets:
                is_among = np.any([residues == number for number in _numbers(letters)], axis=0)
                yield Trait(ENDS, f"{verb} {' or '.join(letters)}", is_among)
        sites = self.inner[_numbers("KR")].sum(axis=0, dtype=np.uint16)
        yield Trait(MISSED_CLEAVAGES, "have K or R inside", sites >= 1)
        yield Trait(MISSED_CLEAVAGES, "have K or R inside twice or more", sites >= 2)
        for least in _LENGTHS:
            yield Trait(LENGTH, f"have {least} residues or more", self.lengths >= least)
        for residue, counts in zip(_RESIDUES, self.inner, strict=True):
            yield Trait(COMPOSITION, f"hold {residue}", counts > 0)


def _count_inner(data: NDArray[np.uint8], starts: Ints, stops: Ints) -> NDArray[np.uint8]:
    """How often each residue stands between the ends of some consecutive sequences, as residues × sequences."""
    kinds = len(_RESIDUES) + 1  # the last is for any other letter
    if kernels.library:
        counts = np.zeros((kinds, len(starts)), np.uint8)
        kernels.library.count_inner_residues(data, starts, stops, len(starts), _NUMBERS, counts)
        return counts[:-1]
    lengths = stops - starts
    residues = _NUMBERS.take(data)
    residues[starts] = len(_RESIDUES)
    residues[np.maximum(stops - 1, starts)] = len(_RESIDUES)
    cells = owners_of(lengths) * kinds + residues[: lengths.sum()]
    return _small(np.bincount(cells, minlength=len(lengths) * kinds).reshape(-1, kinds).T[:-1])


def _numbers(letters: str) -> list[int]:
    return [_RESIDUES.index(letter) for letter in letters]


def _small(counts: Ints) -> NDArray[np.uint8]:
    return counts.clip(max=255).astype(np.uint8)
