"""An index of one part of a table, from which a search learns its rows without unpacking any text.

It holds each row's residues as plain bytes and its proteins as numbers. Of the other searched columns it holds only
which pairs of characters occur in them, and that rules them out for nearly every sequence and accession.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Ints, bounds_of, contiguous, list_lengths, text_bytes

INDEXED_COLUMNS = ["sequence", "peptide", "proforma", "proteins", "run", "psm_id"]

# Letters that are no residues: the name of a modification, a mark in lower case, or a long flank.
_OTHER_LETTERS = r"[a-z]|[\[({<][^\])}>]*[A-Z]|^[A-Z]{2,}\.|\.[A-Z]{2,}$"
_UPPER = np.frombuffer(bytes(range(256)).upper(), np.uint8).astype(np.uint16)


@dataclass(frozen=True)
class PartIndex:
    letters: NDArray[np.uint8]  # each row's sequence; where its spelling has other letters, that follows
    lengths: Ints
    accessions: Ints  # by their place in the dataset's list
    accession_counts: Ints
    spelling_pairs: Ints
    run_pairs: Ints
    id_pairs: Ints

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
        numbers = pc.index_in(proteins.flatten(), accessions).to_numpy()
        return cls(
            data,
            *map(_narrowed, (ends - starts, numbers, list_lengths(proteins))),
            np.union1d(_pairs(spelled), _pairs(proforma)),
            _pairs(pc.unique(rows["run"])),
            _pairs(rows["psm_id"]),
        )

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

    def may_hold(self, column: str, text: str) -> bool:
        """False only if no row has the ASCII text in that column, in any case."""
        known = {"run": self.run_pairs, "psm_id": self.id_pairs}.get(column, self.spelling_pairs)
        data = np.frombuffer(text.upper().encode(), np.uint8).astype(np.uint16)
        wanted = data[:-1] | data[1:] << 8
        return bool((np.searchsorted(known, wanted, side="right") > np.searchsorted(known, wanted)).all())

    def sequences(self, rows: Ints) -> list[str]:
        starts = bounds_of(self.lengths)[rows]
        spans = zip(starts.tolist(), (starts + self.lengths[rows]).tolist(), strict=True)
        return [self.letters[start:end].tobytes().partition(b" ")[0].decode() for start, end in spans]


def longest_letters(text: str) -> str:
    """The longest stretch of letters, which a row's `letters` must hold if its spelling holds the text."""
    return max(re.findall("[A-Za-z]+", text), key=len, default="")


def _pairs(texts: pa.Array | pa.ChunkedArray) -> Ints:
    """Neighbouring bytes, in upper case. Those across two rows do no harm."""
    data, occurs = text_bytes(texts)[0], np.zeros(2**16, np.bool_)
    occurs[np.ndarray((len(data) - 1,), "<u2", data, strides=(1,))] = True
    found = np.flatnonzero(occurs)
    return np.unique(_UPPER[found & 255] | _UPPER[found >> 8] << 8)


def _narrowed(values: Ints) -> Ints:
    return values.astype(np.min_scalar_type(values.max(initial=0)))
