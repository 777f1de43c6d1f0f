"""The fixed modifications that a dataset's masses show, and its peptides with those spelled out.

Features, folds and keys go by a peptide as its file has it. Only the tables get the whole spelling, by one rule for all
runs, so that one peptide has one `proforma`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypedDict, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Ints, bounds_of, contiguous, kinds_of, to_numpy
from percogrid.engine.chemistry.labels import LABELS, UNLABELLED, Label, fixed_on
from percogrid.engine.formats.writers.peptides import true_sites
from percogrid.engine.hashing import hash_spans
from percogrid.engine.naming.modifications import label_mass
from percogrid.engine.naming.peptide_scan import Scan, scan_brackets
from percogrid.engine.naming.peptides import Peptidoform, parse_peptide
from percogrid.engine.naming.splicing import spliced

TELLING_PEPTIDES = 20  # the masses of fewer may fit the wrong one of several like labels

_FILLER = "GG"
_Value = TypeVar("_Value")


class ShownMods(TypedDict):
    """What one file's masses show. None means that they do not tell."""

    on_cysteine: float | None
    label: str | None
    peptides: int  # that were weighed


def label_named(name: str | None) -> Label:
    return next((label for label in LABELS if label.name == name), UNLABELLED)


@dataclass(frozen=True)
class Completion:
    """The rule by which peptides get their whole spelling."""

    on_cysteine: float = 0.0
    label: Label = UNLABELLED
    moves_termini: bool = True  # a modification of a terminus leaves the residue on which the engine wrote it

    @classmethod
    def agreed_by(cls, files: Sequence[ShownMods], moves_termini: bool = True) -> Completion:
        """What all files show that show anything. Where they differ, one text would stand for two peptides."""
        on_cysteine = _agreed((shown["on_cysteine"], shown["peptides"]) for shown in files)
        label = _agreed((shown["label"], shown["peptides"]) for shown in files)
        return cls(on_cysteine or 0.0, label_named(label), moves_termini)

    @property
    def sites(self) -> list[str]:
        """The modified sites that this adds, as ProForma spells them."""
        on_terminus, on_amine, on_lysine, on_arginine = self.label.shifts
        shifts = {"C": self.on_cysteine, "K": on_amine + on_lysine, "R": on_arginine}
        residues = [f"{residue}[{shift:+.4f}]" for residue, shift in shifts.items() if shift]
        return [*residues, f"[{on_terminus:+.4f}]-"] if on_terminus else residues

    def of_form(self, form: Peptidoform) -> Peptidoform:
        """One peptide, whole. The label comes first, as it does when the masses are checked."""
        shifts = {at: label_mass(text) for at, text in form.mods}
        fixed = fixed_on(form.sequence, shifts, self.on_cysteine, self.label)
        added = [(at, f"{mass:+.4f}") for at, mass in fixed.items()]
        whole = replace(form, mods=tuple(sorted([*form.mods, *added])))
        if not self.moves_termini:
            return whole
        moved = [(at, text) for at, (_, text) in zip(true_sites(whole), whole.mods, strict=True)]
        return replace(whole, mods=tuple(sorted(moved)))

    def of_text(self, proforma: str) -> str:
        form = parse_peptide(proforma)
        return self.of_form(form).proforma if form else proforma

    def of_table(self, rows: pa.Table) -> pa.Table:
        """Some rows with a whole `proforma`. One without a `sequence` is in no known notation, and stays as it is."""
        proforma = contiguous(rows["proforma"])
        is_known = contiguous(rows["sequence"].is_valid())
        if is_known.false_count:
            whole = pc.replace_with_mask(proforma, is_known, self.of_column(proforma.filter(is_known)))
        else:
            whole = self.of_column(proforma)
        return rows.set_column(rows.schema.get_field_index("proforma"), "proforma", whole)

    def of_column(self, proforma: pa.Array) -> pa.Array:
        """Many peptides, whole, without a loop over them.

        A peptide is cut into its first residue, its last and the rest. A column has few distinct ends, so each is
        completed once, in a made-up peptide. In the rest, it is enough to replace letters.
        """
        scan = scan_brackets(proforma)
        adds_nothing = not self.on_cysteine and self.label == UNLABELLED
        if not len(proforma) or (adds_nothing and not (self.moves_termini and len(scan.rows))):
            return proforma
        is_odd = self._odd_rows(proforma, scan)
        bounds = bounds_of(to_numpy(pc.binary_length(proforma)))
        first_ends, last_starts = _middles(bounds, scan)
        rows = np.flatnonzero(~is_odd)
        edits = _Edits(scan.data)
        edits.add(rows, bounds[rows], first_ends[rows], self._of_first)
        edits.add(rows, last_starts[rows], bounds[rows + 1], self._of_last)
        _, on_amine, on_lysine, on_arginine = self.label.shifts
        for residue, shift in (("C", self.on_cysteine), ("K", on_amine + on_lysine), ("R", on_arginine)):
            if shift:
                at = np.flatnonzero(scan.data == ord(residue))
                owners = np.searchsorted(bounds, at, side="right") - 1
                is_inner = (at >= first_ends[owners]) & (at < last_starts[owners]) & ~is_odd[owners]
                is_free = is_inner & (scan.data[at + 1] != ord("["))
                edits.add_same(owners[is_free], at[is_free], f"{residue}[{shift:+.4f}]")
        whole = edits.applied(bounds)
        if is_odd.any():
            whole = pc.replace_with_mask(whole, pa.array(is_odd), _each_distinct(proforma.filter(is_odd), self.of_text))
        return whole

    def _odd_rows(self, proforma: pa.Array, scan: Scan) -> Flags:
        """The rows in which replacing letters would not do: a name may hold any, and isotopes join a modification."""
        is_odd: Flags = np.diff(scan.bounds) < 2
        is_signed = np.isin(scan.data[scan.starts + 1], list(b"+-"))
        is_odd[scan.rows[~is_signed]] = True
        _, _, on_lysine, on_arginine = self.label.shifts
        for residue, shift in (("K", on_lysine), ("R", on_arginine)):
            if shift:
                is_odd |= to_numpy(pc.match_substring(proforma, f"{residue}["))
        return is_odd

    def _of_first(self, first: str) -> str:
        return _completed(self, first + _FILLER).removesuffix(_FILLER)

    def _of_last(self, last: str) -> str:
        return _completed(self, _FILLER + last).partition(_FILLER)[2]


