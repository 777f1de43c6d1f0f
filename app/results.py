"""Open what a job has written."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.errors import InputError
from percogrid.engine.study.by_run import is_accepted
from percogrid.engine.study.remarks import method_notes
from percogrid.engine.version import FORMAT_VERSION
from percogrid.nodes.store.matrices import Matrices
from percogrid.nodes.store.results import REPORT_FILE, read_summary, table_batches, table_files

log = logging.getLogger("percogrid")


@dataclass(frozen=True)
class Result:
    """One dataset's result folder. Each table holds targets and decoys, unless `q` is given."""

    path: Path
    summary: dict[str, Any] = field(repr=False)

    @property
    def name(self) -> str:
        return str(self.summary["dataset"])

    @property
    def levels(self) -> list[str]:
        """Those of "psms", "peptides" and "proteins" that have a table."""
        return list(self.summary["counts"])

    @property
    def trusted(self) -> bool | None:
        """False if a check says that the error rates cannot be relied on. None for a result that was not judged."""
        return self.summary.get("trusted")

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @property
    def notes(self) -> list[str]:
        """Remarks that bear on no reported number, such as those on Fido beside a list of picked groups."""
        return method_notes(self.summary)

    @property
    def report(self) -> Path:
        return self.path / REPORT_FILE

    def psms(self, q: float | None = None, columns: Sequence[str] | None = None) -> pa.Table:
        """Each spectrum's winning match; with `q`, only the targets at or under that q-value."""
        return self._table("psms", q, columns)

    def peptides(self, q: float | None = None, columns: Sequence[str] | None = None) -> pa.Table:
        """Each peptide's best match; with `q`, only the targets at or under that q-value."""
        return self._table("peptides", q, columns)

    def proteins(self, q: float | None = None, columns: Sequence[str] | None = None) -> pa.Table:
        """The protein groups; with `q`, only the targets at or under that q-value."""
        return self._table("proteins", q, columns)

    @property
    def runs(self) -> list[str]:
        return [run["name"] for run in self.summary.get("runs", [])]

    def peptide_runs(self) -> pa.Table:
        """The target PSMs at q ≤ 0.01 of each peptide at q ≤ 0.01, with a row for each run that has any."""
        return self._table("peptide_runs", None, None)

    def protein_runs(self) -> pa.Table:
        """The same for each accepted protein group, with its peptides. `group` is that of `proteins()`."""
        return self._table("protein_runs", None, None)

    @property
    def samples(self) -> dict[str, dict[str, str]]:
        """By run, its row of the table of samples or of the manifest. Empty for a run that has none."""
        return {run["name"]: run.get("sample", {}) for run in self.summary.get("runs", [])}

    def peptide_matrix(self, *, q: float = 0.01, by: str | None = None) -> pa.Table:
        """A row for each peptide accepted at `q`, and a column of PSMs for each run.

        `by` names a column of `samples`, and the runs that agree in it then share a column.
        """
        return self._matrix("peptide_matrix", "n_psms", q, by)

    def protein_matrix(self, value: str = "n_psms", *, q: float = 0.01, by: str | None = None) -> pa.Table:
        """The same for the protein groups. `value` is any count of `protein_runs()`."""
        return self._matrix("protein_matrix", value, q, by)

    def batches(self, level: str, q: float | None = None) -> Iterator[pa.RecordBatch]:
        """A table of any size, a piece at a time."""
        for batch in table_batches(self.files(level)):
            yield batch if q is None else batch.filter(is_accepted(batch, q))

    def rows(self, level: str, q: float | None = None) -> Iterator[dict[str, Any]]:
        return (row for batch in self.batches(level, q) for row in batch.to_pylist())

    def columns(self, level: str) -> list[str]:
        return list(pq.read_schema(self.files(level)[0]).names)

    def files(self, level: str) -> list[Path]:
        """The Parquet files of a table."""
        return table_files(self.path, level)

    def _matrix(self, matrix: str, value: str, q: float, by: str | None) -> pa.Table:
        matrices = Matrices.of(self.path, self.summary, q, by)
        for warning in matrices.warnings:
            log.warning("%s", warning)
        return pa.concat_tables(matrices.wide(matrix, value))

    def _table(self, level: str, q: float | None, columns: Sequence[str] | None) -> pa.Table:
        filters = None if q is None else [("is_decoy", "=", False), ("q_value", "<=", q)]
        return pq.read_table(self.files(level), columns=columns and list(columns), filters=filters, partitioning=None)


@dataclass(frozen=True)
class JobResult:
    """What a job wrote, and what of it failed."""

    path: Path
    datasets: dict[str, Result]  # those that have a result, though it may lack a run
    failed_datasets: dict[str, str]  # with the cause
    failed_runs: dict[tuple[str, str], str]  # by dataset and run

    @property
    def ok(self) -> bool:
        """Whether all is done. With `strict` in the settings, every dataset must be trusted too."""
        refused = [r for r in self.datasets.values() if r.trusted is False and r.summary["settings"].get("strict")]
        return not (self.failed_datasets or self.failed_runs or refused)


def open_result(path: str | os.PathLike[str]) -> Result:
    """Open a dataset's folder, or an output folder that holds just one."""
    folder = Path(path)
    if (summary := read_summary(folder)) is None:
        inside = [child for child in sorted(folder.glob("*")) if read_summary(child)]
        if len(inside) == 1:
            return open_result(inside[0])
        if inside:
            raise InputError.at(folder, f"holds {len(inside)} datasets; name one, such as {inside[0]}")
        raise InputError.at(folder, "is not a percogrid result" if folder.exists() else "does not exist")
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError.at(folder, "was written by a newer percogrid; upgrade to open it")
    return Result(folder, dict(summary))


def opened_result(result: Result | str | os.PathLike[str]) -> Result:
    """For functions that take a result or its folder."""
    return result if isinstance(result, Result) else open_result(result)
