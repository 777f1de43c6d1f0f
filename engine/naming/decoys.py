"""The marks that set the accessions of decoy proteins apart."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Ints, contiguous, list_lengths, lists_of, owners_of, text_bytes, to_numpy
from percogrid.engine.summary import DecoyMarkRecord

# Given to the proteins of a decoy match that carry no mark of their own.
ADDED_PREFIX = "decoy_"

_PREFIXES = (
    *("decoy_", "decoy-", "decoy|", "decoy:", "rev_", "rev-", "rev|", "reverse_", "reverse-", "reversed_"),
    *("xxx_", "xxx.", "shuffled_", "shuffle_", "random_", "rnd_", "###rev###", "###rnd###", "##"),
    *("decoy", "rev.", "reverse|", "reversed|", "xxx|", "###decoy###", "rrrrr"),
)
_SUFFIXES = ("_rev", "_reverse", "_reversed", ":reversed", "_shuffled", "_decoy", "-decoy", ".decoy")


@dataclass(frozen=True, order=True)
class DecoyMark:
    """A text that marks decoy accessions, as a file spells it. Letter case counts: `rev_` spares `REV_HV1H2`."""

    text: str
    place: str  # "prefix", "suffix", "infix", or "pattern" for one that the user gave
    spared: tuple[str, ...] = ()  # targets whose names only look marked
    overrules_labels: bool = False  # the engine did not know it, and labelled its decoys as targets

    def __str__(self) -> str:
        return f"the {self.place} {self.text!r}"

    def record(self) -> DecoyMarkRecord:
        record = DecoyMarkRecord(text=self.text, place=self.place)
        if self.spared:
            record["spared"] = list(self.spared)
        return record

    @property
    def is_learned(self) -> bool:
        """Whether it is none of the usual marks, and so was found from a file's labels."""
        return self.place != "pattern" and DecoyMark(re.sub("_+$", "_", self.text.lower()), self.place) not in _KNOWN

    @property
    def decides(self) -> bool:
        """Whether a match to marked proteins is a decoy whatever its label."""
        return self.place == "pattern" or self.overrules_labels

    def matches(self, accessions: pa.Array) -> Flags:
        """Which of the accessions carry this mark."""
        if self.place == "prefix":
            found = pc.starts_with(accessions, self.text)
        elif self.place == "suffix":
            found = pc.ends_with(accessions, self.text)
        else:
            found = pc.match_substring_regex(accessions, self.expression())
        return to_numpy(pc.and_not(found, pc.is_in(accessions, pa.array(self.spared))) if self.spared else found)

    def expression(self) -> str:
        """A regular expression whose group `text` is the mark, with any further underscores of a prefix."""
        text = re.escape(self.text)
        if self.place == "prefix":
            return f"^(?P<text>{text}_*)"
        if self.place == "suffix":
            return f"(?P<text>{text})$"
        if self.place == "pattern":
            return f"(?P<text>{text})"
        if self.text.startswith("|"):  # only after the database tag: `sp|P04618|REV_HV1H2` is a real protein
            return rf"^[^|]{{0,8}}(?P<text>{text})"
        return rf"(?P<text>{text})(?:\||$)"  # at the end of any field: `sp|P02769_REVERSED|ALBU`


ADDED_MARK = DecoyMark(ADDED_PREFIX, "prefix")
_KNOWN = (
    *(DecoyMark(text, "prefix") for text in _PREFIXES),
    *(DecoyMark(text, "suffix") for text in _SUFFIXES),
    *(DecoyMark(text, "infix") for text in ("|rev_", "|decoy_", "|xxx_", "|reverse_", "|reversed_", *_SUFFIXES)),
)
_STEMS = ("decoy", "rev", "xxx", "shuffle", "random_", "rnd", "##", "rrrrr")  # each mark holds one
_ANY_KNOWN = re.compile(
    rf"^(?:{'|'.join(map(re.escape, sorted(_PREFIXES, key=len, reverse=True)))}|con__|contam_)_*"
    rf"|(?:{'|'.join(map(re.escape, _SUFFIXES))})$",
    re.IGNORECASE,
)


def without_known_marks(accession: str) -> str:
    """An accession without any usual mark of a decoy or a contaminant at either end."""
    return _ANY_KNOWN.sub("", accession)


def is_marked(accessions: pa.Array, marks: Iterable[DecoyMark]) -> Flags:
    """Which accessions carry any of the marks."""
    marked = np.zeros(len(accessions), np.bool_)
    for mark in marks:
        marked |= mark.matches(accessions)
    return marked


def only_marked(proteins: pa.Array | pa.ChunkedArray, marks: Iterable[DecoyMark]) -> Flags:
    """Which rows list decoy proteins and no others."""
    lengths = list_lengths(proteins)
    return _rows_marked(lengths, is_marked(contiguous(proteins).flatten(), marks))[0]


def carries_either_way(accessions: pa.Array, mark: DecoyMark, outer: DecoyMark) -> Flags:
    """Which accessions carry a mark, be it beneath another, as `DECOY_rev_P1` carries `rev_`."""
    return mark.matches(accessions) | mark.matches(pc.replace_substring_regex(accessions, outer.expression(), ""))


