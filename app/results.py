"""Open what a job has written."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from percogrid.engine import statuses
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.study.by_run import is_accepted
from percogrid.engine.verdict import Verdict
from percogrid.engine.version import FORMAT_VERSION
from percogrid.nodes.store.matrices import MATRICES, Matrices
from percogrid.nodes.store.results import (
    REPORT_FILE,
    accepted_rows,
    read_summary,
    table_batches,
    table_files,
    table_schema,
)

log = logging.getLogger("percogrid")


@dataclass(frozen=True)
class Result:
    """One dataset's result folder. Each table holds targets and decoys, unless `q` is given.

    If the result is not trusted or is incomplete, a method that gives accepted rows raises UnsoundResultError unless
    `strict` is False, for the call or for the result. Every table of such a result has the verdict in its metadata.
    """

    path: Path
    summary: dict[str, Any] = field(repr=False)
    strict: bool = True

    @property
    def name(self) -> str:
        return str(self.summary["dataset"])

    @property
    def levels(self) -> list[str]:
        """Those of "psms", "peptides" and "proteins" that have a table."""
        return list(self.summary["counts"])

    @property
    def findings(self) -> list[Finding]:
        """What the job noticed, from the gravest. Each has `code`, `severity`, `run`, `message` and `advice`."""
        return list(self.summary["findings"])

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(self.summary)

    @property
    def trusted(self) -> bool | None:
        """False if a check says that the error rates cannot be relied on. None for a result that was not judged."""
        trusted: bool | None = self.summary["trusted"]
        return trusted

    @property
    def complete(self) -> bool:
        """False if a run is missing."""
        return bool(self.summary["complete"])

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
        return self._table("psms", q, columns, strict)

    def peptides(
        self, q: float | None = None, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """Each peptide's best match; with `q`, only the targets at or under that q-value."""
        return self._table("peptides", q, columns, strict)

    def proteins(
        self, q: float | None = None, columns: Sequence[str] | None = None, *, strict: bool | None = None
    ) -> pa.Table:
        """The protein groups; with `q`, only the targets at or under that q-value."""
        return self._table("proteins", q, columns, strict)

    @property
    def runs(self) -> list[str]:
        return [run["name"] for run in self.summary.get("runs", [])]

    def peptide_runs(self, *, strict: bool | None = None) -> pa.Table:
        """The target PSMs at q ≤ 0.01 of each peptide at q ≤ 0.01, with a row for each run that has any."""
        return self._table("peptide_runs", None, None, strict)

    def protein_runs(self, *, strict: bool | None = None) -> pa.Table:
        """The same for each accepted protein group, with its peptides. `group` is that of `proteins()`."""
        return self._table("protein_runs", None, None, strict)

    @property
    def samples(self) -> dict[str, dict[str, str]]:
        """By run, its row of the table of samples or of the manifest. Empty for a run that has none."""
        return {run["name"]: run["sample"] for run in self.summary.get("runs", [])}

    def peptide_matrix(self, *, q: float = 0.01, by: str | None = None, strict: bool | None = None) -> pa.Table:
        """A row for each peptide accepted at `q`, and a column of PSMs for each run.

        `by` names a column of `samples`, and the runs that agree in it then share a column.
        """
        return self._matrix("peptide_matrix", "n_psms", q, by, strict)

    def protein_matrix(
        self, value: str = "n_unique_psms", *, q: float = 0.01, by: str | None = None, strict: bool | None = None
    ) -> pa.Table:
        """The same for the protein groups. `value` is any count of `protein_runs()`.

        By default a cell counts the PSMs of the group's unique peptides, so no PSM is counted twice.
        """
        return self._matrix("protein_matrix", value, q, by, strict)

    def batches(self, level: str, q: float | None = None, *, strict: bool | None = None) -> Iterator[pa.RecordBatch]:
        """A table of any size, a piece at a time."""
        self._check_access(level, q, strict)
        metadata = self.verdict.metadata
        batches = (batch.replace_schema_metadata(metadata) for batch in table_batches(self.files(level)))
        return batches if q is None else (batch.filter(is_accepted(batch, q)) for batch in batches)

    def rows(self, level: str, q: float | None = None, *, strict: bool | None = None) -> Iterator[dict[str, Any]]:
        """A row at a time. The rows of an unsound result have the further key `verdict`."""
        mark = self.verdict.row_mark
        return (row | mark for batch in self.batches(level, q, strict=strict) for row in batch.to_pylist())

    def columns(self, level: str) -> list[str]:
        return list(table_schema(self.files(level)).names)

    def files(self, level: str) -> list[Path]:
        """The Parquet files of a table, as they are stored."""
        return table_files(self.path, level)

    def _check_access(self, table: str, q: float | None, strict: bool | None) -> None:
        """A whole table is open to diagnosis. The tables by run hold only accepted rows."""
        if q is not None or table in MATRICES.values():
            self.verdict.require(self.strict if strict is None else strict)

    def _matrix(self, matrix: str, value: str, q: float, by: str | None, strict: bool | None) -> pa.Table:
        self._check_access(matrix, q, strict)
        matrices = Matrices.of(self.path, self.summary, q, by)
        for warning in matrices.warnings:
            log.warning("%s", warning)
        return pa.concat_tables(matrices.wide(matrix, value)).replace_schema_metadata(self.verdict.metadata)

    def _table(self, level: str, q: float | None, columns: Sequence[str] | None, strict: bool | None) -> pa.Table:
        self._check_access(level, q, strict)
        files = self.files(level)
        empty = table_schema(files).empty_table()
        names = list(columns or empty.column_names)
        pieces = [empty.select(names)]
        if q is None:
            pieces += map(pa.table, table_batches(files, names))
        else:
            pieces += [rows.select(names) for path in files for rows in accepted_rows(path, names, q)]
        return pa.concat_tables(pieces).replace_schema_metadata(self.verdict.metadata)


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
    summary = read_summary(folder)
    if summary is None:
        inside = [child for child in sorted(folder.glob("*")) if read_summary(child)]
        if len(inside) == 1:
            return open_result(inside[0], strict=strict)
        if inside:
            raise InputError.at(folder, f"holds {len(inside)} datasets; name one, such as {inside[0]}")
        raise InputError.at(folder, "is not a percogrid result" if folder.exists() else "does not exist")
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError.at(folder, "was written by a newer percogrid; upgrade to open it")
    return Result(folder, dict(summary), strict)


def opened_result(result: Result | str | os.PathLike[str], strict: bool | None = None) -> Result:
    """For functions that take a result or its folder. `strict`, if it is given, overrides the result's own."""
    opened = result if isinstance(result, Result) else open_result(result)
    return opened if strict is None else Result(opened.path, opened.summary, strict)
