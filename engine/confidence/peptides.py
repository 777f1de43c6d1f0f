"""From matches to peptides."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, contiguous, list_lengths, lists_of, to_numpy
from percogrid.engine.loading.keys import protein_keys


def best_per_peptide(matches: pa.Table, peptides: Groups) -> pa.Table:
    """Each peptide's best match, from the best. It lists the proteins of all the peptide's matches.

    Engines cut long protein lists short, and not always at the same place.
    """
    scores, ties = to_numpy(matches["score"]), to_numpy(matches["tie"])
    best = peptides.best(scores, ties)
    order = best_first(scores[best], ties[best])
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    proteins = united_lists(matches["proteins"], places[peptides.of_rows()], len(order))
    at = matches.schema.get_field_index("proteins")
    return matches.remove_column(at).take(best[order]).add_column(at, "proteins", proteins)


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


def best_first(scores: Floats, ties: Hashes) -> Ints:
    """The order of falling score, and of falling tie-breaker among equal scores."""
    by_score = np.argsort(-scores)
    ranks = np.zeros(len(scores), np.uint64)
    np.cumsum(np.diff(scores[by_score]) != 0, out=ranks[1:])
    # One integer sort is several times faster than a sort on two columns.
    bits = np.uint64(max(int(ranks[-1]).bit_length(), 1) if len(ranks) else 1)
    keys = ranks << (np.uint64(64) - bits) | ~ties[by_score] >> bits
    return by_score[np.argsort(keys)]


def united_lists(lists: pa.Array | pa.ChunkedArray, owners: Ints, count: int) -> pa.Array:
    """For each owner, the sorted union of its lists."""
    encoded = contiguous(lists).flatten().dictionary_encode()
    by_name = to_numpy(pc.sort_indices(encoded.dictionary)).astype(np.int64)
    width = max(len(by_name), 1)
    pairs = np.sort(np.repeat(owners, list_lengths(lists)) * width + np.argsort(by_name)[to_numpy(encoded.indices)])
    rows, ranks = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], width)
    return lists_of(np.bincount(rows, minlength=count), encoded.dictionary.take(by_name[ranks]))