def unmarked(accession: str, marks: Iterable[DecoyMark]) -> str:
    """The accession of a decoy's own target."""
    # An engine's decoy of a database's decoy carries both marks, in either order.
    left = list(_removers(tuple(marks)))
    at = 0
    while at < len(left):
        spared, pattern = left[at]
        plain, found = pattern.subn("", accession, count=1)
        if found and accession not in spared:
            accession = plain
            del left[at]
            at = 0
        else:
            at += 1
    return accession


def as_targets(proteins: pa.Array, is_decoy: Flags, marks: Sequence[DecoyMark]) -> pa.Array:
    """The lists of accessions, where those of each decoy list are replaced by their own targets'."""
    lengths = list_lengths(proteins)
    names = proteins.flatten()
    of_decoy = pa.array(np.repeat(is_decoy, lengths))
    return lists_of(lengths, pc.replace_with_mask(names, of_decoy, _all_unmarked(names.filter(of_decoy), marks)))


def _all_unmarked(accessions: pa.Array, marks: Sequence[DecoyMark]) -> pa.Array:
    """What `unmarked` gives for each accession. Most have no mark but one prefix, which is cut from all at once."""
    known = dict.fromkeys([*marks, ADDED_MARK])
    marks_held = np.sum([to_numpy(pc.match_substring(accessions, mark.text)) for mark in known], axis=0)
    is_left = marks_held > 0
    plain = accessions
    for mark in known:
        if mark.place == "prefix":
            is_only_mark = (marks_held == 1) & mark.matches(accessions)
            cut = pc.utf8_ltrim(pc.utf8_slice_codeunits(accessions, len(mark.text)), "_")
            plain = pc.if_else(is_only_mark, cut, plain)
            is_left &= ~is_only_mark
    others = [unmarked(name, marks) for name in accessions.filter(is_left).to_pylist()]
    return pc.replace_with_mask(plain, pa.array(is_left), pa.array(others, accessions.type))


@cache
def _removers(marks: tuple[DecoyMark, ...]) -> list[tuple[tuple[str, ...], re.Pattern[str]]]:
    return [(mark.spared, _to_remove(mark)) for mark in dict.fromkeys([*marks, ADDED_MARK])]


def _to_remove(mark: DecoyMark) -> re.Pattern[str]:
    text = re.escape(mark.text)
    inside = rf"(?<=\|){re.escape(mark.text[1:])}" if mark.text.startswith("|") else rf"{text}(?=\||$)"
    pattern = {"prefix": f"^{text}_*", "suffix": f"{text}$", "infix": inside}
    return re.compile(pattern.get(mark.place, f"^{text}_*|_?{text}$|{text}_?"))


def with_decoy_marks(proteins: pa.Array, marks: Iterable[DecoyMark]) -> pa.Array:
    """The proteins of a decoy search. Those without a mark get one, to differ from the targets."""
    lengths = list_lengths(proteins)
    names = proteins.flatten()
    has_mark = _rows_marked(lengths, is_marked(names, marks))[1]
    return lists_of(
        lengths, pc.if_else(np.repeat(has_mark, lengths), names, pc.binary_join_element_wise(ADDED_PREFIX, names, ""))
    )


def spellings_in(accessions: pa.Array, pattern: str | None = None) -> list[DecoyMark]:
    """Each way in which any accession spells a usual mark, or else the pattern."""
    found = set()
    for mark in [DecoyMark(pattern, "pattern")] if pattern else _possible_marks(accessions):
        # The regular expression is slow, and a few distinct beginnings stand for thousands of names.
        is_prefix = mark.place == "prefix"
        names = pc.unique(pc.utf8_slice_codeunits(accessions, 0, len(mark.text) + 4)) if is_prefix else accessions
        texts = pc.extract_regex(names, f"(?i){mark.expression()}").drop_null().field("text")
        found |= {DecoyMark(text, mark.place) for text in pc.unique(texts).to_pylist()}
    return sorted(found)


def _possible_marks(accessions: pa.Array) -> list[DecoyMark]:
    """The usual marks that may occur. A few quick searches of all accessions at once rule most out."""
    # No mark holds a digit, and most of an accession is digits.
    everything = text_bytes(accessions)[0].tobytes().translate(None, b"0123456789").lower()
    stems = [stem for stem in _STEMS if stem.encode() in everything]
    return [m for m in _KNOWN if any(stem in m.text for stem in stems) and m.text.encode() in everything]


def described(marks: Iterable[DecoyMark]) -> str:
    return " or ".join(map(str, marks))


def record_of(marks: Sequence[DecoyMark]) -> DecoyMarkRecord | None:
    """The marks of one file, as a summary holds them."""
    if not marks:
        return None
    record = marks[0].record()
    if marks[1:]:
        record["also"] = [mark.record() for mark in marks[1:]]
    return record


def marks_in(records: Iterable[DecoyMarkRecord | None]) -> list[DecoyMark]:
    """The marks of several files, each once. A name that any file shows to be a target is spared."""
    spared: dict[DecoyMark, set[str]] = {}
    for first in filter(None, records):
        for record in (first, *first.get("also", ())):
            spared.setdefault(DecoyMark(record["text"], record["place"]), set()).update(record.get("spared", ()))
    return sorted(replace(mark, spared=tuple(sorted(names))) for mark, names in spared.items())


def _rows_marked(lengths: Ints, marked: Flags) -> tuple[Flags, Flags]:
    """Which rows have only marked accessions, and which have any."""
    counts = np.bincount(owners_of(lengths)[marked], minlength=len(lengths))
    return (counts == lengths) & (counts > 0), counts > 0
