"""The tables by run of a result folder, long and wide: as they are stored, or counted again from its matches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.hashing import hash_text
from percogrid.engine.study.acceptance import GROUP_Q_COLUMN, passes
from percogrid.engine.study.by_run import ACCEPTED_Q, GROUP_COUNTS, Sightings, group_cells
from percogrid.engine.study.groups import GROUP_COLUMNS, ReportedGroups, one_row_each
from percogrid.engine.study.matrices import widened
from percogrid.engine.study.sample_columns import sample_of_each
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.results import accepted_rows, has_table, table_batches, table_files, table_schema
from percogrid.nodes.store.table_file import TableFile

MATRICES = {"peptide_matrix": "peptide_runs", "protein_matrix": "protein_runs"}  # with the table that each widens
_CELL_VALUES = {"peptide_matrix": "n_psms", "protein_matrix": "n_unique_psms"}  # so that no PSM counts twice
_LABELS = {  # the table whose rows a matrix has, and the columns that it takes from there
    "peptide_matrix": ("peptides", ["proforma", "sequence", "proteins"]),
    "protein_matrix": ("proteins", ["group", "proteins", "gene", "description", "is_contaminant"]),
}


@dataclass(frozen=True)
class Matrices:
    """Of the matches, peptides and groups within one q-value, with a column for each run or for each sample."""

    result: Path
    verdict: Verdict
    runs: Sequence[str]
    q: float = ACCEPTED_Q
    samples: Sequence[str] | None = None  # for each run, the column that it is added to
    columns: Sequence[str] = ()  # with `samples`: each of them once, in order
    warnings: Sequence[str] = ()
    within_fdr_groups: bool = False  # PSMs and peptides are accepted by `group_q_value`

    @classmethod
    def of(
        cls, result: Path, summary: Any, q: float | None = None, by: str | None = None, within_fdr_groups: bool = False
    ) -> Matrices:
        """`by` is a column of the runs' samples. `within_fdr_groups` counts only if the result has such groups."""
        if not has_table(result, "peptide_runs"):
            raise InputError.at(result, "has no tables by run; `percogrid run` of this release makes them")
        if q is not None and not 0 <= q <= 1:
            raise UsageError(f"q must be from 0 to 1, not {q}")
        runs = {run["name"]: run["sample"] for run in summary["runs"]}
        samples, columns, warnings = sample_of_each(runs, by) if by else (None, (), ())
        within_fdr_groups = within_fdr_groups and bool(summary["settings"]["fdr_groups"])
        return cls(
            result,
            Verdict.of(summary),
            list(runs),
            ACCEPTED_Q if q is None else q,
            samples,
            columns,
            warnings,
            within_fdr_groups,
        )

    def long(self, table: str) -> Iterator[pa.RecordBatch]:
        """`peptide_runs` or `protein_runs`, in at least one piece. By sample, the second column is called so."""
        files = table_files(self.result, table)
        if self._is_stored and self.samples is None:
            yield pa.RecordBatch.from_pylist([], table_schema(files))
            yield from table_batches(files)
        elif table == "peptide_runs":
            peptides, seen = self._sightings
            yield self._rows(
                {"proforma": contiguous(peptides["proforma"]).take(seen.peptides)}, seen.runs, n_psms=seen.psms
            )
        else:
            yield self._group_counts(self._groups)

    def wide(self, matrix: str, value: str | None = None) -> Iterator[pa.Table]:
        """A matrix in at least one piece, though it may have no rows."""
        value = value or _CELL_VALUES[matrix]
        files = table_files(self.result, MATRICES[matrix])
        known = table_schema(files).names[2:]
        if value not in known:
            raise UsageError(f"value must be one of {', '.join(known)}, not {value!r}")
        level, wanted = _LABELS[matrix]
        rows = self._accepted(level, wanted)
        rows = [one_row_each(pa.concat_tables(rows))] if level == "proteins" else rows
        try:
            yield from widened(rows, self.long(MATRICES[matrix]), self._names, value)
        except ValueError as error:
            raise InputError.at(self.result, f"{error}; one of its tables was changed") from error

    def lines(self, matrix: str) -> Iterator[bytes]:
        return self.as_lines(self.wide(matrix))

    def as_lines(self, pieces: Iterable[pa.Table]) -> Iterator[bytes]:
        """The pieces of a matrix as text. The verdict stands before the runs, which stay one block of numbers."""
        rest = iter(pieces)
        first = next(rest)
        return tsv_lines(first.schema, chain([first], rest), self.verdict, first.num_columns - self.width)

    @property
    def width(self) -> int:
        """How many columns of counts follow a matrix's labels."""
        return len(self._names)

    def beside(self, groups: pa.Table) -> pa.Table:
        """Some rows of the protein table, accepted or not, each with the PSMs of its unique peptides by run."""
        every = self._groups
        wanted = ReportedGroups(
            every.ids, np.isin(every.ids, to_numpy(groups["group"])), every.accessions, every.owners
        )
        counts = self._group_counts(wanted)
        counts = counts.take(pc.sort_indices(pc.index_in(counts["group"], contiguous(groups["group"]))))
        return pa.concat_tables(widened([groups], [counts], self._names, _CELL_VALUES["protein_matrix"]))

    @property
    def _is_stored(self) -> bool:
        """Whether the stored tables by run accept the same rows."""
        return self.q == ACCEPTED_Q and not self.within_fdr_groups

    @property
    def _names(self) -> Sequence[str]:
        return self.columns or self.runs

    def _accepted(self, level: str, wanted: Sequence[str]) -> Iterable[pa.Table]:
        files = table_files(self.result, level)
        stored = [name for name in wanted if name in table_schema(files).names]
        if self.within_fdr_groups and level != "proteins":
            pieces = map(pa.table, table_batches(files, [*stored, "is_decoy", GROUP_Q_COLUMN]))
            accepted = (piece.filter(passes(piece, self.q)).select(stored) for piece in pieces)
            return chain([table_schema(files).empty_table().select(stored)], accepted)
        return (piece.select(stored) for path in files for piece in accepted_rows(path, stored, self.q))

    @cached_property
    def _sightings(self) -> tuple[pa.Table, Sightings]:
        """The accepted peptides, and where each was seen. A sample's peptides are no sum of those of its runs."""
        peptides = pa.concat_tables(self._accepted("peptides", ["proforma", "proteins"]))
        tallies: Iterable[pa.Table] = (
            map(pa.table, table_batches(table_files(self.result, "peptide_runs")))
            if self._is_stored
            else (
                rows.append_column("n_psms", [np.ones(len(rows), np.int32)])
                for rows in self._accepted("psms", ["proforma", "run"])
            )
        )
        names = pa.array(self.runs, pa.string())
        columns = to_numpy(pc.index_in(pa.array(self.samples or self.runs), pa.array(self._names)))
        pieces = [(np.zeros(0, np.uint64), np.zeros(0, np.int32), np.zeros(0, np.int32))] + [
            (
                hash_text(contiguous(rows["proforma"])),
                columns[to_numpy(pc.index_in(rows["run"], names))],
                to_numpy(rows["n_psms"]),
            )
            for rows in filter(len, tallies)
        ]
        keys, runs, psms = map(np.concatenate, zip(*pieces, strict=True))
        return peptides, Sightings.of(hash_text(contiguous(peptides["proforma"])), keys, runs, psms, len(self._names))

    @cached_property
    def _groups(self) -> ReportedGroups:
        [path] = table_files(self.result, "proteins")
        return ReportedGroups.of(TableFile(path).read(GROUP_COLUMNS), self.q)

    def _group_counts(self, groups: ReportedGroups) -> pa.RecordBatch:
        peptides, seen = self._sightings
        cells = group_cells(seen, peptides["proteins"], groups, len(self._names))
        owners, columns = np.divmod(to_numpy(cells["cell"]), len(self._names))
        return self._rows({"group": groups.ids[owners]}, columns, **{n: to_numpy(cells[n]) for n in GROUP_COUNTS})

    def _rows(self, keys: dict[str, Any], columns: Any, **counts: Any) -> pa.RecordBatch:
        names = pa.array(self._names, pa.string()).take(columns)
        return pa.record_batch({**keys, "sample" if self.samples else "run": names, **counts})
