"""What the peptides say about proteins, in a form that stays small and merges across partitions.

Inference does not care which peptide is which. It needs, for each set of proteins that peptides
point to (a *pattern*), how many peptides there are at each PEP, and how many of them are accepted.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Groups,
    Hashes,
    Ints,
    bounds_of,
    contiguous,
    distinct_pairs,
    list_lengths,
    lists_of,
    owners_of,
    to_numpy,
)
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.naming.decoys import ADDED_MARK, ADDED_PREFIX, DecoyMark, is_marked

EVIDENCE_SCHEMA = pa.schema(
    [
        ("pattern", pa.uint64()),
        ("proteins", pa.list_(pa.string())),
        ("is_decoy", pa.bool_()),
        ("peps", pa.list_(pa.float64())),
        ("counts", pa.list_(pa.int64())),
        ("accepted", pa.int64()),
        ("picked_pep", pa.float64()),  # of the best peptide, as the picked groups take it
    ]
)

EXACT_UP_TO_PEPTIDES = 500_000  # with more, PEPs are rounded by `coarsen`
_STEPS_PER_LOG_ODDS = 32
_MERGE_AFTER_ENTRIES = 2_000_000


def coarsen(peps: Floats) -> Floats:
    """Round PEPs by at most 1.6% of their odds, so that millions of peptides share a few values."""
    inside = np.clip(peps, 1e-300, 1 - 1e-6)
    log_odds = np.rint(np.log(inside / (1 - inside)) * _STEPS_PER_LOG_ODDS) / _STEPS_PER_LOG_ODDS
    return np.where(peps >= 1, 1, 1 / (1 + np.exp(-log_odds)))


def collect(
    proteins: pa.Array,
    is_decoy: Flags,
    peps: Floats,
    marks: Sequence[DecoyMark],
    is_accepted: Flags | None = None,
    picked_peps: Floats | None = None,
) -> pa.Table:
    """The evidence of distinct peptides. Those that name no protein give none.

    Fido gets `peps`. The picked groups get `picked_peps`, or else the same.
    """
    encoded = proteins.flatten().dictionary_encode()
    names = encoded.dictionary
    ids = to_numpy(encoded.indices)
    rows = owners_of(list_lengths(proteins))

    # A target match supports only target proteins and a decoy match only decoys, so no group is both.
    agrees = is_marked(names, [*marks, ADDED_MARK])[ids] == is_decoy[rows]
    has_agreeing = np.bincount(rows[agrees], minlength=len(proteins)) > 0
    needs_prefix = (is_decoy & ~has_agreeing)[rows]
    if needs_prefix.any():
        ids = ids + needs_prefix * len(names)
        names = pa.concat_arrays([names, pc.binary_join_element_wise(ADDED_PREFIX, names, "")])
    counts = agrees | ~has_agreeing[rows]
    rows, ids = distinct_pairs(rows[counts], ids[counts], len(names))

    # A pattern's key is the sum of its proteins' hashes, so their order does not matter.
    sums = np.zeros(len(proteins), np.uint64)
    np.add.at(sums, rows, hash_text(names)[ids])
    lengths = np.bincount(rows, minlength=len(proteins))
    named = np.flatnonzero(lengths)
    keys = combine(sums, is_decoy)[named]
    groups = Groups(keys)
    first = named[groups.order[groups.starts]]
    lists = lists_of(lengths, pa.array(ids)).take(first)
    accessions = lists_of(lengths[first], names.take(lists.flatten()))
    patterns = keys[groups.order[groups.starts]]
    owners = groups.of_rows()
    accepted = np.bincount(owners[:0] if is_accepted is None else owners[is_accepted[named]], minlength=len(patterns))
    table = _table(
        keys=patterns,
        proteins=accessions,
        is_decoy=is_decoy[first],
        accepted=accepted,
        patterns=owners,
        peps=peps[named],
        counts=np.ones(len(named), np.int64),
    )
    return _with_picked_peps(table, owners, (peps if picked_peps is None else picked_peps)[named])


def merge(parts: Iterable[pa.Table]) -> pa.Table:
    """Add evidence up, holding only a few parts at a time."""
    pending = [EVIDENCE_SCHEMA.empty_table()]
    entries = 0
    for part in parts:
        pending.append(part)
        entries += int(list_lengths(part["peps"]).sum())
        if entries > _MERGE_AFTER_ENTRIES:
            pending = [_joined(pending)]
            entries = 0
    return _joined(pending)


def outline(part: pa.Table) -> pa.Table:
    """The evidence as if each peptide had its pattern's best PEP: the same graph, in a fraction of the size."""
    starts = bounds_of(list_lengths(part["peps"]))[:-1]
    ones = np.ones(len(part), np.int64)
    peps, counts = (to_numpy(contiguous(part[name]).flatten()) for name in ("peps", "counts"))
    for name, values in (("peps", peps[starts]), ("counts", np.add.reduceat(counts, starts))):
        part = part.set_column(part.schema.get_field_index(name), name, lists_of(ones, pa.array(values)))
    return part


