"""Compare and unite the lists of proteins that matches have."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine import sorting
from percogrid.engine.arrays import (
    Groups,
    Hashes,
    Ints,
    contiguous,
    distinct_pairs,
    list_lengths,
    lists_of,
    owners_of,
    to_numpy,
)
from percogrid.engine.hashing import hash_text


def protein_keys(proteins: pa.Array | pa.ChunkedArray) -> tuple[Hashes, Hashes]:
    """Two keys for each list of proteins: one of the whole set, and one of a single member that stands for it."""
    hashes = hash_text(contiguous(proteins).flatten())
    owners = owners_of(list_lengths(proteins))
    sets, leaders = np.zeros((2, len(proteins)), np.uint64)
    np.add.at(sets, owners, hashes)
    np.maximum.at(leaders, owners, hashes)
    return sets, leaders


def collected(names: pa.Array, owners: Ints, count: int) -> pa.Array:
    """For each of `count` owners, the sorted list of its distinct names."""
    encoded = names.dictionary_encode()
    by_name = to_numpy(pc.sort_indices(encoded.dictionary)).astype(np.int64)
    name_ranks = sorting.argsort(by_name)[to_numpy(encoded.indices)]
    rows, ranks = distinct_pairs(owners, name_ranks, len(by_name))
    return lists_of(np.bincount(rows, minlength=count), encoded.dictionary.take(by_name[ranks]))


def united_lists(lists: pa.Array | pa.ChunkedArray, owners: Ints, count: int) -> pa.Array:
    """The sorted union of each owner's lists."""
    return collected(contiguous(lists).flatten(), np.repeat(owners, list_lengths(lists)), count)


def with_family_proteins(matches: pa.Table, families: Hashes) -> pa.Table:
    """The matches, each with the proteins of all that have its key in `families`.

    A list is left as it is unless another of its family differs from it.
    """
    groups = Groups(families)
    owners = groups.of_rows()
    related = np.flatnonzero(groups.sizes[owners] > 1)
    if not len(related):
        return matches
    lists = contiguous(matches["proteins"])
    sets = np.zeros(len(matches), np.uint64)
    sets[related] = protein_keys(lists.take(related))[0]
    is_mixed = groups.maximum(sets) != ~groups.maximum(~sets)
    changed = np.flatnonzero(is_mixed[owners])
    if not len(changed):
        return matches
    united = united_lists(lists.take(changed), owners[changed], len(is_mixed))
    sources = np.where(is_mixed[owners], len(lists) + owners, np.arange(len(lists)))
    proteins = pa.concat_arrays([lists, united.cast(lists.type)]).take(sources)
    return matches.set_column(matches.schema.get_field_index("proteins"), "proteins", proteins)
