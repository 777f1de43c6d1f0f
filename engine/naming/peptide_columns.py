"""Parse a whole column of peptides, without a loop over its rows.

A notation is residues with *gaps* between them: brackets, symbols, a charge. A column has few distinct gaps.
So `parse_peptide` reads each once, in a short made-up peptide, and its answer is spliced into every row. Only the
rows with a gap that does not stand by itself, such as `#Oxidation:4`, are parsed one by one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Ints, bounds_of, contiguous, text_bytes, to_numpy
from percogrid.engine.hashing import combine, hash_spans
from percogrid.engine.naming.peptides import parse_peptide

_RESIDUE, _OPENS, _CLOSES = 1, 2, 3
_KINDS = np.zeros(256, np.uint8)
_KINDS[ord("A") : ord("Z") + 1], _KINDS[list(b"[({")], _KINDS[list(b"])}")] = _RESIDUE, _OPENS, _CLOSES
_FILLER = "GG"


@dataclass(frozen=True)
class ParsedPeptides:
    sequence: pa.Array  # null for a text that is no peptide
    proforma: pa.Array  # such a text stays as it is, so that different ones stay different
    charge: NDArray[np.int16]  # 0 where the notation holds none


def parse_peptides(peptides: pa.Array | pa.ChunkedArray) -> ParsedPeptides:
    texts = contiguous(peptides)
    data, starts, ends = text_bytes(texts)
    row_starts = np.append(starts, len(data) - 8)
    is_flanked = (ends - starts >= 5) & (data[starts + 1] == ord(".")) & (data[ends - 2] == ord("."))
    flanks = np.concatenate([at[is_flanked] for at in (starts, starts + 1, ends - 2, ends - 1)])
    kinds = _KINDS.take(data)
    kinds[flanks] = 0
    is_odd = _hide_bracketed_letters(kinds, row_starts)
    is_residue = kinds == _RESIDUE
    is_gap = ~is_residue
    is_gap[flanks] = is_gap[-8:] = False

    gap_starts, gap_ends = _stretches(is_gap, row_starts)
    rows = np.searchsorted(row_starts, gap_starts, side="right") - 1
    gap_counts = np.bincount(rows, minlength=len(texts))
    lost = bounds_of(gap_ends - gap_starts)  # bytes of gaps before each gap
    lengths = ends - starts - 4 * is_flanked - np.diff(lost[bounds_of(gap_counts)])
    bounds = bounds_of(lengths)
    places = gap_starts - lost[:-1] - bounds_of(4 * is_flanked)[rows] - 2 * is_flanked[rows]  # among all residues
    residues = data[is_residue]

    is_first, is_last = places == bounds[rows], places == bounds[rows + 1]
    before = np.where(is_first, 0, data[gap_starts - 1])
    _, examples, gap_kinds = np.unique(
        combine(hash_spans(data, gap_starts, gap_ends), before, is_last), return_index=True, return_inverse=True
    )
    answers = [
        _standard_gap(data[gap_starts[at] : gap_ends[at]].tobytes(), int(before[at]), bool(is_last[at]))
        for at in examples.tolist()
    ]
    is_odd[rows[np.array([answer is None for answer in answers], np.bool_)[gap_kinds]]] = True
    is_odd |= lengths == 0
    charges = np.zeros(len(texts), np.int16)
    charges[rows[is_last]] = np.array([answer[1] if answer else 0 for answer in answers], np.int16)[gap_kinds[is_last]]

    # Each row is cut into pieces that end at a gap or at the row's end, and each piece gets its gap's new text.
    row_pieces, gap_pieces = bounds_of(gap_counts + 1), np.arange(len(rows)) + rows
    cuts, endings = np.zeros(row_pieces[-1] + 1, np.int64), np.full(row_pieces[-1], len(answers))
    cuts[row_pieces], cuts[gap_pieces + 1], endings[gap_pieces] = bounds, places, gap_kinds
    spelled = pa.array([*(answer[0] if answer else "" for answer in answers), ""], pa.string()).take(endings)
    joined, piece_starts, piece_ends = text_bytes(pc.binary_join_element_wise(_strings(residues, cuts), spelled, ""))
    proforma = _strings(joined, np.append(piece_starts[row_pieces[:-1]], piece_ends[-1:] if len(texts) else 0))
    parsed = ParsedPeptides(_strings(residues, bounds), proforma, charges)
    return _with_odd_rows(parsed, texts, is_odd) if is_odd.any() else parsed


def _hide_bracketed_letters(kinds: NDArray[np.uint8], row_starts: Ints) -> Flags:
    """Letters between brackets are no residues. Returns the rows whose brackets do not pair up."""
    brackets = np.flatnonzero(kinds > _RESIDUE)
    depths = bounds_of(np.where(kinds[brackets] == _OPENS, 1, -1))
    first = np.searchsorted(brackets, row_starts)
    is_unpaired: Flags = np.diff(depths[first]) != 0
    counts = np.diff(first)
    is_inside = (depths[1:] > np.repeat(depths[first[:-1]], counts)) & ~np.repeat(is_unpaired, counts)
    kinds[np.repeat(np.append(False, is_inside), np.diff(brackets, prepend=0, append=len(kinds)))] = 0
    return is_unpaired


def _stretches(flags: Flags, row_starts: Ints) -> tuple[Ints, Ints]:
    """Where each stretch of set flags starts and ends. None runs on into the next row."""
    edges = np.flatnonzero(np.diff(flags, prepend=False))
    inner = np.unique(row_starts[flags[row_starts] & flags[row_starts - 1]])
    edges = np.sort(np.concatenate([edges, inner, inner])) if len(inner) else edges
    return edges[::2], edges[1::2]


@lru_cache(maxsize=2**16)
def _standard_gap(gap: bytes, before: int, is_last: bool) -> tuple[str, int] | None:
    """The gap as ProForma has it, and its charge. None unless it bears on its own place alone."""
    left, right = _FILLER + chr(before) if before else "", "" if is_last else _FILLER
    parsed = None if b"<" in gap or b">" in gap[-1:] else parse_peptide(left + gap.decode() + right)
    if parsed is None or parsed.sequence != left + right:
        return None
    whole = parsed.proforma
    if not (whole.startswith(left) and whole.endswith(right)):
        return None
    return whole[len(left) : len(whole) - len(right)], min(parsed.charge or 0, 1000)


def _strings(data: NDArray[np.uint8], bounds: Ints) -> pa.Array:
    return pa.StringArray.from_buffers(len(bounds) - 1, pa.py_buffer(bounds.astype(np.int32)), pa.py_buffer(data))


def _with_odd_rows(parsed: ParsedPeptides, texts: pa.Array, is_odd: Flags) -> ParsedPeptides:
    encoded, mask = texts.filter(is_odd).dictionary_encode(), pa.array(is_odd)
    given = encoded.dictionary.to_pylist()
    forms = list(map(parse_peptide, given))
    sequences = pa.array([form and form.sequence for form in forms], pa.string())
    spelled = pa.array([form.proforma if form else text for form, text in zip(forms, given, strict=True)], pa.string())
    charges = np.array([min(form.charge or 0, 1000) if form else 0 for form in forms], np.int16)
    parsed.charge[is_odd] = charges[to_numpy(encoded.indices)]
    return ParsedPeptides(
        pc.replace_with_mask(parsed.sequence, mask, sequences.take(encoded.indices)),
        pc.replace_with_mask(parsed.proforma, mask, spelled.take(encoded.indices)),
        parsed.charge,
    )
