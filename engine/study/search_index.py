"""An index of one part of a table, from which a search learns its rows without unpacking any text.

It holds each row's peptide as a hash and its proteins as numbers. The residues are held once for a dataset, as plain
bytes in the index of its peptides. Of the other searched columns it holds only which characters stand side by side in
them, and that rules them out for nearly every sequence and accession.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Hashes,
    Ints,
    bounds_of,
    contiguous,
    list_lengths,
    text_bytes,
    to_numpy,
)
from percogrid.engine.hashing import hash_text
from percogrid.engine.study.by_run import ACCEPTED_Q

INDEXED_COLUMNS = ["proforma", "proteins", "run", "psm_id", "score", "q_value"]
SPELLING_COLUMNS = ["sequence", "peptide"]

Bytes = NDArray[np.uint8]
Keys = NDArray[np.uint32]  # of peptides; so short that two may have the same

# Letters that are no residues: the name of a modification, a mark in lower case, or a long flank.
_OTHER_LETTERS = r"[a-z]|[\[({<][^\])}>]*[A-Z]|^[A-Z]{2,}\.|\.[A-Z]{2,}$"
_SPELLING_GRAM, _ID_GRAM = 2, 3  # an id has few letters, but every pair of digits
_ROWS_PER_SCORE = 16


def keys_of(hashes: Hashes) -> Keys:
    """From hashes of ProForma."""
    return hashes.astype(np.uint32)


class KeySet:
    """Tests millions of keys by a table of their low bits, and only those that pass against the keys themselves."""

    def __init__(self, keys: Keys) -> None:
        self._keys, self._mask = np.sort(keys), np.uint32(2**20 - 1 if len(keys) < 2**16 else 2**24 - 1)
        self._is_possible = np.zeros(int(self._mask) + 1, np.bool_)
        self._is_possible[keys & self._mask] = True

    def may_have(self, keys: Keys) -> Flags:
        if not len(self._keys):
            return np.zeros(len(keys), np.bool_)
        flags: Flags = self._is_possible.take(keys & self._mask)
        if len(self._keys) < 2**16:  # of more, so many rows match that a few others do not matter
            at = np.flatnonzero(flags)
            flags[at] = self._keys.take(np.searchsorted(self._keys, keys[at]), mode="clip") == keys[at]
        return flags


@dataclass(frozen=True)
class PartIndex:
    """The rows of the part must be in order from the best."""

    keys: Keys
    accessions: Ints  # by their place in the dataset's list
    accession_counts: Ints
    id_grams: Ints
    run_names: Bytes
    scores: Floats  # of every so many rows
    accepted: int  # rows, with the decoys among them
    # These are empty in an index of PSMs.
    letters: Bytes  # each row's sequence; where its spelling has other letters, that follows
    lengths: Ints
    spelling_grams: Ints

    @classmethod
    def of(cls, rows: pa.Table, accessions: pa.Array) -> PartIndex:
        """`accessions` must hold all that the rows name. Rows of peptides come with SPELLING_COLUMNS."""
        if "sequence" in rows.column_names:
            text, spelled, proforma = (contiguous(rows[name]) for name in (*SPELLING_COLUMNS, "proforma"))
        else:
            text = spelled = proforma = pa.array([], pa.string())
        has_more = pc.or_(pc.match_substring_regex(spelled, _OTHER_LETTERS), text.is_null())
        if has_more.true_count:
            whole = pc.binary_join_element_wise(text, spelled, proforma, " ", null_handling="replace")
            text = pc.if_else(has_more, pc.ascii_upper(whole), text)
        data, starts, ends = text_bytes(text)
        proteins = contiguous(rows["proteins"])
        return cls(
            keys=keys_of(hash_text(rows["proforma"])),
            accessions=_narrowed(pc.index_in(proteins.flatten(), accessions).to_numpy()),
            accession_counts=_narrowed(list_lengths(proteins)),
            id_grams=_grams([rows["psm_id"]], _ID_GRAM),
            run_names=np.frombuffer("\0".join(pc.unique(rows["run"]).to_pylist()).encode(), np.uint8),
            scores=to_numpy(rows["score"])[::_ROWS_PER_SCORE],
            accepted=int((to_numpy(rows["q_value"]) <= ACCEPTED_Q).sum()),
            letters=data,
            lengths=_narrowed(ends - starts),
            spelling_grams=_grams([spelled, proforma], _SPELLING_GRAM),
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
        flags = np.zeros(len(self.keys), np.bool_)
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


def _codes(data: Bytes, width: int) -> Ints:
    """A number for each stretch of so many capitals, digits and signs, which six bits tell apart."""
    words: Ints = np.ndarray((max(len(data) - 7 - width, 0),), "<u4", data, strides=(1,))
    return np.bitwise_and(words, 0x3F3F3F >> 8 * (3 - width), dtype=np.intp)


def _grams(columns: list[pa.Array], width: int) -> Ints:
    """The codes that occur, in order. Those across two rows do no harm."""
    occurs = np.zeros(64 << 8 * (width - 1), np.bool_)
    for texts in columns:
        occurs[_codes(text_bytes(pc.ascii_upper(texts))[0], width)] = True
    return _narrowed(np.flatnonzero(occurs))


def _has_grams(known: Ints, text: str, width: int) -> bool:
    wanted = _codes(np.frombuffer(text.upper().encode() + bytes(8), np.uint8), width)
    return bool((np.searchsorted(known, wanted, side="right") > np.searchsorted(known, wanted)).all())


def _narrowed(values: Ints) -> Ints:
    return values.astype(np.min_scalar_type(values.max(initial=0)))
