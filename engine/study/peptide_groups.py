"""Which accepted protein groups an accepted peptide belongs to.

A peptide is *unique* if it matches one reported group and no other, accepted or not. Each peptide is also the *razor*
peptide of just one of its accepted groups: that with the most accepted peptides, or of equal ones the best. So a unique
peptide is its group's razor peptide too. A unique peptide may still be in a protein that was set aside, because the
group explains all of that one's peptides. It is *exclusive* if it is not.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine import sorting
from percogrid.engine.arrays import Groups, Ints, contiguous, list_lengths, owners_of, to_numpy
from percogrid.engine.study.groups import GROUP_COLUMNS, ReportedGroups, one_row_each

LINK_COLUMNS = [*GROUP_COLUMNS, "n_accepted_peptides"]  # of the protein table, which `peptide_groups` needs


def peptide_groups(peptides: pa.Table, proteins: pa.Table, q: float) -> pa.Table:
    """A row for each of some accepted peptides, given by `proforma` and `proteins`, in each of its accepted groups."""
    groups = ReportedGroups.of(proteins, q)
    rows, matched = groups.matched_by(contiguous(peptides["proteins"]))
    is_unique = np.bincount(rows, minlength=len(peptides)) == 1
    proteins_of = contiguous(peptides["proteins"])
    is_unreported = ~to_numpy(pc.is_in(proteins_of.flatten(), groups.accessions))
    has_unreported = np.bincount(owners_of(list_lengths(proteins_of)), is_unreported, len(peptides)) > 0
    is_accepted = groups.is_accepted[matched]
    rows = rows[is_accepted]
    matched = matched[is_accepted]
    is_razor = np.zeros(len(rows), np.bool_)
    is_razor[Groups(rows).best(_sizes(proteins, groups)[matched], -matched)] = True
    return pa.table(
        {
            "proforma": contiguous(peptides["proforma"]).take(rows),
            "group": groups.ids[matched],
            "is_unique": is_unique[rows],
            "is_razor": is_razor,
            "is_exclusive": (is_unique & ~has_unreported)[rows],
        }
    )


def _sizes(proteins: pa.Table, groups: ReportedGroups) -> Ints:
    """The accepted peptides of each reported group."""
    rows = one_row_each(proteins)
    ids = to_numpy(rows["group"])
    order = sorting.argsort(ids)
    return np.asarray(to_numpy(rows["n_accepted_peptides"])[order[ids[order].searchsorted(groups.ids)]])
