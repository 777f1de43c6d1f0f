"""An index of one part of a table, from which a search learns its rows without unpacking any text.

It holds each row's peptide as a hash, and its proteins as numbers in a list of hashes. The residues are held once for
a dataset, as plain bytes in the index of its peptides. Of the other searched columns it holds only which characters
stand side by side in them, and that rules them out for nearly every sequence and accession.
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
    distinct,
    group_starts,
    list_lengths,
    owners_of,
    text_bytes,
    to_numpy,
)
from percogrid.engine.hashing import hash_text
from percogrid.engine.study.by_run import ACCEPTED_Q

INDEXED_COLUMNS = ["proforma", "proteins", "run", "psm_id", "score", "q_value", "is_decoy"]
SPELLING_COLUMNS = ["sequence", "peptide"]

Bytes = NDArray[np.uint8]
Keys = NDArray[np.uint32]  # of peptides; so short that two may have the same

# Letters that are no residues: the name of a modification, a mark in lower case, or a long flank.
_OTHER_LETTERS = r"[a-z]|[\[({<][^\])}>]*[A-Z]|^[A-Z]{2,}\.|\.[A-Z]{2,}$"
_MASS_BETWEEN_RESIDUES = re.compile(r"(?<=[A-Z])(?:\[[-+.\d]+\]|\([-+.\d]+\)|[*#@])(?=[A-Z])")
_SPELLING_GRAM, _ID_GRAM = 2, 3  # an id has few letters, but every pair of digits
_EXACT_ROWS, _ROWS_PER_MARK = 256, 16  # the best scores lie far apart, and the others close together
_SLOTS, _CONFIRMED = 2**20, 300  # where more pass, a page is full before the others are reached
_FEW = 16  # so few numbers are quicker compared than looked up


def keys_of(hashes: Hashes) -> Keys:
    """From hashes of ProForma."""
    return hashes.astype(np.uint32)


class KeySet:
    """Tests millions of keys by a table of their low bits, and the first that pass against the keys themselves."""

    def __init__(self, keys: Keys) -> None:
        self._keys = distinct(keys)
        self._is_possible = np.zeros(_SLOTS, np.bool_)
        self._is_possible[keys % _SLOTS] = True

    def may_have(self, keys: Keys) -> Flags:
        if len(self._keys) <= _FEW:
            return _among_few(keys, self._keys.tolist())
        flags: Flags = self._is_possible.take(np.bitwise_and(keys, _SLOTS - 1, dtype=np.intp))
        at = np.flatnonzero(flags)[:_CONFIRMED]
        flags[at] = self._keys.take(np.searchsorted(self._keys, keys[at]), mode="clip") == keys[at]
        return flags


class AccessionSet:
    """Some of a dataset's accessions, made from a flag for each."""

    def __init__(self, accessions: pa.Array, is_wanted: Flags) -> None:
        self._is_wanted, self._hashes = is_wanted, np.sort(hash_text(accessions.filter(is_wanted)))

    def __len__(self) -> int:
        return len(self._hashes)

    def among(self, hashes: Hashes | None) -> Flags:
        """Which of a part's accessions are wanted. Without hashes they are those of the dataset."""
        if hashes is None:
            return self._is_wanted
        if len(self) <= _FEW:
            return _among_few(hashes, self._hashes.tolist())
        return np.asarray(self._hashes.take(np.searchsorted(self._hashes, hashes), mode="clip") == hashes)


def _among_few(values: Ints, wanted: list[int]) -> Flags:
    flags = np.zeros(len(values), np.bool_)
    for value in wanted:
        flags |= values == value
    return flags


def _marks(rows: int) -> Ints:
    return np.append(np.arange(min(rows, _EXACT_ROWS)), np.arange(_EXACT_ROWS, rows, _ROWS_PER_MARK))


