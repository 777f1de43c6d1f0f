"""Which rows an export takes as accepted, and which proteins it names for a PSM.

A list of PSMs at 1% holds more than 1% wrong peptides, because right peptides are matched again and again.
A format that has only PSMs therefore gets those that pass both as a PSM and as a peptide.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Hashes, contiguous, to_numpy
from percogrid.engine.hashing import combine, hash_text

GROUP_Q_COLUMN = "group_q_value"


def passes(rows: pa.Table | pa.RecordBatch, q: float) -> Flags:
    """Which rows of any level are targets within `q`: within their class of `--fdr-groups`, if they have one."""
    q_values = rows[GROUP_Q_COLUMN if GROUP_Q_COLUMN in rows.schema.names else "q_value"]
    return to_numpy(pc.and_not(pc.less_equal(q_values, q), rows["is_decoy"]))


@dataclass(frozen=True)
class PeptideIndex:
    """The peptide table, to be looked up by the PSMs of one run after another."""

    q: float
    keys: Hashes  # in ascending order, which the other two follow
    is_accepted: Flags
    proteins: pa.Array

    @classmethod
    def of(cls, peptides: pa.Table, q: float) -> PeptideIndex:
        keys = _keys(peptides)
        order = sorting.argsort(keys)
        proteins = contiguous(peptides["proteins"]).take(order)
        return cls(q=q, keys=keys[order], is_accepted=passes(peptides, q)[order], proteins=proteins)

    def joined(self, psms: pa.Table) -> pa.Table:
        """The PSMs with `is_accepted`, and with `peptide_proteins`, which is null if the peptide is not indexed."""
        keys = _keys(psms)
        places = np.searchsorted(self.keys, keys)
        is_known = places < len(self.keys)
        is_known[is_known] = self.keys[places[is_known]] == keys[is_known]
        is_accepted = passes(psms, self.q) & is_known
        is_accepted[is_accepted] = self.is_accepted[places[is_accepted]]
        proteins = self.proteins.take(pa.array(places, mask=~is_known))
        return psms.append_column("is_accepted", [is_accepted]).append_column("peptide_proteins", proteins)


def _keys(rows: pa.Table) -> Hashes:
    return combine(hash_text(rows["proforma"]), to_numpy(rows["is_decoy"]))


def accepted_names(groups: Iterable[dict[str, Any]], by_first: bool) -> dict[str, str]:
    """What an export calls each protein of the accepted groups: by its accession, or by its group's first."""
    names: dict[str, str] = {}
    firsts: dict[int, str] = {}
    for group in groups:
        for accession in group["proteins"]:
            names[accession] = firsts.setdefault(group["group"], accession) if by_first else accession
    return names
