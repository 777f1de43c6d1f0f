"""Which decoy marks the proteins of a file show as a whole, and how well its labels agree with them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Ints, contiguous, list_lengths, lists_of, owners_of, to_numpy
from percogrid.engine.findings import Finding, failure, warning
from percogrid.engine.naming.decoys import DecoyMark, carries_either_way, described, is_marked, spellings_in, unmarked
from percogrid.engine.naming.learned_marks import learned_mark

_JOINT = "\x1f"
_ROWS_HELD = 100_000  # before those with the same proteins are merged
_MIN_ROWS = 0.005  # of an unlabelled file; fewer are targets that happen to look like decoys
_MIN_TWINS = 2  # names that a further mark turns into other names of the file
_MIN_NAMES = 3  # or else so many carry it, and this share of the names that carry the first mark
_MIN_SHARE = 0.25
_MIN_STACKED = 0.2  # of the names with the engine's mark, half of which should carry the database's too
_MAX_MISLABELLED = 0.05  # of the decoys
_MISLABELLED_BY_CHANCE = 2  # so few rows or names may just look like decoys
_MIN_IN_DATABASE = 0.1  # of its entries
# UniProt's entry names of the proteins Rev and RNase D, and the code of a species that ends them.
_ENTRY_NAME = r"^(REV|RND)_[A-Z0-9]{5}$"
_SPECIES = r"^[A-Z0-9]{5}$"
_ENTRAPMENT = re.compile("shuffle|random|rnd", re.IGNORECASE)  # marks that targets carry on purpose too


@dataclass(frozen=True)
class MarkCount:
    """How the rows of a file carry some marks."""

    decoys_marked: int  # rows labelled decoy that list a marked accession
    targets_marked: int  # rows labelled target that list only marked accessions
    mixed: int  # rows that list both kinds
    decoy_names: int  # the marked accessions of the first kind of row
    target_names: int  # and of the second


class DecoyMarkTally:
    """The protein lists of a file with their labels. Give each block to `add`, and then ask for `marks`."""

    def __init__(self, pattern: str | None, learns: bool = True) -> None:
        """Begin a tally. With `learns`, the labels may show a mark that is not a known one."""
        self.pattern = pattern
        self.targets = 0
        self.decoys = 0
        self._learns = learns
        self._held = [_Counted(pa.array([], pa.list_(pa.string())), np.zeros((2, 0), np.int64))]
        self._unmerged_rows = 0
        self._carriers: dict[DecoyMark, Flags] = {}
        self._counts: dict[frozenset[DecoyMark], MarkCount] = {}

    def add(self, proteins: pa.Array | pa.ChunkedArray, is_decoy: Flags) -> None:
        self.decoys += int(is_decoy.sum())
        self.targets += int((~is_decoy).sum())
        self._held.append(_Counted(contiguous(proteins), np.stack([~is_decoy, is_decoy])))
        self._unmerged_rows += len(is_decoy)
        if self._unmerged_rows > max(_ROWS_HELD, len(self._held[0].lists)):
            self._held = [_merged(self._held)]
            self._unmerged_rows = 0

    @cached_property
    def _lists(self) -> _Lists:
        return _Lists(self._held)

    def _carrying(self, marks: Sequence[DecoyMark]) -> Flags:
        """Which of the names carry any of the marks."""
        names = self._lists.names
        is_carrier = np.zeros(len(names), np.bool_)
        for mark in marks:
            if mark not in self._carriers:
                self._carriers[mark] = mark.matches(names)
            is_carrier |= self._carriers[mark]
        return is_carrier

    @cached_property
    def marks(self) -> list[DecoyMark]:
        """The file's decoy marks, the most frequent first.

        A search has two if the engine added decoys to a database that had its own.
        """
        candidates = [self._sparing_targets(mark) for mark in spellings_in(self._lists.names, self.pattern)]
        if self.pattern:
            return self._supported(candidates) or [DecoyMark(self.pattern, "pattern")]
        if self.decoys:
            return self._marks_by_labels(candidates)
        return self.marks_by_names

    @cached_property
    def marks_by_names(self) -> list[DecoyMark]:
        """The marks of a file whose labels say nothing."""
        if self.pattern:
            return self.marks
        candidates = [self._sparing_targets(mark) for mark in spellings_in(self._lists.names)]
        marks = self._supported([mark for mark in candidates if not self._is_entrapment(mark, candidates)])
        count = self.count(marks)
        rows = count.targets_marked + count.decoys_marked + count.mixed
        return marks if rows >= _MIN_ROWS * (self.targets + self.decoys) else []

    def _marks_by_labels(self, candidates: list[DecoyMark]) -> list[DecoyMark]:
        """The marks of a file that labels some rows as decoys."""
        counts = {mark: self.count([mark]) for mark in candidates}
        agreeing = [mark for mark, count in counts.items() if count.decoy_names > count.target_names]
        # The decoys of entrapment proteins may carry their mark too, and outnumber them.
        disputed = [
            mark for mark in agreeing if counts[mark].target_names > _MAX_MISLABELLED * counts[mark].decoy_names
        ]
        agreeing = [mark for mark in agreeing if not (mark in disputed and self._is_entrapment(mark, agreeing))]
        marks = self._supported(agreeing, needs_evidence=False)
        if 2 * self.count(marks).decoys_marked <= self.decoys:
            learned = learned_mark(*self._lists.single_names()) if self._learns else None
            marks = [DecoyMark(*learned)] if learned else []
        if not marks:
            return []
        unknown_to_engine = [mark for mark in candidates if mark not in agreeing and not _ENTRAPMENT.search(mark.text)]
        further = self._supported(unknown_to_engine, marks)[len(marks) :]
        return marks + [replace(mark, overrules_labels=True) for mark in further]

    def _is_entrapment(self, mark: DecoyMark, candidates: Sequence[DecoyMark]) -> bool:
        """Whether a mark that says shuffled or random is that of targets, since the decoys have another."""
        if not _ENTRAPMENT.search(mark.text):
            return False
        is_carrier = self._carrying([mark])
        for other in candidates:
            is_other = self._carrying([other])
            if is_other.sum() < max(_MIN_NAMES, _MIN_SHARE * is_carrier.sum()):
                continue
            # Of two marks on one name, as in `shuffled_random_P1` or `random_rev_P1`, the outer makes the decoy.
            if _ENTRAPMENT.search(other.text):
                if self._is_beneath(mark, other, is_other & ~is_carrier):
                    return True
            elif not self._is_beneath(other, mark, is_carrier & ~is_other):
                return True
        return False

    def _is_beneath(self, inner: DecoyMark, outer: DecoyMark, is_chosen: Flags) -> bool:
        """Whether many of the chosen names carry one mark beneath the other."""
        names = self._lists.names.filter(is_chosen)
        return bool(len(names) and carries_either_way(names, inner, outer).mean() >= _MIN_STACKED)

    def _sparing_targets(self, mark: DecoyMark) -> DecoyMark:
        """The mark, sparing real entry names: `REV_HV1H2` is no decoy unless the file has targets like `HV1H2`."""
        names = self._lists.names
        if not mark.text.startswith(("REV", "RND")):
            return mark
        is_carrier = self._carrying([mark])
        if pc.match_substring_regex(names.filter(~is_carrier), _SPECIES).true_count:
            return mark
        is_entry_name = is_carrier & to_numpy(pc.match_substring_regex(names, _ENTRY_NAME))
        return replace(mark, spared=tuple(sorted(names.filter(is_entry_name).to_pylist())))

    def _supported(
        self, candidates: Sequence[DecoyMark], found: Sequence[DecoyMark] = (), needs_evidence: bool = True
    ) -> list[DecoyMark]:
        """The marks already `found`, and then each candidate that many of the remaining names carry."""
        marks = list(found)
        is_free = ~self._carrying(marks)
        carriers = {mark: self._carrying([mark]) for mark in candidates}
        while carriers:
            best = max(carriers, key=lambda mark: ((carriers[mark] & is_free).sum(), len(mark.text), mark))
            is_new = carriers.pop(best) & is_free
            if is_new.any() and (not (marks and needs_evidence) or self._is_further(best, is_new, marks[0])):
                marks.append(best)
                is_free &= ~is_new
        return marks

    def _is_further(self, mark: DecoyMark, is_carrier: Flags, first: DecoyMark) -> bool:
        """Whether a mark is that of a further kind of decoys, beside the `first`."""
        names = self._lists.names
        if is_carrier.sum() >= max(_MIN_NAMES, _MIN_SHARE * self._carrying([first]).sum()):
            return True
        twins = pa.array([unmarked(name, [mark]) for name in names.filter(is_carrier).to_pylist()])
        return bool(pc.is_in(twins, names).true_count >= _MIN_TWINS)

    @cached_property
    def stacked_marks(self) -> tuple[DecoyMark, DecoyMark] | None:
        """The database's mark and the engine's, if the engine also made decoys of the database's decoys."""
        for outer, inner in permutations(self.marks, 2):
            if not outer.overrules_labels and self._is_beneath(inner, outer, self._carrying([outer])):
                return inner, outer
        return None

    def count(self, marks: Sequence[DecoyMark]) -> MarkCount:
        key = frozenset(marks)
        if key not in self._counts:
            self._counts[key] = self._lists.count(self._carrying(marks))
        return self._counts[key]

    def findings(self, marks_decide: bool) -> Iterator[Finding]:
        """Where labels and accessions disagree."""
        if not self.marks:
            yield warning(
                "unknown-decoy-mark",
                "no known mark of decoy accessions was found, so the labels alone tell decoy proteins from targets.",
                "If the accessions have a mark, give it with --decoy-pattern.",
            )
            return
        count = self.count(self.marks)
        marks = described(self.marks)
        mislabelled = f"{count.targets_marked:,} PSMs are labelled target, but all their proteins carry {marks}."
        if count.targets_marked and marks_decide:
            yield warning("mislabelled-decoys", f"{mislabelled} They count as decoys.")
        elif count.targets_marked:
            are_many = count.targets_marked > max(_MAX_MISLABELLED * self.decoys, _MISLABELLED_BY_CHANCE)
            are_lookalikes = count.target_names <= min(_MAX_MISLABELLED * count.decoy_names, _MISLABELLED_BY_CHANCE)
            report = failure if are_many and not are_lookalikes else warning
            yield report("mislabelled-decoys", f"{mislabelled} The labels are kept.", "--decoy-pattern overrides them.")
        without_mark = self.decoys - count.decoys_marked
        if without_mark:
            yield warning(
                "unmarked-decoys",
                f"{without_mark:,} PSMs are labelled decoy, but none of their proteins carries {marks}. "
                "They stay decoys.",
            )