@dataclass(frozen=True)
class PartIndex:
    """The rows of the part must be in order from the best."""

    group_sizes: Ints  # the rows of each row group, so that a search opens only the files that it reads
    keys: Keys
    is_decoy: Bytes  # a bit for each row
    first_accessions: Ints  # by their place in `accessions`; its length stands for none
    other_accessions: Ints
    other_rows: Ints  # of those
    id_grams: Ints
    run_names: Bytes
    scores: Floats  # of the marked rows
    q_values: Floats
    accepted: Ints  # one number: the rows at q ≤ 0.01, with the decoys among them
    # These are empty in an index of PSMs.
    letters: Bytes  # each row's sequence; where its spelling has other letters, that follows
    lengths: Ints
    spelling_grams: Ints
    accessions: Hashes | None = None  # an index that lacks them numbers them by the dataset's list

    @classmethod
    def of(cls, rows: pa.Table, group_sizes: list[int]) -> PartIndex:
        """Rows of peptides come with SPELLING_COLUMNS."""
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
        encoded = proteins.flatten().dictionary_encode()
        accessions, numbers, counts = encoded.dictionary, to_numpy(encoded.indices), list_lengths(proteins)
        owners, firsts, marks = owners_of(counts), np.full(len(rows), len(accessions)), _marks(len(rows))
        leading = group_starts(owners)
        firsts[counts > 0] = numbers[leading]
        return cls(
            group_sizes=np.array(group_sizes, np.int64),
            keys=keys_of(hash_text(rows["proforma"])),
            is_decoy=np.packbits(to_numpy(rows["is_decoy"])),
            first_accessions=_narrowed(firsts),
            other_accessions=_narrowed(np.delete(numbers, leading)),
            other_rows=_narrowed(np.delete(owners, leading)),
            id_grams=_grams([rows["psm_id"]], _ID_GRAM),
            run_names=np.frombuffer("\0".join(pc.unique(rows["run"]).to_pylist()).encode(), np.uint8),
            scores=to_numpy(rows["score"])[marks],
            q_values=to_numpy(rows["q_value"])[marks],
            accepted=np.searchsorted(to_numpy(rows["q_value"]), [ACCEPTED_Q], side="right"),
            letters=data,
            lengths=_narrowed(ends - starts),
            spelling_grams=_grams([spelled, proforma], _SPELLING_GRAM),
            accessions=hash_text(accessions),
        )

    @property
    def runs(self) -> list[str]:
        return self.run_names.tobytes().decode().split("\0")

    def best_from(self, row: int) -> tuple[float, float]:
        """No row from this one on has a higher score, or a lower q-value."""
        mark = min(row, _EXACT_ROWS) + max(row - _EXACT_ROWS, 0) // _ROWS_PER_MARK
        return float(self.scores[mark]), float(self.q_values[mark])

    def within(self, q: float, with_decoys: bool) -> Flags:
        """The rows whose q-value may be at most `q`."""
        count, beyond = len(self.keys), int(np.searchsorted(self.q_values, q, side="right"))
        flags = np.ones(count, np.bool_) if with_decoys else np.unpackbits(~self.is_decoy, count=count).view(np.bool_)
        flags[min(beyond, _EXACT_ROWS) + max(beyond - _EXACT_ROWS, 0) * _ROWS_PER_MARK :] = False
        return flags

    def with_letters(self, letters: str) -> Flags:
        """The rows whose sequence or spelling holds the letters, in any case."""
        wanted, data, flags = letters.upper().encode(), self.letters, np.zeros(len(self.lengths), np.bool_)
        # Wherever the letters stand, they fill one whole word of this width, which is quick to look for.
        width = 4 if len(wanted) >= 7 else 2 if len(wanted) >= 3 else 1
        words = data[: len(data) // width * width].view(f"<u{width}")
        pieces = [int.from_bytes(wanted[skip : skip + width], "little") for skip in range(width)]
        at = np.concatenate([np.flatnonzero(words == piece) * width - skip for skip, piece in enumerate(pieces)])
        at = at[at >= 0]
        for step, letter in enumerate(wanted):
            if not len(at := at[data[at + step] == letter]):  # zeros end the text, so this stays inside it
                return flags
        ends = np.cumsum(self.lengths, dtype=np.int64)
        rows = np.searchsorted(ends, at, side="right")
        flags[rows[at + len(wanted) <= ends[rows]]] = True
        return flags

    def with_accessions(self, wanted: AccessionSet) -> Flags:
        is_wanted = np.append(wanted.among(self.accessions), False)
        numbers = np.flatnonzero(is_wanted)
        flags, others = (
            _among_few(own, numbers.tolist()) if len(numbers) <= _FEW else is_wanted.take(own)
            for own in (self.first_accessions, self.other_accessions)
        )
        flags[self.other_rows[others]] = True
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
    """The longest stretch of letters that a row's `letters` must hold if its spelling holds the text."""
    return max(re.findall("[A-Za-z]+", _MASS_BETWEEN_RESIDUES.sub("", text)), key=len, default="")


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
