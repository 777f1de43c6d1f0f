"""Part a whole column of peptides into residues and what stands between them, without a loop over its rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine import kernels
from percogrid.engine.arrays import Flags, Hashes, Ints, bounds_of, kinds_of, owners_of, ranges, text_bytes
from percogrid.engine.hashing import hash_spans

_RESIDUE = 1
_OPENS = 2
_CLOSES = 3
_KINDS = np.zeros(256, np.uint8)
_KINDS[ord("A") : ord("Z") + 1] = _RESIDUE
_KINDS[list(b"[({")] = _OPENS
_KINDS[list(b"])}")] = _CLOSES


class Scan(NamedTuple):
    """A column of peptides, parted into residues and the spans of other text between them."""

    data: NDArray[np.uint8]  # the text of all rows
    residues: NDArray[np.uint8]
    bounds: Ints  # of each row among the residues
    starts: Ints  # of each span of other text, as are the next three
    ends: Ints
    rows: Ints
    places: Ints  # how many residues of all rows stand before it

    def labels(self) -> tuple[list[str], Hashes, Ints]:
        """The distinct texts inside the spans, which are brackets; a hash of each; and which one each span holds."""
        hashes = hash_spans(self.data, self.starts, self.ends)
        examples, kinds = kinds_of(hashes)
        texts = (self.data[self.starts[at] + 1 : self.ends[at] - 1] for at in examples)
        return [text.tobytes().decode(errors="replace") for text in texts], hashes[examples], kinds


def scan_gaps(peptides: pa.Array) -> tuple[Scan, Flags]:
    """Scan peptides in any notation, leaving out their flanks.

    The scan means nothing for the flagged rows, whose brackets do not pair up.
    """
    data, starts, ends = text_bytes(peptides)
    if kernels.library:
        residues = np.empty_like(data)
        bounds = np.empty(len(starts) + 1, np.int64)
        is_unpaired = np.empty(len(starts), np.bool_)
        gaps = np.empty((4, (len(data) + len(starts)) // 2), np.int64)  # most of which is never touched
        count = kernels.library.scan_gaps(data, starts, ends, len(starts), residues, bounds, is_unpaired, *gaps)
        return Scan(data, residues[: bounds[-1]].copy(), bounds, *gaps[:, :count].copy()), is_unpaired
    row_starts = np.append(starts, len(data) - 8)
    is_flanked = (ends - starts >= 5) & (data[starts + 1] == ord(".")) & (data[ends - 2] == ord("."))
    flanks = np.concatenate([at[is_flanked] for at in (starts, starts + 1, ends - 2, ends - 1)])
    kinds = _KINDS.take(data)
    kinds[flanks] = 0
    is_unpaired = _hide_bracketed_letters(kinds, row_starts)
    is_residue = kinds == _RESIDUE
    is_gap = ~is_residue
    is_gap[flanks] = is_gap[-8:] = False

    gap_starts, gap_ends = _stretches(is_gap, row_starts)
    rows = np.searchsorted(row_starts, gap_starts, side="right") - 1
    lost = bounds_of(gap_ends - gap_starts)  # bytes of gaps before each gap
    lengths = ends - starts - 4 * is_flanked - np.diff(lost[bounds_of(np.bincount(rows, minlength=len(starts)))])
    places = gap_starts - lost[:-1] - bounds_of(4 * is_flanked)[rows] - 2 * is_flanked[rows]
    scan = Scan(
        data=data,
        residues=data[is_residue],
        bounds=bounds_of(lengths),
        starts=gap_starts,
        ends=gap_ends,
        rows=rows,
        places=places,
    )
    return scan, is_unpaired


def scan_brackets(proforma: pa.Array | pa.ChunkedArray) -> Scan:
    """A span for each square bracket that opens. It ends with the next closing one, or with its peptide."""
    data, starts, ends = text_bytes(proforma)
    if kernels.library:
        residues = np.empty_like(data)
        bounds = np.empty(len(starts) + 1, np.int64)
        opens, closes, rows, places = np.empty((4, np.count_nonzero(data == ord("["))), np.int64)
        kernels.library.scan_brackets(data, starts, ends, len(starts), residues, bounds, opens, closes, rows, places)
        return Scan(data, residues[: bounds[-1]], bounds, starts=opens, ends=closes + 1, rows=rows, places=places)
    owners = owners_of(ends - starts)
    text = data[: len(owners)]
    opens = np.flatnonzero(text == ord("["))
    closing = np.append(np.flatnonzero(text == ord("]")), len(text))
    closes = np.minimum(closing[np.searchsorted(closing, opens)], ends[owners[opens]] - 1)
    is_residue = _KINDS.take(text) == _RESIDUE
    is_residue[ranges(opens, closes - opens + 1)] = False
    at = np.flatnonzero(is_residue)
    lengths = np.bincount(owners[at], minlength=len(starts))
    return Scan(
        data=data,
        residues=text[at],
        bounds=bounds_of(lengths),
        starts=opens,
        ends=closes + 1,
        rows=owners[opens],
        places=np.searchsorted(at, opens),
    )


def _hide_bracketed_letters(kinds: NDArray[np.uint8], row_starts: Ints) -> Flags:
    """Mark the letters between brackets as no residues, and flag the rows whose brackets do not pair up."""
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