def marks_of_database(accessions: pa.Array) -> list[DecoyMark]:
    """The marks that a good share of a FASTA's entries carry."""
    tally = DecoyMarkTally(None)
    tally.add(lists_of(np.ones(len(accessions), np.int64), accessions), np.zeros(len(accessions), np.bool_))
    return tally.marks if tally.count(tally.marks).targets_marked > _MIN_IN_DATABASE * len(accessions) else []


def decoy_entries(accessions: pa.Array, marks: Sequence[DecoyMark]) -> Flags:
    """Which entries of a FASTA are decoys: by the marks of the search, or by the FASTA's own."""
    of_database = [mark for mark in marks_of_database(accessions) if not _ENTRAPMENT.search(mark.text)]
    is_given = any(mark.place == "pattern" for mark in marks)
    return is_marked(accessions, marks if is_given else [*marks, *of_database])


class _Counted(NamedTuple):
    lists: pa.Array  # of proteins
    rows: Ints  # 2 × lists: how many target and decoy rows have each


def _merged(held: Sequence[_Counted]) -> _Counted:
    """The distinct lists."""
    joined = pa.concat_arrays([pc.binary_join(some.lists, _JOINT) for some in held])
    encoded = joined.dictionary_encode()
    kinds = to_numpy(encoded.indices)
    by_label = np.hstack([some.rows for some in held])
    counts = [np.bincount(kinds, rows, len(encoded.dictionary)) for rows in by_label]
    return _Counted(pc.split_pattern(encoded.dictionary, _JOINT), np.array(counts).astype(np.int64))


