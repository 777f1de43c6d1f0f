"""Recognise decoy proteins by their accessions, and check labels against them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Ints, contiguous, list_lengths, lists_of, owners_of, text_bytes, to_numpy
from percogrid.engine.findings import Finding, failure, warning
from percogrid.engine.naming.learned_marks import LabelledLists
from percogrid.engine.summary import DecoyMarkRecord

# Given to the proteins of a decoy match that carry no mark of their own.
ADDED_PREFIX = "decoy_"

_PREFIXES = (
    *("decoy_", "decoy-", "decoy|", "decoy:", "rev_", "rev-", "rev|", "reverse_", "reverse-", "reversed_"),
    *("xxx_", "xxx.", "shuffled_", "shuffle_", "random_", "rnd_", "###rev###", "###rnd###", "##"),
    *("decoy", "rev.", "reverse|", "reversed|", "xxx|", "###decoy###", "rrrrr"),
)
_SUFFIXES = ("_rev", "_reverse", "_reversed", ":reversed", "_shuffled", "_decoy", "-decoy", ".decoy")

_MAX_MISLABELLED = 0.05  # of the decoys
_MISLABELLED_BY_CHANCE = 2  # matches to a target whose name happens to look like a decoy's


@dataclass(frozen=True, order=True)
class DecoyMark:
    """A text that marks decoy accessions."""

    text: str
    place: str  # "prefix", "suffix", "infix", or "pattern" for one that the user gave

    def __str__(self) -> str:
        return f"the {self.place} {self.text!r}"

    def record(self) -> DecoyMarkRecord:
        return {"text": self.text, "place": self.place}

    @property
    def is_learned(self) -> bool:
        """Found from a file's labels. Only then does letter case count, so that `rev` spares `REV1_HUMAN`."""
        return self.place != "pattern" and DecoyMark(self.text.lower(), self.place) not in _KNOWN

    def matches(self, given: pa.Array, lower: pa.Array) -> Flags:
        """Which of the accessions, which come in lower case too, carry this mark."""
        accessions, text = (given, self.text) if self.is_learned else (lower, self.text.lower())
        if self.place == "prefix":
            return to_numpy(pc.starts_with(accessions, text))
        if self.place == "suffix":
            return to_numpy(pc.ends_with(accessions, text))
        if self.place == "infix" and not text.startswith("|"):  # at the end of any field: `sp|P02769_REVERSED|ALBU`
            return to_numpy(pc.match_substring_regex(accessions, re.escape(text) + r"(\||$)"))
        if self.place == "infix":  # only after the database tag: `sp|P04618|REV_HV1H2` is a real protein
            return to_numpy(pc.match_substring_regex(accessions, r"^[^|]{0,8}" + re.escape(text)))
        return to_numpy(pc.match_substring(accessions, text))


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
    """Without any usual mark of a decoy or a contaminant at either end."""
    return _ANY_KNOWN.sub("", accession)


def is_marked(accessions: pa.Array, marks: Iterable[DecoyMark]) -> Flags:
    """Which accessions carry any of the marks."""
    lower = pc.utf8_lower(accessions)
    marked = np.zeros(len(accessions), np.bool_)
    for mark in marks:
        marked |= mark.matches(accessions, lower)
    return marked


def only_marked(proteins: pa.Array | pa.ChunkedArray, marks: Iterable[DecoyMark]) -> Flags:
    """Which rows list decoy proteins and no others."""
    lengths = list_lengths(proteins)
    return _rows_marked(lengths, is_marked(contiguous(proteins).flatten(), marks))[0]


def unmarked(accession: str, marks: Iterable[DecoyMark]) -> str:
    """The accession of a decoy's own target."""
    for mark in [*marks, ADDED_MARK]:
        plain, found = _to_remove(mark).subn("", accession, count=1)
        if found:
            return plain
    return accession


@cache
def _to_remove(mark: DecoyMark) -> re.Pattern[str]:
    text = re.escape(mark.text)
    inside = rf"(?<=\|){re.escape(mark.text[1:])}" if mark.text.startswith("|") else rf"{text}(?=\||$)"
    pattern = {"prefix": f"^{text}_*", "suffix": f"{text}$", "infix": inside}
    return re.compile(pattern.get(mark.place, f"^{text}_*|_?{text}$|{text}_?"), 0 if mark.is_learned else re.IGNORECASE)


def with_decoy_marks(proteins: pa.Array, given: DecoyMark | None) -> pa.Array:
    """The proteins of a decoy search. Those without a mark get one, to differ from the targets."""
    lengths, names = list_lengths(proteins), proteins.flatten()
    encoded = names.dictionary_encode()
    marks = [given] if given else _possible_marks(pc.utf8_lower(encoded.dictionary))
    has_mark = _rows_marked(lengths, is_marked(encoded.dictionary, marks)[to_numpy(encoded.indices)])[1]
    return lists_of(
        lengths, pc.if_else(np.repeat(has_mark, lengths), names, pc.binary_join_element_wise(ADDED_PREFIX, names, ""))
    )


def _possible_marks(lower: pa.Array) -> list[DecoyMark]:
    """A few quick searches of all accessions at once rule most marks out."""
    everything = text_bytes(lower)[0].tobytes()
    stems = [stem for stem in _STEMS if stem.encode() in everything]
    return [m for m in _KNOWN if any(stem in m.text for stem in stems) and m.text.encode() in everything]


