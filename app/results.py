"""Open what a job has written."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from percogrid.engine import statuses
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, text_of
from percogrid.engine.quantification.abundances import ABUNDANCE_TABLES
from percogrid.engine.summary import Summary
from percogrid.engine.verdict import Verdict
from percogrid.engine.version import FORMAT_VERSION
from percogrid.nodes.store.abundance_matrices import (
    ABUNDANCE_MATRICES,
    QUANTITATIVE_TABLES,
    quantified_samples,
)
from percogrid.nodes.store.matrices import MATRICES
from percogrid.nodes.store.reader import ResultReader
from percogrid.nodes.store.results import REPORT_FILE

log = logging.getLogger("percogrid")


@dataclass(frozen=True)
class Result:
    """One dataset's result folder. Each table holds targets and decoys, unless `q` is given.

    A table that the result lacks raises an InputError that says how to get it.

    If the result is not trusted or is incomplete, a method that gives accepted rows raises UnsoundResultError unless
    `strict` is False, for the call or for the result. Every table of such a result has the verdict in its metadata.
    """

    path: Path
    summary: Summary = field(repr=False)
    strict: bool = True

    @property
    def name(self) -> str:
        return self._reader.name

    @property
    def levels(self) -> list[str]:
        """The levels that have a table: some of "psms", "peptides" and "proteins"."""
        return self._reader.levels

    @property
    def findings(self) -> list[Finding]:
        """What the job noticed, from the gravest. Each has `code`, `severity`, `run`, `message` and `advice`."""
        return list(self.summary["findings"])

    @property
    def verdict(self) -> Verdict:
        return self._reader.verdict

    @property
    def trusted(self) -> bool | None:
        """False if a check says that the error rates cannot be relied on. None for a result that was not judged."""
        return self.summary["trusted"]

    @property
    def complete(self) -> bool:
        """False if a run is missing."""
        return self.summary["complete"]

    @property
    def ok(self) -> bool:
        """Whether the result is trusted and complete, or was opened with `strict=False`."""
        return self.verdict.status(self.strict) == statuses.DONE

    @property
    def warnings(self) -> list[str]:
        """The text of each failure and each warning."""
        return list(self.summary["warnings"])

    @property
    def notes(self) -> list[str]:
        """Remarks that bear on no reported number, such as those on Fido beside a list of picked groups."""
        return list(self.summary["notes"])

    @property
    def report(self) -> Path:
        return self.path / REPORT_FILE

    def psms(
        self, q: float | None = None, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """Each spectrum's winning match; with `q`, only the targets at or under that q-value."""
        return self._table("psms", q=q, columns=columns, strict=strict)

    def peptides(
        self, q: float | None = None, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """Each peptide's best match; with `q`, only the targets at or under that q-value."""
        return self._table("peptides", q=q, columns=columns, strict=strict)

    def proteins(
        self, q: float | None = None, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """The protein groups; with `q`, only the targets at or under that q-value."""
        return self._table("proteins", q=q, columns=columns, strict=strict)

    def genes(
        self, q: float | None = None, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """The groups of genes; with `q`, only the targets at or under that q-value."""
        return self._table("genes", q=q, columns=columns, strict=strict)

    def sites(
        self, q: float | None = None, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """The modified sites; with `q`, only the targets at or under that q-value.

        A site's residue is the search engine's choice, which its q-value does not test.
        """
        return self._table("sites", q=q, columns=columns, strict=strict)

    def peptides_with_groups(
        self, q: float = 0.01, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """The rows of `peptides(q, columns)`, each once for every protein group at `q` that has the peptide.

        They gain the columns of `peptide_groups()`, and the group's `group_proteins`, `protein_q_value`, and any `gene`
        and `description`. These are null for a peptide that is in no accepted group. The rows with `is_razor` have
        each of the other peptides once.
        """
        return self._with_groups("peptides", q, columns, strict)

    def psms_with_groups(
        self, q: float = 0.01, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """The same for the rows of `psms(q, columns)`. A PSM has groups only if its peptide is accepted too."""
        return self._with_groups("psms", q, columns, strict)

    @property
    def runs(self) -> list[str]:
        return list(self._reader.runs)

    def peptide_runs(self, *, strict: bool | None = None) -> pa.Table:
        """The target PSMs at q ≤ 0.01 of each peptide at q ≤ 0.01, with a row for each run that has any."""
        return self._accepted("peptide_runs", strict)

    def protein_runs(self, *, strict: bool | None = None) -> pa.Table:
        """The same for each accepted protein group, with its peptides. `group` is that of `proteins()`."""
        return self._accepted("protein_runs", strict)

    @property
    def samples(self) -> dict[str, dict[str, str]]:
        """Each run's row of the table of samples or of the manifest. It is empty for a run that has none."""
        return {name: run["sample"] for name, run in self._reader.runs.items()}

    def peptide_matrix(self, *, q: float = 0.01, by: str | None = None, strict: bool | None = None) -> pa.Table:
        """A row for each peptide accepted at `q`, and a column of PSMs for each run.

        `by` names a column of `samples`, and the runs that agree in it then share a column.
        """
        return self._matrix("peptide_matrix", "n_psms", q=q, by=by, strict=strict)

    def protein_matrix(
        self, value: str = "n_unique_psms", *, q: float = 0.01, by: str | None = None, strict: bool | None = None
    ) -> pa.Table:
        """The same for the protein groups. `value` is any count of `protein_runs()`.

        By default a cell counts the PSMs of the group's unique peptides, so no PSM is counted twice.
        """
        return self._matrix("protein_matrix", value, q=q, by=by, strict=strict)

    def peptide_groups(self, *, strict: bool | None = None) -> pa.Table:
        """A row for each accepted peptide in each of its accepted groups, with `is_unique` and `is_razor`."""
        return self._accepted("peptide_groups", strict)

    def peptide_genes(self, *, strict: bool | None = None) -> pa.Table:
        """The same for the accepted groups of genes. `group` is that of `genes()`."""
        return self._accepted("peptide_genes", strict)

    def peptide_sites(self, *, strict: bool | None = None) -> pa.Table:
        """A row for each accepted site and each accepted peptide that carries it. `site` is that of `sites()`."""
        return self._accepted("peptide_sites", strict)

    @property
    def quantified_samples(self) -> dict[str, dict[str, str]]:
        """The columns of each sample that has abundances. It is empty for a job without `quantify`."""
        return quantified_samples(self.summary)

    def protein_abundances(self, *, strict: bool | None = None) -> pa.Table:
        """The `log2_abundance` of each accepted group, with a row for each sample in which it was measured."""
        return self._accepted("protein_abundances", strict)

    def peptide_abundances(self, *, strict: bool | None = None) -> pa.Table:
        """The same for each accepted peptide."""
        return self._accepted("peptide_abundances", strict)

    def gene_abundances(self, *, strict: bool | None = None) -> pa.Table:
        """The same for each accepted group of genes."""
        return self._accepted("gene_abundances", strict)

    def site_abundances(self, *, strict: bool | None = None) -> pa.Table:
        """The same for each accepted site. They are not corrected for the abundance of its protein."""
        return self._accepted("site_abundances", strict)

    def ion_intensities(self, *, strict: bool | None = None) -> pa.Table:
        """Each accepted ion's intensity in each run, or that of each of its channels, before any normalisation."""
        return self._accepted("ion_intensities", strict)

    def protein_abundance_matrix(self, *, by: str | None = None, strict: bool | None = None) -> pa.Table:
        """A row for each accepted group, and a column of log2 abundances for each sample. A missing one is null.

        `by` names a column of `quantified_samples`. The samples that agree in it then share a column, which has the
        mean of the log2 abundances that they have.
        """
        return self._abundance_matrix("protein_abundance_matrix", by, strict)

    def peptide_abundance_matrix(self, *, by: str | None = None, strict: bool | None = None) -> pa.Table:
        """The same for each accepted peptide."""
        return self._abundance_matrix("peptide_abundance_matrix", by, strict)

    def gene_abundance_matrix(self, *, by: str | None = None, strict: bool | None = None) -> pa.Table:
        """The same for each accepted group of genes."""
        return self._abundance_matrix("gene_abundance_matrix", by, strict)

    def site_abundance_matrix(self, *, by: str | None = None, strict: bool | None = None) -> pa.Table:
        """The same for each accepted site."""
        return self._abundance_matrix("site_abundance_matrix", by, strict)

    def batches(self, level: str, q: float | None = None, *, strict: bool | None = None) -> Iterator[pa.RecordBatch]:
        """A table of any size, a piece at a time."""
        self._check_access(level, q, strict)
        metadata = self.verdict.metadata
        return (batch.replace_schema_metadata(metadata) for batch in self._reader.within(level, q))

    def rows(self, level: str, q: float | None = None, *, strict: bool | None = None) -> Iterator[dict[str, Any]]:
        """A row at a time. The rows of an unsound result have the further key `verdict`."""
        mark = self.verdict.row_mark
        return (row | mark for batch in self.batches(level, q, strict=strict) for row in batch.to_pylist())

    def columns(self, level: str) -> list[str]:
        return list(self._reader.schema(level).names)

    def files(self, level: str) -> list[Path]:
        """The Parquet files of a table, as they are stored."""
        return self._reader.files(level)

    @property
    def _reader(self) -> ResultReader:
        return ResultReader(self.path, self.summary)

    def _check_access(self, table: str, q: float | None, strict: bool | None) -> None:
        """Refuse the accepted rows of an unsound result. A whole table is open to diagnosis, if it has others too."""
        is_all_accepted = table in (*MATRICES.values(), *QUANTITATIVE_TABLES, *ABUNDANCE_MATRICES)
        if q is not None or is_all_accepted:
            self.verdict.require(self.strict if strict is None else strict)

    def _accepted(self, table: str, strict: bool | None) -> pa.Table:
        """A table that holds nothing but accepted rows."""
        self._check_access(table, None, strict)
        header = self._reader.schema(table).empty_table()
        pieces = [pa.table(batch).cast(header.schema) for batch in self._reader.within(table)]
        return pa.concat_tables([header, *pieces]).replace_schema_metadata(self.verdict.metadata)

    def _with_groups(self, level: str, q: float, columns: Sequence[str] | None, strict: bool | None) -> pa.Table:
        self._check_access(level, q, strict)
        return self._reader.with_groups(level, q, columns).replace_schema_metadata(self.verdict.metadata)

    def _abundance_matrix(self, matrix: str, by: str | None, strict: bool | None) -> pa.Table:
        self._check_access(matrix, None, strict)
        self._reader.files(ABUNDANCE_TABLES[ABUNDANCE_MATRICES[matrix]])  # which says how to get a missing table
        matrices = self._reader.abundance_matrices(by=by)
        for finding in matrices.findings:
            log.warning("%s", text_of(finding))
        return pa.concat_tables(matrices.wide(matrix)).replace_schema_metadata(self.verdict.metadata)

    def _matrix(self, matrix: str, value: str, *, q: float, by: str | None, strict: bool | None) -> pa.Table:
        self._check_access(matrix, q, strict)
        matrices = self._reader.matrices(q, by)
        for finding in matrices.findings:
            log.warning("%s", text_of(finding))
        return pa.concat_tables(matrices.wide(matrix, value)).replace_schema_metadata(self.verdict.metadata)

    def _table(
        self, table: str, *, q: float | None = None, columns: Sequence[str] | None = None, strict: bool | None
    ) -> pa.Table:
        self._check_access(table, q, strict)
        return self._reader.table(table, columns, q).replace_schema_metadata(self.verdict.metadata)


@dataclass(frozen=True)
class JobResult:
    """What a job wrote, and what of it failed."""

    path: Path
    datasets: dict[str, Result]  # those that have a result, though it may lack a run
    failed_datasets: dict[str, str]  # with the cause
    failed_runs: dict[tuple[str, str], str]  # by dataset and run

    @property
    def status(self) -> int:
        """The command's exit status: 1 if a run or a dataset failed, or else 3 if a strict job is not trusted."""
        if self.failed_datasets or self.failed_runs:
            return statuses.FAILED
        return statuses.DONE if all(result.ok for result in self.datasets.values()) else statuses.UNTRUSTED

    @property
    def ok(self) -> bool:
        """Whether all is done and, unless the job was run with `strict=False`, every dataset is trusted."""
        return self.status == statuses.DONE


def open_result(path: str | os.PathLike[str], *, strict: bool = True) -> Result:
    """Open a dataset's folder, or an output folder that holds just one.

    With `strict=False`, the result gives its accepted rows even if it is not trusted or is incomplete.
    """
    folder = Path(path)
    reader = ResultReader.open(folder)
    if reader is None:
        inside = [child for child in sorted(folder.glob("*")) if ResultReader.open(child)]
        if len(inside) == 1:
            return open_result(inside[0], strict=strict)
        if inside:
            raise InputError.at(folder, f"holds {len(inside)} datasets; name one, such as {inside[0]}")
        raise InputError.at(folder, "is not a percogrid result" if folder.exists() else "does not exist")
    if reader.summary["format_version"] > FORMAT_VERSION:
        raise InputError.at(folder, "was written by a newer percogrid; upgrade to open it")
    return Result(folder, reader.summary, strict)


def opened_result(result: Result | str | os.PathLike[str], strict: bool | None = None) -> Result:
    """The result, for a function that takes one or its folder. `strict`, if it is given, overrides the result's."""
    opened = result if isinstance(result, Result) else open_result(result)
    return opened if strict is None else replace(opened, strict=strict)