def of_outlines(
    *, names: pa.Array, is_decoy: Flags, peps: Floats, counts: Ints, accepted: Ints, picked_peps: Floats
) -> pa.Table:
    """The outline of patterns that have been given other `names`, by which some may have become one."""
    sums = np.zeros(len(names), np.uint64)
    np.add.at(sums, owners_of(list_lengths(names)), hash_text(names.flatten()))
    ones = np.ones(len(names), np.int64)
    entries = [lists_of(ones, pa.array(values)) for values in (peps, counts)]
    columns = [combine(sums, is_decoy), names, is_decoy, *entries, accepted, picked_peps]
    return outline(_by_pattern(pa.table(columns, schema=EVIDENCE_SCHEMA)))


def _joined(parts: list[pa.Table]) -> pa.Table:
    filled = [part for part in parts if len(part)]
    return filled[0] if len(filled) == 1 else _by_pattern(pa.concat_tables(parts))


def _by_pattern(table: pa.Table) -> pa.Table:
    groups = Groups(to_numpy(table["pattern"]))
    first = table.select(["pattern", "proteins", "is_decoy"]).take(groups.order[groups.starts])
    joined = _table(
        keys=to_numpy(first["pattern"]),
        proteins=contiguous(first["proteins"]),
        is_decoy=to_numpy(first["is_decoy"]),
        accepted=np.add.reduceat(to_numpy(table["accepted"])[groups.order], groups.starts),
        patterns=np.repeat(groups.of_rows(), list_lengths(table["peps"])),
        peps=to_numpy(contiguous(table["peps"]).flatten()),
        counts=to_numpy(contiguous(table["counts"]).flatten()),
    )
    return _with_picked_peps(joined, groups.of_rows(), to_numpy(table["picked_pep"]))


def _with_picked_peps(table: pa.Table, patterns: Ints, peps: Floats) -> pa.Table:
    best = np.ones(len(table))
    np.minimum.at(best, patterns, peps)
    return table.append_column("picked_pep", [best])


def _table(
    keys: Hashes, proteins: pa.Array, is_decoy: Flags, accepted: Ints, patterns: Ints, peps: Floats, counts: Ints
) -> pa.Table:
    """The evidence without `picked_pep`. The first four arguments are per pattern, and the others per entry."""
    values, ranks = np.unique(peps, return_inverse=True)
    entries = Groups(patterns * len(values) + ranks)
    first = entries.order[entries.starts]
    lengths = np.bincount(patterns[first], minlength=len(keys))
    sums = np.add.reduceat(counts[entries.order], entries.starts)
    columns = [keys, proteins, is_decoy, lists_of(lengths, pa.array(peps[first])), lists_of(lengths, pa.array(sums))]
    return pa.table([*columns, accepted], schema=pa.schema(list(EVIDENCE_SCHEMA)[:-1]))