@lru_cache(maxsize=2**12)
def _completed(completion: Completion, proforma: str) -> str:
    return completion.of_text(proforma)


class _Edits:
    """Spans of a column's bytes, and the texts that take their places."""

    def __init__(self, data: NDArray[np.uint8]) -> None:
        self._data = data
        self._texts: list[str] = []
        self._spans: list[Ints] = []  # rows, starts, ends, and which of the texts

    def add(self, rows: Ints, starts: Ints, ends: Ints, change: Callable[[str], str]) -> None:
        """Change some spans. Each distinct text is changed once."""
        examples, kinds = kinds_of(hash_spans(self._data, starts, ends))
        given = [self._data[starts[at] : ends[at]].tobytes().decode() for at in examples.tolist()]
        changed = list(map(change, given))
        differs = np.array([old != new for old, new in zip(given, changed, strict=True)], np.bool_)
        at = np.flatnonzero(differs[kinds])
        self._spans.append(np.stack([rows[at], starts[at], ends[at], kinds[at] + len(self._texts)]))
        self._texts += changed

    def add_same(self, rows: Ints, letters: Ints, text: str) -> None:
        """Put one text in the place of single letters."""
        self._spans.append(np.stack([rows, letters, letters + 1, np.full(len(rows), len(self._texts))]))
        self._texts.append(text)

    def applied(self, bounds: Ints) -> pa.Array:
        spans = np.hstack(self._spans)
        rows, starts, ends, kinds = spans.take(np.argsort(spans[1], kind="stable"), axis=1)
        return spliced(self._data, bounds, rows=rows, starts=starts, ends=ends, texts=self._texts, kinds=kinds)


def _agreed(votes: Iterable[tuple[_Value | None, int]]) -> _Value | None:
    """The one value of the files that tell. Those with few peptides count only if there is no other."""
    told = [(value, peptides) for value, peptides in votes if value is not None]
    values = {value for value, peptides in told if peptides >= TELLING_PEPTIDES} or {value for value, _ in told}
    return values.pop() if len(values) == 1 else None


def _middles(bounds: Ints, scan: Scan) -> tuple[Ints, Ints]:
    """Where in the text each row's first residue ends and its last one begins, with their modifications."""
    starts = bounds[:-1]
    ends = bounds[1:]
    residues_before = scan.places - scan.bounds[scan.rows]

    # `[a]-P[b]EPK[c]-[d]`: a dash and the first residue follow a, and the last residue precedes c or the dash of d.
    first_ends = starts + 1
    is_first = residues_before <= 1
    np.maximum.at(first_ends, scan.rows[is_first], (scan.ends + 2 * (residues_before == 0))[is_first])
    last_starts = ends - 1
    is_last = scan.places == scan.bounds[scan.rows + 1]
    before = scan.starts[is_last] - 1
    np.minimum.at(last_starts, scan.rows[is_last], before - (scan.data[before] == ord("-")))
    return first_ends, last_starts


def _each_distinct(texts: pa.Array, change: Callable[[str], str]) -> pa.Array:
    encoded = texts.dictionary_encode()
    return pa.array(map(change, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
