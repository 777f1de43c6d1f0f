"""From matches to peptides."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine import sorting
from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, to_numpy
from percogrid.engine.naming.protein_lists import united_lists


def best_per_peptide(matches: pa.Table, peptides: Groups) -> pa.Table:
    """Each peptide's best match, from the best. It lists the proteins of all the peptide's matches.

    Engines cut long protein lists short, and not always at the same place.
    """
    scores = to_numpy(matches["score"])
    ties = to_numpy(matches["tie"])
    best = peptides.best(scores, ties)
    order = best_first(scores[best], ties[best])
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    proteins = united_lists(matches["proteins"], places[peptides.of_rows()], len(order))
    at = matches.schema.get_field_index("proteins")
    return matches.remove_column(at).take(best[order]).add_column(at, "proteins", proteins)


def best_first(scores: Floats, ties: Hashes) -> Ints:
    """The order of falling score, and of falling tie-breaker among equal scores."""
    by_score = sorting.argsort(-scores)
    ranks = np.zeros(len(scores), np.uint64)
    np.cumsum(np.diff(scores[by_score]) != 0, out=ranks[1:])
    # One integer sort is several times faster than a sort on two columns.
    bits = np.uint64(max(int(ranks[-1]).bit_length(), 1) if len(ranks) else 1)
    keys = ranks << (np.uint64(64) - bits) | ~ties[by_score] >> bits
    return by_score[sorting.argsort(keys)]