def _rows_marked(lengths: Ints, marked: Flags) -> tuple[Flags, Flags]:
    """Which rows have only marked accessions, and which have any."""
    counts = np.bincount(owners_of(lengths)[marked], minlength=len(lengths))
    return (counts == lengths) & (counts > 0), counts > 0


@dataclass
class DecoyMarkCount:
    decoys_marked: int = 0  # rows labelled decoy that list a marked accession
    targets_marked: int = 0  # rows labelled target that list only marked accessions
    mixed: int = 0  # rows that list both kinds
    spellings: set[str] = field(default_factory=set)


class DecoyMarkTally:
    """Counts, block by block, how well each known mark agrees with the labels."""

    def __init__(self, pattern: str | None, has_labels: bool = True) -> None:
        self.given = DecoyMark(pattern, "pattern") if pattern else None
        self.targets = self.decoys = 0
        self._counts: dict[DecoyMark, DecoyMarkCount] = {}
        self._unexplained = LabelledLists() if has_labels and not pattern else None  # while no known mark fits

    def add(self, proteins: pa.Array | pa.ChunkedArray, is_decoy: Flags) -> None:
        self.decoys += int(is_decoy.sum())
        self.targets += int((~is_decoy).sum())
        self._count(contiguous(proteins), is_decoy, self.given)
        if self._unexplained and not self._fitting():
            self._unexplained.add(contiguous(proteins), is_decoy)

    def _count(self, proteins: pa.Array, is_decoy: Flags, only_mark: DecoyMark | None) -> None:
        lengths = list_lengths(proteins)
        encoded = proteins.flatten().dictionary_encode()
        lower = pc.utf8_lower(encoded.dictionary)
        for mark in [only_mark] if only_mark else _possible_marks(lower):
            marked = mark.matches(encoded.dictionary, lower)
            if not marked.any():
                continue
            only, some = _rows_marked(lengths, marked[to_numpy(encoded.indices)])
            count = self._counts.setdefault(mark, DecoyMarkCount())
            count.decoys_marked += int((some & is_decoy).sum())
            count.targets_marked += int((only & ~is_decoy).sum())
            count.mixed += int((some & ~only).sum())
            example = encoded.dictionary[int(marked.argmax())].as_py()
            found = re.search(re.escape(mark.text), example, re.IGNORECASE)
            count.spellings.add(found.group() if found and not mark.is_learned else mark.text)

    def agreeing_with_labels(self) -> DecoyMark | None:
        """The given pattern, or else the mark that most decoys and few targets carry, be it a known one or not."""
        if self.given:
            return self.given
        if self._unexplained and self.decoys and not self._fitting():
            lists, self._unexplained = self._unexplained, None
            if learned := lists.mark():
                for proteins, is_decoy in lists.rows():
                    self._count(proteins, is_decoy, DecoyMark(*learned))
        return self._spelled(self._fitting())

    def _fitting(self) -> list[DecoyMark]:
        return [
            mark
            for mark, count in self._counts.items()
            if count.decoys_marked * 2 > self.decoys and count.decoys_marked > count.targets_marked
        ]

    def common(self) -> DecoyMark | None:
        """The given pattern, or else the most frequent mark. For rows whose labels say nothing."""
        return self.given or self._spelled([m for m, c in self._counts.items() if c.targets_marked + c.decoys_marked])

    def count(self, mark: DecoyMark) -> DecoyMarkCount:
        return self._counts.get(
            self.given or (mark if mark.is_learned else DecoyMark(mark.text.lower(), mark.place)), DecoyMarkCount()
        )

    def _spelled(self, candidates: Sequence[DecoyMark]) -> DecoyMark | None:
        def rows(mark: DecoyMark) -> tuple[int, int, DecoyMark]:
            count = self._counts[mark]
            return count.decoys_marked + count.targets_marked, len(mark.text), mark

        if not candidates:
            return None
        best = max(candidates, key=rows)
        return DecoyMark(min(self._counts[best].spellings), best.place)

    def findings(self, mark: DecoyMark | None, marks_decide: bool) -> Iterator[Finding]:
        """Where labels and accessions disagree."""
        if mark is None:
            yield warning(
                "unknown-decoy-mark",
                "no known mark of decoy accessions was found, so the labels alone tell decoy proteins from targets.",
                "If the accessions have a mark, give it with --decoy-pattern.",
            )
            return
        count = self.count(mark)
        mislabelled = f"{count.targets_marked:,} PSMs are labelled target, but all their proteins carry {mark}."
        if count.targets_marked and marks_decide:
            yield warning("mislabelled-decoys", f"{mislabelled} They count as decoys.")
        elif count.targets_marked:
            is_grave = count.targets_marked > max(_MAX_MISLABELLED * self.decoys, _MISLABELLED_BY_CHANCE)
            advice = "--decoy-pattern overrides them."
            yield (failure if is_grave else warning)(
                "mislabelled-decoys", f"{mislabelled} The labels are kept.", advice
            )
        if unmarked := self.decoys - count.decoys_marked:
            yield warning(
                "unmarked-decoys",
                f"{unmarked:,} PSMs are labelled decoy, but none of their proteins carries {mark}. They stay decoys.",
            )
