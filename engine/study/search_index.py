"""An index of one part of a table, from which a search learns its rows without unpacking any text.

It holds each row's residues as plain bytes and its proteins as numbers. Of the other searched columns it holds only
which characters stand side by side in them, and that rules them out for nearly every sequence and accession.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, contiguous, list_lengths, text_bytes, to_numpy
from percogrid.engine.study.by_run import ACCEPTED_Q

INDEXED_COLUMNS = ["sequence", "peptide", "proforma", "proteins", "run", "psm_id", "score", "q_value"]

Bytes = NDArray[np.uint8]

# Letters that are no residues: the name of a modification, a mark in lower case, or a long flank.
_OTHER_LETTERS = r"[a-z]|[\[({<][^\])}>]*[A-Z]|^[A-Z]{2,}\.|\.[A-Z]{2,}$"
_SIX_BITS = np.frombuffer(bytes(range(256)).upper(), np.uint8).astype(np.uint32) & 63  # tells ASCII's capitals apart
_SPELLING_GRAM, _ID_GRAM = 2, 3  # an id has few letters, but every pair of digits
_ROWS_PER_SCORE = 16


@dataclass(frozen=True)
class PartIndex:
    """The rows of the part must be in order from the best."""

    letters: Bytes  # each row's sequence; where its spelling has other letters, that follows
    lengths: Ints
    accessions: Ints  # by their place in the dataset's list
    accession_counts: Ints
    spelling_grams: Bytes
    id_grams: Bytes
    run_names: Bytes
    scores: Floats  # of every so many rows
    accepted: int  # rows, with the decoys among them

    @classmethod
    def of(cls, rows: pa.Table, accessions: pa.Array) -> PartIndex:
        """`accessions` must hold all that the rows name."""
        text, spelled, proforma = (contiguous(rows[name]) for name in ("sequence", "peptide", "proforma"))
        has_more = pc.or_(pc.match_substring_regex(spelled, _OTHER_LETTERS), text.is_null())
        if has_more.true_count:
            whole = pc.binary_join_element_wise(text, spelled, proforma, " ", null_handling="replace")
            text = pc.if_else(has_more, pc.ascii_upper(whole), text)
        data, starts, ends = text_bytes(text)
        proteins = contiguous(rows["proteins"])
        return cls(
            letters=data,
            lengths=_narrowed(ends - starts),
            accessions=_narrowed(pc.index_in(proteins.flatten(), accessions).to_numpy()),
            accession_counts=_narrowed(list_lengths(proteins)),
            spelling_grams=_gram_set(spelled, _SPELLING_GRAM) | _gram_set(proforma, _SPELLING_GRAM),
            id_grams=_gram_set(rows["psm_id"], _ID_GRAM),
            run_names=np.frombuffer("\0".join(pc.unique(rows["run"]).to_pylist()).encode(), np.uint8),
            scores=to_numpy(rows["score"])[::_ROWS_PER_SCORE],
            accepted=int((to_numpy(rows["q_value"]) <= ACCEPTED_Q).sum()),
        )

    @property
    def runs(self) -> list[str]:
        return self.run_names.tobytes().decode().split("\0")

    def best_score(self, row: int) -> float:
        """No row from this one on scores higher."""
        return float(self.scores[row // _ROWS_PER_SCORE])

    def with_letters(self, letters: str) -> Flags:
        """The rows whose sequence or spelling holds two or more letters, in any case."""
        wanted, data, flags = letters.upper().encode(), self.letters, np.zeros(len(self.lengths), np.bool_)
        at = np.flatnonzero((data[:-1] == wanted[0]) & (data[1:] == wanted[1]))
        for step, letter in enumerate(wanted[2:], 2):
            if not len(at := at[data[at + step] == letter]):  # zeros end the text, so this stays inside it
                return flags
        ends = np.cumsum(self.lengths, dtype=np.int64)
        rows = np.searchsorted(ends, at, side="right")
        flags[rows[at + len(wanted) <= ends[rows]]] = True
        return flags

    def with_accessions(self, is_wanted: Flags) -> Flags:
        """`is_wanted` has a flag for each accession of the dataset."""
        flags = np.zeros(len(self.lengths), np.bool_)
        if len(at := np.flatnonzero(is_wanted.take(self.accessions))):
            flags[np.searchsorted(np.cumsum(self.accession_counts, dtype=np.int64), at, side="right")] = True
        return flags

    def may_be_spelled(self, text: str) -> bool:
        """False only if no row's peptide has the ASCII text, in any case."""
        return _has_grams(self.spelling_grams, text, _SPELLING_GRAM)

    def may_be_in_ids(self, text: str) -> bool:
        return _has_grams(self.id_grams, text, _ID_GRAM)

    def sequences(self, rows: Ints) -> list[str]:
        starts = bounds_of(self.lengths)[rows]
        spans = zip(starts.tolist(), (starts + self.lengths[rows]).tolist(), strict=True)
        return [self.letters[start:end].tobytes().partition(b" ")[0].decode() for start, end in spans]


def longest_letters(text: str) -> str:
    """The longest stretch of letters, which a row's `letters` must hold if its spelling holds the text."""
    return max(re.findall("[A-Za-z]+", text), key=len, default="")


def _grams(data: Bytes, width: int) -> Ints:
    codes = _SIX_BITS.take(data)
    grams = codes[width - 1 :].copy()
    for back in range(1, width):
        grams |= codes[width - 1 - back :][: len(grams)] << 6 * back
    return grams


def _gram_set(texts: pa.Array | pa.ChunkedArray, width: int) -> Bytes:
    """A bit for each run of so many characters. Those across two rows do no harm."""
    occurs = np.zeros(64**width, np.bool_)
    occurs[_grams(text_bytes(texts)[0], width)] = True
    return np.packbits(occurs, bitorder="little")


def _has_grams(known: Bytes, text: str, width: int) -> bool:
    wanted = _grams(np.frombuffer(text.encode(), np.uint8), width)
    return bool((known[wanted >> 3] >> (wanted & 7) & 1).all())


def _narrowed(values: Ints) -> Ints:
    return values.astype(np.min_scalar_type(values.max(initial=0)))
