"""The fewest sites that explain the observations.

A peptide that several proteins share is put into one of them, and placements that are not told apart become one site.
Positions here are *addresses*: slots counted through the whole database, so that two peptides which cover one residue
give it the same address.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import (
    Flags,
    Groups,
    Hashes,
    Ints,
    bounds_of,
    contiguous,
    list_lengths,
    owners_of,
    ranges,
    to_numpy,
)
from percogrid.engine.hashing import combine
from percogrid.engine.sites.placements import SLOTS

_WEIGHT_OF_REJECTED = 1e-3  # such observations only break ties


def chosen_starts(observations: pa.Table, kinds: Ints, is_sure: Flags, is_in_accepted: Flags, ranks: Ints) -> Ints:
    """Where in the database each observation is put, of the places in its column `starts`.

    A protein of an accepted group comes first, then the place whose site most observations could have, then the
    protein that ranks best. `kinds` number the modifications. The last two arguments have a value for each place.
    """
    places = contiguous(observations["starts"])
    owners = owners_of(list_lengths(places))
    starts = to_numpy(places.flatten())
    weights = np.where(is_sure, 1, _WEIGHT_OF_REJECTED)
    own = combine(SLOTS * starts + to_numpy(observations["slot"])[owners], kinds[owners])

    others = contiguous(observations["others"])
    sizes = list_lengths(others)
    repeated = owners_of(sizes[owners])
    other_slots = to_numpy(others.flatten())[ranges(bounds_of(sizes)[owners], sizes[owners])]
    possible = combine(SLOTS * starts[repeated] + other_slots, kinds[owners[repeated]])

    sites = Groups(np.append(own, possible)).of_rows()
    support = np.bincount(sites, weights[np.append(owners, owners[repeated])]).round(6)[sites[: len(own)]]
    return np.asarray(starts[Groups(owners).best(is_in_accepted, support, -ranks, -starts)])


def settled_sites(own: Ints, others: pa.Array, peptides: Hashes, is_sure: Flags, order: Ints) -> Ints:
    """The site that each observation counts for. Sites are numbers; `others` lists those that it might also be of.

    An observation without doubts keeps its `own` site. The ambiguous ones go in this `order`, from the best. Each joins
    a site that an accepted PSM shows beyond doubt, or else an earlier ambiguous one with which it has a candidate in
    common. Two modifications of one peptide never join the same site.
    """
    sites = own.copy()
    is_ambiguous = list_lengths(others) > 0
    certain = set(own[is_sure & ~is_ambiguous].tolist())
    founded: dict[int, int] = {}  # for each candidate of an ambiguous site, that site
    taken: dict[tuple[int, int], int] = {}  # for a peptide and a site, the placement that joined it
    ambiguous = order[is_ambiguous[order]]
    described = zip(
        own[ambiguous].tolist(), others.take(ambiguous).to_pylist(), peptides[ambiguous].tolist(), strict=True
    )
    for row, (placed, alternatives, peptide) in zip(ambiguous.tolist(), described, strict=True):
        candidates = [placed, *alternatives]
        existing = [site for site in candidates if site in certain]
        existing += [founded[site] for site in candidates if site in founded]
        site = next((site for site in existing if taken.get((peptide, site), placed) == placed), None)
        if site is None:
            site = placed
            founded[placed] = placed
            for candidate in alternatives:
                founded.setdefault(candidate, placed)
        taken[peptide, site] = placed
        sites[row] = site
    return sites
