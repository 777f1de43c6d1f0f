"""The target groups that a protein table reports, and which of them a peptide matches."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    Ints,
    contiguous,
    distinct_pairs,
    group_starts,
    list_lengths,
    owners_of,
    to_numpy,
)

GROUP_COLUMNS = ["proteins", "group", "is_decoy", "q_value", "explained_by"]  # which `ReportedGroups.of` needs


def one_row_each(proteins: pa.Table) -> pa.Table:
    """The table with one row for each `group`. Without grouping, proteins of the same peptides have a row each."""
    starts = group_starts(to_numpy(proteins["group"]))
    if len(starts) == len(proteins):
        return proteins
    names = contiguous(proteins["proteins"])
    united = pa.ListArray.from_arrays(names.offsets.take(np.append(starts, len(names))), names.values)
    return proteins.take(starts).set_column(proteins.schema.get_field_index("proteins"), "proteins", united)


@dataclass(frozen=True)
class ReportedGroups:
    """The target groups, numbered in the order of the table. A protein that was set aside is none of them."""

    ids: Ints  # the column `group`
    is_accepted: Flags
    accessions: pa.Array
    group_of_accession: Ints

    @classmethod
    def of(cls, proteins: pa.Table, q: float) -> ReportedGroups:
        is_reported = pc.and_not(proteins["explained_by"].is_null(), proteins["is_decoy"])
        rows = one_row_each(proteins.filter(is_reported))
        names = contiguous(rows["proteins"])
        return cls(
            ids=to_numpy(rows["group"]),
            is_accepted=to_numpy(rows["q_value"]) <= q,
            accessions=names.flatten(),
            group_of_accession=owners_of(list_lengths(names)),
        )

    def matched_by(self, proteins: pa.Array) -> tuple[Ints, Ints]:
        """Each pair of a list of proteins and a group that has any of them, in the order of the lists."""
        found = to_numpy(pc.index_in(proteins.flatten(), self.accessions).fill_null(-1))
        lists = owners_of(list_lengths(proteins))[found >= 0]
        return distinct_pairs(lists, self.group_of_accession[found[found >= 0]], len(self.ids))


def count_peptides(groups: Sequence[Sequence[str]], peptides: Iterable[pa.Table]) -> list[int]:
    """How many of the peptides match any protein of each group."""
    names = pa.array(groups, pa.list_(pa.string()))
    counts = np.zeros(len(groups), np.int64)
    listed = ReportedGroups(
        ids=np.arange(len(groups)),
        is_accepted=np.ones(len(groups), np.bool_),
        accessions=names.flatten(),
        group_of_accession=owners_of(list_lengths(names)),
    )
    for rows in filter(len, peptides):
        _, matched_groups = listed.matched_by(contiguous(rows["proteins"]))
        counts += np.bincount(matched_groups, minlength=len(groups))
    return list(counts.tolist())
