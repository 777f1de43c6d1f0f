"""Peptides or PSMs, each beside the accepted protein groups of its peptide."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import contiguous, ranges
from percogrid.engine.hashing import hash_text
from percogrid.engine.study.abundance_matrices import RowIndex
from percogrid.engine.study.groups import one_row_each
from percogrid.engine.study.peptide_groups import peptide_groups

# The columns of the protein table, with their names beside those of a match. `group_q_value` is taken by --fdr-groups.
_OF_GROUPS = {"proteins": "group_proteins", "gene": "gene", "description": "description", "q_value": "protein_q_value"}


def described_links(peptides: pa.Table, proteins: pa.Table, q: float) -> pa.Table:
    """The links of the peptides to their groups, with the proteins, q-value, gene and description of each group."""
    links = peptide_groups(peptides, proteins, q)
    groups = one_row_each(proteins)
    places = RowIndex(groups["group"]).find(links["group"])
    for stored, name in _OF_GROUPS.items():
        if stored in groups.column_names:
            links = links.append_column(name, groups[stored].take(places))
    return links


def with_links(matches: pa.Table, links: pa.Table) -> pa.Table:
    """Each match once for each link of its `proforma`, in the order of the matches. One without a link gets nulls."""
    keys = hash_text(contiguous(links["proforma"]))
    order = np.argsort(keys, kind="stable")
    wanted = hash_text(contiguous(matches["proforma"]))
    firsts = keys[order].searchsorted(wanted, side="left")
    link_counts = keys[order].searchsorted(wanted, side="right") - firsts
    row_counts = np.maximum(link_counts, 1)
    is_unlinked = np.repeat(link_counts == 0, row_counts)
    places = pa.array(ranges(firsts, row_counts), mask=is_unlinked)
    left = matches.take(np.repeat(np.arange(len(matches)), row_counts))
    right = links.drop_columns("proforma").take(pa.array(order).take(places))
    return pa.table([*left.columns, *right.columns], names=[*left.column_names, *right.column_names])
