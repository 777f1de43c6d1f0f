"""Count the accepted matches of each peptide and protein group in each run.

Every count is a sum over peptides, so shares of the peptides are counted apart and then added up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Groups, Hashes, Ints, bounds_of, contiguous, ranges, to_numpy
from percogrid.engine.hashing import combine
from percogrid.engine.study.groups import ReportedGroups

ACCEPTED_Q = 0.01
GROUP_COUNTS = ("n_psms", "n_peptides", "n_unique_psms", "n_unique_peptides")

_CELLS_AT_ONCE = 2**20


def is_accepted(rows: pa.Table | pa.RecordBatch, q: float = ACCEPTED_Q) -> Flags:
    """Which rows are targets at or under a q-value."""
    return to_numpy(pc.and_not(pc.less_equal(rows["q_value"], q), rows["is_decoy"]))


@dataclass(frozen=True)
class PeptideRunCounts:
    """A row for each peptide and each run that has it, in the order of the peptides and then of the runs."""

    peptides: Ints
    runs: Ints
    psms: Ints

    @classmethod
    def of(cls, peptide_keys: Hashes, keys: Hashes, runs: Ints, psms: Ints, run_count: int) -> PeptideRunCounts:
        """Add up counts of PSMs, each with its peptide's key and its run. Keys of other peptides are passed over."""
        order = sorting.argsort(peptide_keys)
        at = np.searchsorted(peptide_keys[order], keys)
        known = np.flatnonzero(at < len(order))
        known = known[peptide_keys[order[at[known]]] == keys[known]]
        peptides = order[at[known]]
        cells, [sums] = _added_up(peptides * run_count + runs[known], [psms[known]])
        peptides, runs = np.divmod(cells, run_count)
        return cls(peptides=peptides.astype(np.int32), runs=runs.astype(np.int32), psms=sums.astype(np.int32))

    def shared(self, is_sampled: Flags, run_count: int) -> Ints:
        """Runs × runs: how many of the sampled peptides both have."""
        peptides = self.peptides[is_sampled[self.peptides]]
        runs = self.runs[is_sampled[self.peptides]]
        rows = np.cumsum(np.diff(peptides, prepend=peptides[:1]) > 0)
        total = np.zeros((run_count, run_count), np.int64)
        step = _CELLS_AT_ONCE // run_count
        row_count = int(rows[-1]) + 1 if len(rows) else 0
        for first in range(0, row_count, step):
            start, stop = np.searchsorted(rows, [first, first + step])
            block = np.zeros((rows[stop - 1] - first + 1, run_count), np.float32)  # exact, under 2²⁴ rows
            block[rows[start:stop] - first, runs[start:stop]] = 1
            total += (block.T @ block).astype(np.int64)
        return total


def is_in_sample(keys: Hashes, share: float) -> Flags:
    """Which peptides are in a sample of this share. They are the same in any order and any partition."""
    return np.asarray(combine(keys, 1) >> np.uint64(32) < share * 2**32)


def group_cells(seen: PeptideRunCounts, proteins: pa.ChunkedArray, groups: ReportedGroups, run_count: int) -> pa.Table:
    """Each accepted group's GROUP_COUNTS in each run, by `cell`, which numbers the runs of each group in turn.

    `proteins` are those of each peptide. A peptide is unique if it matches one reported group, accepted or not.
    """
    peptides, matched_groups = groups.matched_by(contiguous(proteins))
    is_unique = np.bincount(peptides, minlength=len(proteins)) == 1
    is_of_accepted = groups.is_accepted[matched_groups]
    peptides = peptides[is_of_accepted]
    matched_groups = matched_groups[is_of_accepted]

    # A row for each group, each of its peptides, and each run that has that peptide.
    runs_of_peptide = np.bincount(seen.peptides, minlength=len(proteins))
    rows = ranges(bounds_of(runs_of_peptide)[peptides], runs_of_peptide[peptides])
    cells = np.repeat(matched_groups.astype(np.int64), runs_of_peptide[peptides]) * run_count + seen.runs[rows]
    psms = seen.psms[rows]
    unique_peptides = is_unique[seen.peptides[rows]].astype(np.int64)
    return _cell_table(cells, [psms, np.ones_like(psms), psms * unique_peptides, unique_peptides])


def merged_cells(whole: pa.Table) -> pa.Table:
    """Several tables of `group_cells`, one after another, added up by cell."""
    return _cell_table(to_numpy(whole["cell"]), [to_numpy(whole[name]) for name in GROUP_COUNTS])


def _cell_table(cells: Ints, counts: list[Ints]) -> pa.Table:
    distinct, sums = _added_up(cells, counts)
    columns = {name: values.astype(np.int32) for name, values in zip(GROUP_COUNTS, sums, strict=True)}
    return pa.table({"cell": distinct, **columns})


def _added_up(cells: Ints, columns: list[Ints]) -> tuple[Ints, list[Ints]]:
    """The distinct cells in order, and each column's sum in each."""
    equal = Groups(cells)
    sums = [np.add.reduceat(values[equal.order], equal.starts, dtype=np.int64) for values in columns]
    return cells[equal.order[equal.starts]].astype(np.int64), sums
