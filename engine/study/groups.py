"""The target groups that a protein table reports, and which of them a peptide matches."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Ints, contiguous, group_starts, list_lengths, owners_of, to_numpy

GROUP_COLUMNS = ["proteins", "group", "is_decoy", "q_value", "explained_by"]  # which `ReportedGroups.of` needs


def one_row_each(proteins: pa.Table) -> pa.Table:
    """Without grouping, proteins of the same peptides follow each other under one `group`. They become one row."""
    starts = group_starts(to_numpy(proteins["group"]))
    if len(starts) == len(proteins):
        return proteins
    names = contiguous(proteins["proteins"])
    united = pa.ListArray.from_arrays(names.offsets.take(np.append(starts, len(names))), names.values)
    return proteins.take(starts).set_column(proteins.schema.get_field_index("proteins"), "proteins", united)


@dataclass(frozen=True)
class ReportedGroups:
    """Numbered in the order of the table. A protein that was set aside for another is none of them."""

    ids: Ints  # the column `group`
    is_accepted: Flags
    accessions: pa.Array
    owners: Ints  # of each accession

    @classmethod
    def of(cls, proteins: pa.Table, q: float) -> ReportedGroups:
        rows = one_row_each(proteins.filter(pc.and_not(proteins["explained_by"].is_null(), proteins["is_decoy"])))
        names = contiguous(rows["proteins"])
        return cls(
            to_numpy(rows["group"]), to_numpy(rows["q_value"]) <= q, names.flatten(), owners_of(list_lengths(names))
        )

    def matched_by(self, proteins: pa.Array) -> tuple[Ints, Ints]:
        """Each pair of a list of proteins and a group that has any of them, in the order of the lists."""
        found = to_numpy(pc.index_in(proteins.flatten(), self.accessions).fill_null(-1))
        lists = owners_of(list_lengths(proteins))[found >= 0]
        width = max(len(self.ids), 1)
        pairs = np.sort(lists * width + self.owners[found[found >= 0]])
        return np.divmod(pairs[group_starts(pairs)], width)


def count_peptides(groups: Sequence[Sequence[str]], peptides: Iterable[pa.Table]) -> list[int]:
    """For each group, the peptides that match any of its proteins."""
    names = pa.array(groups, pa.list_(pa.string()))
    counts = np.zeros(len(groups), np.int64)
    numbers = np.arange(len(groups))
    listed = ReportedGroups(numbers, numbers >= 0, names.flatten(), owners_of(list_lengths(names)))
    for rows in filter(len, peptides):
        counts += np.bincount(listed.matched_by(contiguous(rows["proteins"]))[1], minlength=len(groups))
    return list(counts.tolist())
