"""The tables by run of a result folder, long and wide: as they are stored, or counted again from its matches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Ints, contiguous, to_numpy
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.hashing import hash_text
from percogrid.engine.study.acceptance import GROUP_Q_COLUMN, passes
from percogrid.engine.study.by_run import ACCEPTED_Q, GROUP_COUNTS, PeptideRunCounts, group_cells
from percogrid.engine.study.groups import GROUP_COLUMNS, ReportedGroups, one_row_each
from percogrid.engine.study.matrices import widened
from percogrid.engine.study.sample_columns import sample_of_each
from percogrid.engine.summary import Summary
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.abundance_matrices import quantified_samples
from percogrid.nodes.store.results import accepted_rows, has_table, table_batches, table_files, table_schema
from percogrid.nodes.store.table_file import TableFile

MATRICES = {"peptide_matrix": "peptide_runs", "protein_matrix": "protein_runs"}  # with the table that each widens
_CELL_VALUES = {"peptide_matrix": "n_psms", "protein_matrix": "n_unique_psms"}  # so that no PSM counts twice
_LABELS = {  # the table whose rows a matrix has, and the columns that it takes from there
    "peptide_matrix": ("peptides", ["proforma", "sequence", "proteins"]),
    "protein_matrix": ("proteins", ["group", "proteins", "gene", "description", "is_contaminant"]),
}


def _plexes(summary: Summary) -> dict[str, str]:
    """The plex of each run, if the result has abundances from isobaric labels."""
    samples = summary["quantification"]["samples"] if "quantification" in summary else []
    return {
        run: measurement["plex"]
        for sample in samples
        for measurement in sample["measurements"]
        if measurement["plex"]
        for injections in measurement["fractions"]
        for run in injections
    }


@dataclass(frozen=True, kw_only=True)
class Matrices:
    """The counts of the PSMs, peptides and protein groups within one q-value, by run or by sample."""

    result: Path
    verdict: Verdict
    runs: Sequence[str]
    q: float = ACCEPTED_Q
    samples: Sequence[str] | None = None  # for each run, the column that it is added to
    columns: Sequence[str] = ()  # with `samples`: each of them once, in order
    findings: Sequence[Finding] = ()  # of runs that have no one sample
    within_fdr_groups: bool = False  # PSMs and peptides are accepted by `group_q_value`

    @classmethod
    def of(
        cls,
        result: Path,
        summary: Summary,
        q: float | None = None,
        by: str | None = None,
        within_fdr_groups: bool = False,
    ) -> Matrices:
        """The matrices of a result, by run or by the column `by` of the runs' samples.

        `within_fdr_groups` counts only if the result has such groups.
        """
        if not has_table(result, "peptide_runs"):
            raise InputError.at(result, "has no tables by run; `percogrid run` of this release makes them")
        if q is not None and not 0 <= q <= 1:
            raise UsageError(f"q must be from 0 to 1, not {q}")
        runs = {run["name"]: run["sample"] for run in summary["runs"]}
        quantified = list(quantified_samples(summary).values())
        samples, columns, warnings = sample_of_each(runs, by, quantified, _plexes(summary)) if by else (None, (), ())
        return cls(
            result=result,
            verdict=Verdict.of(summary),
            runs=list(runs),
            q=ACCEPTED_Q if q is None else q,
            samples=samples,
            columns=columns,
            findings=[warning("unclear-samples", message) for message in warnings],
            within_fdr_groups=within_fdr_groups and bool(summary["settings"]["fdr_groups"]),
        )

    def long(self, table: str) -> Iterator[pa.RecordBatch]:
        """The table `peptide_runs` or `protein_runs`, in at least one piece. Its second column is `run` or `sample`."""
        files = table_files(self.result, table)
        if self._is_stored and self.samples is None:
            yield pa.RecordBatch.from_pylist([], table_schema(files))
            yield from table_batches(files)
        elif table == "peptide_runs":
            peptides, seen = self._sightings
            proformas = contiguous(peptides["proforma"]).take(seen.peptides)
            yield self._long_rows({"proforma": proformas}, seen.runs, {"n_psms": seen.psms})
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
        if level == "proteins":
            rows = [one_row_each(pa.concat_tables(rows))]
        try:
            yield from widened(rows, self.long(MATRICES[matrix]), self._names, value)
        except ValueError as error:
            raise InputError.at(self.result, f"{error}; one of its tables was changed") from error

    def lines(self, matrix: str) -> Iterator[bytes]:
        """A matrix as TSV."""
        return self.as_lines(self.wide(matrix))

    def as_lines(self, pieces: Iterable[pa.Table]) -> Iterator[bytes]:
        """The pieces of a matrix as text. The verdict stands before the runs, which stay one block of numbers."""
        rest = iter(pieces)
        first = next(rest)
        return tsv_lines(first.schema, chain([first], rest), self.verdict, verdict_at=first.num_columns - self.width)

    @property
    def width(self) -> int:
        """How many columns of counts follow a matrix's labels."""
        return len(self._names)

    def beside(self, groups: pa.Table) -> pa.Table:
        """Some rows of the protein table, accepted or not, each with the PSMs of its unique peptides by run."""
        is_wanted = np.isin(self._groups.ids, to_numpy(groups["group"]))
        counts = self._group_counts(replace(self._groups, is_accepted=is_wanted))
        places = pc.index_in(counts["group"], contiguous(groups["group"]))
        counts = counts.take(pc.sort_indices(places))
        return pa.concat_tables(widened([groups], [counts], self._names, _CELL_VALUES["protein_matrix"]))

    @property
    def _is_stored(self) -> bool:
        """Whether the stored tables by run accept the same rows."""
        return self.q == ACCEPTED_Q and not self.within_fdr_groups

    @property
    def _names(self) -> Sequence[str]:
        """The heads of the columns of counts: the samples, or else the runs."""
        return self.columns or self.runs

    def _accepted(self, level: str, wanted: Sequence[str]) -> Iterable[pa.Table]:
        """The accepted rows of a level, in at least one piece, with those of the wanted columns that it has."""
        files = table_files(self.result, level)
        schema = table_schema(files)
        stored = [name for name in wanted if name in schema.names]
        if self.within_fdr_groups and level != "proteins":
            pieces = map(pa.table, table_batches(files, [*stored, "is_decoy", GROUP_Q_COLUMN]))
            accepted = (piece.filter(passes(piece, self.q)).select(stored) for piece in pieces)
            return chain([schema.empty_table().select(stored)], accepted)
        return (piece.select(stored) for path in files for piece in accepted_rows(path, stored, self.q))

    @cached_property
    def _sightings(self) -> tuple[pa.Table, PeptideRunCounts]:
        """The accepted peptides, and where each was seen. A sample's peptides are no sum of those of its runs."""
        peptides = pa.concat_tables(self._accepted("peptides", ["proforma", "proteins"]))
        run_names = pa.array(self.runs, pa.string())
        column_of_run = to_numpy(pc.index_in(pa.array(self.samples or self.runs), pa.array(self._names)))
        keys = [np.zeros(0, np.uint64)]
        columns = [np.zeros(0, np.int32)]
        psms = [np.zeros(0, np.int32)]
        for rows in filter(len, self._psm_counts()):
            keys.append(hash_text(contiguous(rows["proforma"])))
            columns.append(column_of_run[to_numpy(pc.index_in(rows["run"], run_names))])
            psms.append(to_numpy(rows["n_psms"]))
        seen = PeptideRunCounts.of(
            peptide_keys=hash_text(contiguous(peptides["proforma"])),
            keys=np.concatenate(keys),
            runs=np.concatenate(columns),
            psms=np.concatenate(psms),
            run_count=len(self._names),
        )
        return peptides, seen

    def _psm_counts(self) -> Iterator[pa.Table]:
        """The accepted PSMs as `proforma`, `run` and `n_psms`: as they were counted, or else one row each."""
        if self._is_stored:
            yield from map(pa.table, table_batches(table_files(self.result, "peptide_runs")))
            return
        for rows in self._accepted("psms", ["proforma", "run"]):
            yield rows.append_column("n_psms", [np.ones(len(rows), np.int32)])

    @cached_property
    def _groups(self) -> ReportedGroups:
        [path] = table_files(self.result, "proteins")
        return ReportedGroups.of(TableFile(path).read(GROUP_COLUMNS), self.q)

    def _group_counts(self, groups: ReportedGroups) -> pa.RecordBatch:
        peptides, seen = self._sightings
        cells = group_cells(seen, peptides["proteins"], groups, len(self._names))
        group_numbers, columns = np.divmod(to_numpy(cells["cell"]), len(self._names))
        counts = {name: to_numpy(cells[name]) for name in GROUP_COUNTS}
        return self._long_rows({"group": groups.ids[group_numbers]}, columns, counts)

    def _long_rows(self, keys: dict[str, Any], columns: Ints, counts: dict[str, Ints]) -> pa.RecordBatch:
        head = "sample" if self.samples else "run"
        names = pa.array(self._names, pa.string()).take(columns)
        return pa.record_batch({**keys, head: names, **counts})
