"""Which peptides measure each item of a level, such as each protein group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Ints, bounds_of, owners_of, ranges, to_numpy
from percogrid.engine.quantification.ion_keys import UNKNOWN, AcceptedPeptides


@dataclass(frozen=True)
class ItemLinks:
    """The items that each accepted peptide measures. Both are numbered from 0."""

    bounds: Ints  # of each peptide among `items`
    items: Ints
    is_exclusive: Flags  # for each of those: the peptide can come from nothing else

    @classmethod
    def of(cls, peptides: Ints, items: Ints, is_exclusive: Flags, peptide_count: int) -> ItemLinks:
        """From a pair of a peptide and an item for each link."""
        order = np.lexsort((items, peptides))
        return cls(bounds_of(np.bincount(peptides, minlength=peptide_count)), items[order], is_exclusive[order])

    def spread(self, peptides: Ints) -> tuple[Ints, Ints]:
        """Each pair of a place in `peptides` and a link of the peptide there, which is a place in `items`."""
        starts = self.bounds[peptides]
        counts = self.bounds[peptides + 1] - starts
        return owners_of(counts), ranges(starts, counts)


def measuring_peptides(links: pa.Table, key: str, accepted: AcceptedPeptides) -> tuple[ItemLinks, pa.Table]:
    """The links of a level, and a row for each of its items, with `key` and `is_razor`.

    `links` is a table like `peptide_groups`, whose column `key` numbers the items. An item is measured by its unique
    peptides. Only one that has none is measured by its razor peptides, whose signal may partly be of other items.
    Sites have no such marks: each is measured by all the peptides that carry it.
    """
    peptides = accepted.numbers_of(links["proforma"])
    names, items = np.unique(to_numpy(links[key]), return_inverse=True)
    if "is_unique" not in links.column_names:
        is_known = peptides != UNKNOWN
        everywhere = np.ones(is_known.sum(), np.bool_)
        return ItemLinks.of(peptides[is_known], items[is_known], everywhere, len(accepted.alike)), pa.table(
            {key: names}
        )
    is_unique = to_numpy(links["is_unique"])
    has_unique = np.bincount(items, is_unique, len(names)) > 0
    measures = np.where(has_unique[items], is_unique, to_numpy(links["is_razor"])) & (peptides != UNKNOWN)
    rows = pa.table({key: names, "is_razor": ~has_unique})
    is_exclusive = to_numpy(links["is_exclusive"])
    return ItemLinks.of(peptides[measures], items[measures], is_exclusive[measures], len(accepted.alike)), rows
