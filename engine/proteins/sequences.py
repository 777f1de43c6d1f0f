"""Where peptides stand in the sequences of a database. I and L, which have one mass, count as one residue."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Ints,
    contiguous,
    distinct,
    list_lengths,
    lists_of,
    owners_of,
    ranges,
    text_bytes,
    to_numpy,
)
from percogrid.engine.hashing import hash_spans

Bytes = NDArray[np.uint8]

_KEY_RESIDUES = 7  # a peptide is looked for by its first few residues
_TOO_LONG_FOR_CHANCE = 9
_FILTER_BITS = 24
_SPREAD = np.uint64(0x9E3779B97F4A7C15)
_CHUNK = 2**19  # residues that are scanned at once
_L_FOR_I = np.arange(256, dtype=np.uint8)
_L_FOR_I[ord("I")] = ord("L")


@dataclass(frozen=True)
class Sequences:
    """All proteins of a database, one after the other."""

    residues: Bytes  # eight spare bytes follow
    bounds: Ints  # where each protein begins, and where the last one ends
    sites: Bytes  # a bit for each residue: the enzyme cuts before it, or a protein begins there or just before

    def is_site(self, positions: Ints) -> Flags:
        found: Flags = (self.sites[positions >> 3] >> (7 - (positions & 7)) & 1) == 1
        return found

    def proteins_at(self, positions: Ints) -> Ints:
        return np.searchsorted(self.bounds, positions, side="right") - 1


@dataclass(frozen=True)
class Places:
    """Each place at which a peptide stands."""

    peptides: Ints
    starts: Ints  # among the residues of all proteins
    ends: Ints

    def where(self, kept: Flags) -> Places:
        return Places(self.peptides[kept], self.starts[kept], self.ends[kept])


def entries_of(names: pa.Array, accessions: pa.Array) -> tuple[Ints, Flags]:
    """Each name's place among the accessions of a database, or -1; and whether it is only an accession's middle.

    Engines may report `sp|P02769|ALBU_BOVIN` as `P02769`.
    """
    whole, middle = (
        to_numpy(pc.index_in(names, known).fill_null(-1)) for known in (accessions, short_accessions(accessions))
    )
    return np.where(whole < 0, middle, whole).astype(np.int64), (whole < 0) & (middle >= 0)


def short_accessions(accessions: pa.Array) -> pa.Array:
    """The middle of each accession that has one, as `P02769` of `sp|P02769|ALBU_BOVIN`."""
    return pc.replace_substring_regex(accessions, r"^[A-Za-z]+\|([^|]*)\|.*", r"\1")


def locate(peptides: pa.Array, database: Sequences) -> Places:
    """Every place in the database at which these bare sequences stand."""
    data, starts, ends = text_bytes(peptides.fill_null(""))
    data = _L_FOR_I.take(data)
    lengths = ends - starts
    hashes = hash_spans(data, starts, ends)
    widths = np.minimum(lengths, _KEY_RESIDUES)
    searches = [_Search(data, starts, np.flatnonzero(widths == width), width) for width in set(widths.tolist()) - {0}]
    found = [np.zeros((2, 0), np.int64)]
    for offset, chunk in _chunks(database.residues, int(lengths.max(initial=0))):
        for search in searches:
            rows, at = search.candidates(chunk)
            fits = offset + at + lengths[rows] <= database.bounds[database.proteins_at(offset + at) + 1]
            rows = rows[fits]
            at = at[fits]
            agrees = hash_spans(chunk, at, at + lengths[rows]) == hashes[rows]
            found.append(np.array([rows[agrees], offset + at[agrees]]))
    rows, at = np.concatenate(found, axis=1)
    return Places(rows, at, at + lengths[rows])


def _chunks(residues: Bytes, overlap: int) -> Iterator[tuple[int, Bytes]]:
    for offset in range(0, len(residues) - 8, _CHUNK):
        yield offset, _L_FOR_I.take(residues[offset : offset + _CHUNK + overlap + 8])


class _Search:
    """Finds where the first `width` residues of some peptides stand."""

    def __init__(self, data: Bytes, starts: Ints, rows: Ints, width: int) -> None:
        self._mask = np.uint64(2 ** (8 * width) - 1)
        keys = _words(data)[starts[rows]] & self._mask
        order = np.argsort(keys)
        self._keys = keys[order]
        self._rows = rows[order]
        self._is_possible = np.zeros(2**_FILTER_BITS, np.bool_)
        self._is_possible[_slots(keys)] = True

    def candidates(self, chunk: Bytes) -> tuple[Ints, Ints]:
        keys = _words(chunk)[: min(_CHUNK, len(chunk) - 8)] & self._mask
        at = np.flatnonzero(self._is_possible[_slots(keys)])
        first = np.searchsorted(self._keys, keys[at])
        last = np.searchsorted(self._keys, keys[at], side="right")
        return self._rows[ranges(first, last - first)], np.repeat(at, last - first)


def _words(data: Bytes) -> NDArray[np.uint64]:
    return np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))


def _slots(keys: NDArray[np.uint64]) -> Ints:
    return (keys * _SPREAD >> np.uint64(64 - _FILTER_BITS)).view(np.int64)


def complete_proteins(
    peptides: pa.Array,
    proteins: pa.Array,
    is_decoy: Flags,
    database: Sequences,
    accessions: pa.Array,
    is_decoy_entry: Flags,
) -> tuple[pa.Array, Places]:
    """Each peptide's proteins, with the others of its label that hold it; and its places in all of them.

    An engine names only the proteins of one spelling, although no spectrum tells I from L, and only those from
    which a perfect enzyme cuts the peptide. A short peptide stands in some protein by chance, so it is taken to
    come from there only if the enzyme cuts it out as well as from those that are named.
    """
    encoded = proteins.flatten().dictionary_encode()
    rows = owners_of(list_lengths(proteins))
    entries, is_middle = (values[to_numpy(encoded.indices)] for values in entries_of(encoded.dictionary, accessions))
    places = locate(peptides, database)
    count = len(accessions)
    pairs = places.peptides * count + database.proteins_at(places.starts)
    is_named = np.isin(pairs, (rows * count + entries)[entries >= 0])

    cuts = database.is_site(places.starts).astype(np.int64) + database.is_site(places.ends)
    needed = np.full(len(peptides), -1)
    np.maximum.at(needed, places.peptides[is_named], cuts[is_named])
    needed = needed[places.peptides]
    is_plausible = (cuts >= needed) | (places.ends - places.starts >= _TOO_LONG_FOR_CHANCE)
    is_added = ~is_named & (needed >= 0) & is_plausible & (is_decoy_entry[pairs % count] == is_decoy[places.peptides])
    if not is_added.any():
        return proteins, places.where(is_named)

    new_rows, new_entries = np.divmod(distinct(pairs[is_added]), count)
    whole = accessions.take(new_entries)
    names = pc.if_else(np.bincount(rows, is_middle, len(peptides))[new_rows] > 0, short_accessions(whole), whole)
    united = pa.table({"row": np.append(rows, new_rows), "name": pa.concat_arrays([proteins.flatten(), names])})
    united = united.sort_by([("row", "ascending"), ("name", "ascending")])
    lengths = np.bincount(to_numpy(united["row"]), minlength=len(peptides))
    return lists_of(lengths, contiguous(united["name"])), places.where(is_named | is_added)


def coverage(places: Iterator[Places], database: Sequences) -> Floats:
    """The share of each protein's residues that the places cover."""
    is_covered = np.zeros(len(database.residues), np.bool_)
    for some in places:
        is_covered[ranges(some.starts, some.ends - some.starts)] = True
    covered = np.bincount(database.proteins_at(np.flatnonzero(is_covered)), minlength=len(database.bounds) - 1)
    return covered / np.maximum(np.diff(database.bounds), 1)
