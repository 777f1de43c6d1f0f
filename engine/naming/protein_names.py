"""Which clean-ups the protein names of one file need.

`mutant(1)` may be a name or a name with the peptide's position, and `A1,B2` one name or two. No single field tells.
So the names of each block are provisional, and the whole file settles them.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from itertools import islice, pairwise
from typing import Literal
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    Hashes,
    Ints,
    bounds_of,
    distinct,
    list_lengths,
    lists_of,
    owners_of,
    text_bytes,
    to_numpy,
)
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.naming.proteins import (
    Cleaning,
    accession,
    are_alike,
    ends_in_position,
    entries_in,
    is_bracketed,
    is_database_accession,
    names_in,
)

# What one of a reader's protein fields holds: a name that stays as it is, one FASTA header, or any list of those.
FieldKind = Literal["name", "header", "list"]

FIELDS_COLUMN = "protein_fields"  # beside provisional proteins: the fields as given, or null where they are the same

_SPECIAL_BYTES = {"header": b" \t\n>\xc2", "list": b" ,;[({<>'\"\x01\xc2"}  # C2 begins a no-break space
_NEARLY_ALL = 0.9  # the share of the fields that makes a position or a bracket the file's habit
_OFTEN = 0.02  # of the fields
_MAX_STARTS_PER_PLACE = 1.1  # on average; with more, the numbers are no positions
_START_RESIDUES = 5  # by which the starts of two peptides are compared
_FIELDS_STUDIED = 40  # for each separator


class ProteinNames:
    """The accessions in one file's protein fields.

    Give each block to `provisional`, then call `settle`. If `is_revised` then, `final` has the names.
    """

    def __init__(self, kind: FieldKind) -> None:
        self._kind = kind
        self._cleaning = Cleaning(is_list=kind == "list")
        self._used: set[Cleaning] = set()
        self._fields: set[str] = set()  # those of the blocks that may need a clean-up
        self._lists: set[str] = set()  # those of them that seemed to name several proteins
        self._counts = Counter[str]()  # of fields
        self._starts: list[tuple[Hashes, Hashes]] = []  # fields with a position, alone and with their peptide's start
        self._whole: set[str] = set()  # headers whose first word does not tell them apart
        self._runs_on = False  # some row gives each of its proteins a field
        self.notes: list[str] = []

    def provisional(self, fields: pa.Array, peptides: pa.Array | pa.ChunkedArray, is_decoy: Flags) -> pa.Array:
        """The accessions of each row. This is `fields` itself where they hold nothing that could be cleaned up."""
        if self._kind == "name":
            return fields
        texts = fields.flatten()
        lengths = list_lengths(fields)
        self._counts["all"] += len(texts)
        self._runs_on |= bool(lengths.max(initial=0) > 1)
        data = text_bytes(texts)[0].tobytes()
        if not (any(byte in data for byte in _SPECIAL_BYTES[self._kind]) or (self._kind == "list" and b"|||" in data)):
            return fields
        encoded = texts.dictionary_encode()
        given = encoded.dictionary.to_pylist()
        kinds = to_numpy(encoded.indices)
        self._fields.update(given)
        if self._kind == "list":
            signs = {"(": ends_in_position, "[": is_bracketed}
            shown = {s: np.array(list(map(test, given)))[kinds] for s, test in signs.items() if s.encode() in data}
            self._counts.update({sign: int(flags.sum()) for sign, flags in shown.items()})
            self._counts.update({s: pc.match_substring(texts, s).true_count for s in ",;" if s.encode() in data})
            if "(" in shown and shown["("].any():
                rows = owners_of(lengths)
                is_checked = shown["("] & ~is_decoy[rows]  # several decoys may be made of one place
                self._note_starts(texts.filter(is_checked), peptides.take(rows[is_checked]))
            self._cleaning = self._cleaning._replace(positions=self._is_usual("("), brackets=self._is_usual("["))
        self._used.add(self._cleaning)
        names = [names_in(text, self._cleaning) for text in given]
        self._lists.update(text for text, accessions in zip(given, names, strict=True) if len(accessions) > 1)
        return _expanded(lengths, names, encoded.indices)

    def _is_usual(self, sign: str) -> bool:
        return self._counts[sign] >= max(_NEARLY_ALL * self._counts["all"], 1)

    def _note_starts(self, texts: pa.Array, peptides: pa.Array | pa.ChunkedArray) -> None:
        sequences = parse_peptides(peptides).sequence
        starts = pc.replace_substring(pc.utf8_slice_codeunits(sequences.fill_null(""), 0, _START_RESIDUES), "I", "L")
        places = hash_text(texts)
        self._starts.append((distinct(places), distinct(combine(places, hash_text(starts)))))

    def _are_positions(self) -> bool:
        """Whether `P1(12)` gives a position. Peptides at one position begin alike; those of a `clone(7)` do not."""
        if not self._is_usual("("):
            return False
        places, starts = (len(distinct(np.concatenate(keys))) for keys in zip(*self._starts, strict=True))
        return starts <= _MAX_STARTS_PER_PLACE * places

    def settle(self, blocks: Iterable[pa.Array]) -> None:
        """Choose the clean-ups.

        `blocks` are all the fields again, and are looked at only if a separator is in doubt.
        """
        if not self._fields:
            return
        if self._kind == "list":
            self._cleaning = Cleaning(positions=self._are_positions(), brackets=self._is_usual("["))
            self._cleaning = self._cleaning._replace(kept=self._no_separators(blocks))
        self._note_headers()
        examples = {
            "A number in brackets after each protein is taken as the peptide's position, and left off": (
                ends_in_position if self._cleaning.positions else None
            ),
            "The flanking residues after a protein are left off": _holds("(pre=") if "(" in self._counts else None,
            "The brackets around each list of proteins are left off": is_bracketed if self._cleaning.brackets else None,
        }
        for what, test in examples.items():
            self._note(what, filter(test, self._fields) if test else ())
        lists = (text for text in sorted(self._lists) if len(names_in(text, self._cleaning)) > 1)
        self._note("A field that lists several proteins is split", islice(lists, 1))

    def _note(self, what: str, examples: Iterable[str]) -> None:
        example = min(examples, key=lambda text: (len(text), text), default=None)
        if example:
            names = " and ".join(repr(name) for name in self._names(example)[:3])
            self.notes.append(f"{what}: {example[:120]!r} is read as {names}.")

    def _no_separators(self, blocks: Iterable[pa.Array]) -> str:
        """Which of `,` and `;` are part of names. A file has one separator, unless its fields show another."""
        split = {sign: self._split_by(sign) for sign in ",;" if self._counts[sign]}
        split = {sign: lists for sign, lists in split.items() if lists}
        main = None if self._runs_on else max(split, key=lambda sign: (self._counts[sign], sign), default=None)

        def is_plain(sign: str) -> bool:
            if sign != main:
                return _mostly(all(map(is_database_accession, names)) for names in split[sign].values())
            is_often = self._counts[sign] >= _OFTEN * self._counts["all"]
            return is_often or _mostly(are_alike(*names[:2]) for names in split[sign].values())

        doubtful = [sign for sign in split if not is_plain(sign)]
        alone = set[str]()
        kept = ""
        for fields in blocks if doubtful else ():
            cleaning = self._cleaning._replace(kept="".join(doubtful))
            alone.update(name for text in pc.unique(fields.flatten()).to_pylist() for name in names_in(text, cleaning))
        for sign in doubtful:  # each protein of a true list tends to have matches of its own too
            if not _mostly(len(alone.intersection(names)) >= 2 for names in split[sign].values()):
                kept += sign
                self.notes.append(f"The {sign!r} in {min(split[sign])[:120]!r} is taken as part of a name.")
        return kept

    def _split_by(self, sign: str) -> dict[str, tuple[str, ...]]:
        """Some fields in which the sign would part proteins, with those."""
        some = heapq.nsmallest(_FIELDS_STUDIED, filter(_holds(sign), self._lists), lambda text: crc32(text.encode()))
        lists = {text: names_in(text, self._cleaning) for text in some}
        without = self._cleaning._replace(kept=sign)
        return {text: names for text, names in lists.items() if names != names_in(text, without)}

    def _note_headers(self) -> None:
        """Find the headers that share their first word. An engine may have cut a description short."""
        headers = defaultdict(set)
        for text in [text for text in self._fields if " " in text]:
            for entry in entries_in(text, self._cleaning):
                if " " in entry:
                    headers[accession(entry)].add(entry)
        for name, entries in headers.items():
            if len(entries) > 1 and not is_database_accession(name):
                beginnings = sorted({entry.partition(";")[0].rstrip(". ") for entry in entries})
                if not all(longer.startswith(shorter) for shorter, longer in pairwise(beginnings)):
                    self._whole |= entries
        cut = (entry for entries in headers.values() for entry in entries if entry not in self._whole)
        self._note("The first word of a FASTA header is taken as its accession", cut)
        self._note("Names that differ only after their first word are kept whole", self._whole)

    @property
    def is_revised(self) -> bool:
        """Whether some provisional names differ from the final ones."""
        return bool(self._whole or self._used - {self._cleaning})

    def final(self, fields: pa.Array) -> pa.Array:
        """The accessions of each row, once they are settled."""
        encoded = fields.flatten().dictionary_encode()
        return _expanded(list_lengths(fields), list(map(self._names, encoded.dictionary.to_pylist())), encoded.indices)

    def _names(self, text: str) -> tuple[str, ...]:
        entries = entries_in(text, self._cleaning)
        return tuple(dict.fromkeys(entry if entry in self._whole else accession(entry) for entry in entries))


def _holds(part: str) -> Callable[[str], bool]:
    return lambda text: part in text


def _mostly(flags: Iterable[bool]) -> bool:
    counts = Counter(flags)
    return counts[True] >= counts[False]


def _expanded(lengths: Ints, names: list[tuple[str, ...]], kinds: pa.Array) -> pa.Array:
    """Rows of so many fields each, with the names of each kind of field in its place."""
    lists = pa.array(names, pa.list_(pa.string())).take(kinds)
    rows = lists_of(np.diff(bounds_of(list_lengths(lists))[bounds_of(lengths)]), lists.flatten())
    if lengths.max(initial=0) < 2:
        return rows
    # Two fields of a row may name one protein, at two positions.
    firsts = np.unique(combine(owners_of(list_lengths(rows)), hash_text(rows.values)), return_index=True)[1]
    kept = np.sort(firsts)
    return lists_of(np.bincount(owners_of(list_lengths(rows))[kept], minlength=len(rows)), rows.values.take(kept))
