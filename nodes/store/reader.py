"""The one reader of a result folder, whichever release wrote it.

`Result` in the public API, the server's `ServedDataset` and the exports are layers on it. The reader gives whatever is
stored, so it is the layer that must ask `Verdict.require` before it hands accepted rows to a user, and mark them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.errors import InputError
from percogrid.engine.study.acceptance import passes
from percogrid.engine.study.by_run import is_accepted
from percogrid.engine.study.joins import described_links, with_links
from percogrid.engine.study.lists import list_counts
from percogrid.engine.study.peptide_groups import LINK_COLUMNS
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.summary import FastaRecord, RunRecord, Summary
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store import best_rows, results
from percogrid.nodes.store.absent_tables import absent_table
from percogrid.nodes.store.abundance_matrices import QUANTITATIVE_TABLES, AbundanceMatrices, batches_within
from percogrid.nodes.store.matrices import Matrices


@dataclass(frozen=True)
class ResultReader:
    """One dataset's result: its summary, verdict, tables, quality, sequences and matrices, in the current format.

    A table is named as its file is, without `.parquet`: one of `lists`, `peptide_runs`, `protein_runs`, `sequences` or
    one of `QUANTITATIVE_TABLES`. Asking for one that the result lacks raises an InputError that says how to get it.
    """

    path: Path
    summary: Summary = field(repr=False)

    @classmethod
    def open(cls, folder: Path) -> ResultReader | None:
        """Open a folder, or give None if it is no result."""
        summary = results.read_summary(folder)
        return None if summary is None else cls(folder, summary)

    # What the summary says

    @property
    def name(self) -> str:
        return self.summary["dataset"]

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(self.summary)

    @property
    def levels(self) -> list[str]:
        """The levels that have a table: some of "psms", "peptides" and "proteins"."""
        return list(self.summary["counts"])

    @property
    def lists(self) -> list[str]:
        """The tables that have q-values: the levels, and any of "genes" and "sites"."""
        return list(list_counts(self.summary))

    @cached_property
    def runs(self) -> dict[str, RunRecord]:
        """The runs by name. A result of `percogrid proteins` has none."""
        return {run["name"]: run for run in self.summary.get("runs", [])}

    @property
    def fasta(self) -> FastaRecord | None:
        """The database that the result was made with, if one was given."""
        return self.summary["proteins"]["fasta"] if "proteins" in self.summary else None

    def spectrum_file(self, run: str) -> Path | None:
        """The spectra that a run was rescored with, if any were given. They are its last input."""
        record = self.runs[run]
        return Path(record["inputs"][-1]["path"]) if record["fragment_tolerance"] else None

    # The tables

    def has(self, table: str) -> bool:
        return results.has_table(self.path, table)

    def files(self, table: str) -> list[Path]:
        """The Parquet files of a table, as they are stored."""
        try:
            return results.table_files(self.path, table)
        except InputError:
            raise absent_table(self.path, self.summary, table) from None

    def schema(self, table: str) -> pa.Schema:
        return results.table_schema(self.files(table))

    def batches(self, table: str, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """A table of any size, a piece at a time."""
        return results.table_batches(self.files(table), columns)

    def within(self, table: str, q: float | None = None, by_class: bool = False) -> Iterator[pa.RecordBatch]:
        """The rows of any table that are accepted at `q`, a piece at a time. Without `q`, it is whole.

        With `by_class`, which is how exports accept, PSMs and peptides must pass in their classes of `--fdr-groups`.
        """
        batches = self.batches(table)  # which refuses a missing table at once, and not at its first row
        if table in QUANTITATIVE_TABLES:
            return batches_within(self.path, table, q, by_class and bool(self.summary["settings"].get("fdr_groups")))
        accepts = passes if by_class else is_accepted
        return batches if q is None else (batch.filter(accepts(batch, q)) for batch in batches)

    def table(self, table: str, columns: Sequence[str] | None = None, q: float | None = None) -> pa.Table:
        """A table in memory. With `q`, it has only the targets at or under that q-value."""
        files = self.files(table)
        empty = results.table_schema(files).empty_table()
        names = list(columns or empty.column_names)
        pieces = [empty.select(names)]
        if q is None:
            pieces += map(pa.table, results.table_batches(files, names))
        else:
            for path in files:
                pieces += [rows.select(names) for rows in results.accepted_rows(path, names, q)]
        return pa.concat_tables(pieces)

    # What follows from the tables

    def with_groups(self, level: str, q: float, columns: Sequence[str] | None = None) -> pa.Table:
        """The accepted PSMs or peptides, with a row for each group of their peptide that is accepted at the same q."""
        proteins = self.table("proteins")
        if not set(LINK_COLUMNS) <= set(proteins.column_names):
            raise absent_table(self.path, self.summary, "peptide_groups")
        links = described_links(self.table("peptides", ["proforma", "proteins"], q), proteins, q)
        names = columns and list(dict.fromkeys([*columns, "proforma"]))
        return with_links(self.table(level, names, q), links)

    def quality(self) -> StudyQuality | None:
        """The charts of each run. The first release kept none, and `percogrid proteins` has none."""
        return results.read_quality(self.path)

    def sequence(self, accession: str) -> dict[str, Any] | None:
        """A protein's entry in the FASTA, if the result has kept it."""
        if not self.has("sequences"):
            return None
        entries = self.table("sequences")
        found = entries.filter(pc.equal(entries["accession"], accession))
        return next(iter(found.to_pylist()), None)

    def matrices(self, q: float | None = None, by: str | None = None, within_fdr_groups: bool = False) -> Matrices:
        """The accepted peptides and protein groups by run, or by the column `by` of the runs' samples."""
        return Matrices.of(self.path, self.summary, q, by, within_fdr_groups)

    def abundance_matrices(self, q: float | None = None, by: str | None = None) -> AbundanceMatrices:
        """The abundances by sample, or by the column `by` of the samples. Raises InputError if there are none."""
        return AbundanceMatrices.of(self.path, self.summary, q, by)

    def counts_by_run(self, group: int) -> dict[str, dict[str, Any]]:
        """One protein group's rows of `protein_runs`, by run."""
        rows = results.rows_with_key(self.files("protein_runs"), group)
        return {row["run"]: row for row in rows.to_pylist()}

    def best_groups(self, q: float = 1) -> pa.Table:
        """The protein groups with the most evidence, for a dataset too small to accept any."""
        return best_rows.best_groups(self.path, self.summary, q)

    def peptides_at_five_percent(self, groups: Sequence[Sequence[str]]) -> list[int]:
        """How many peptides at q ≤ 0.05 match each group, which is given by its accessions."""
        return best_rows.peptides_at_five_percent(self.path, groups)