class _Lists:
    """Protein lists, as the numbers of their names. An empty name counts as none."""

    def __init__(self, held: Sequence[_Counted]) -> None:
        names = pa.concat_arrays([some.lists.flatten() for some in held])
        lengths = np.concatenate([list_lengths(some.lists) for some in held])
        is_name = to_numpy(pc.binary_length(names)) > 0
        if not is_name.all():
            names = names.filter(is_name)
            lengths = np.bincount(owners_of(lengths)[is_name], minlength=len(lengths))
        encoded = names.dictionary_encode()
        named = np.flatnonzero(lengths)
        self.names = encoded.dictionary
        self._numbers = to_numpy(encoded.indices).astype(np.int64)
        self._lengths = lengths[named]
        self._owners = owners_of(self._lengths)
        self._target_rows, self._decoy_rows = np.hstack([some.rows for some in held]).take(named, axis=1)

    def _names_in(self, is_chosen: Flags) -> Flags:
        return np.bincount(self._numbers, is_chosen[self._owners], len(self.names)) > 0

    def count(self, is_carrier: Flags) -> MarkCount:
        marked = np.bincount(self._owners, is_carrier[self._numbers], len(self._lengths))
        has_some = marked > 0
        has_only = marked == self._lengths
        return MarkCount(
            decoys_marked=int(self._decoy_rows @ has_some),
            targets_marked=int(self._target_rows @ has_only),
            mixed=int((self._target_rows + self._decoy_rows) @ (has_some & ~has_only)),
            decoy_names=int((is_carrier & self._names_in(self._decoy_rows > 0)).sum()),
            target_names=int(self._names_in(has_only & (self._target_rows > 0)).sum()),
        )

    def single_names(self) -> list[set[str]]:
        """The names of targets and of decoys. A row of several proteins may list both kinds, so it is left out."""
        return [
            set(self.names.filter(self._names_in((self._lengths == 1) & (rows > 0))).to_pylist())
            for rows in (self._target_rows, self._decoy_rows)
        ]
