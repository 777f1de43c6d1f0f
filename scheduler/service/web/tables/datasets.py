"""A finished dataset, as the API and the pages read it."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from starlette.exceptions import HTTPException

from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import UnsoundResultError, UsageError
from percogrid.engine.study.protein_rows import as_reported
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.fresh import fresh
from percogrid.nodes.store.results import (
    has_table,
    peptides_at_five_percent,
    read_quality,
    read_summary,
    table_batches,
    table_files,
    table_schema,
)
from percogrid.scheduler.planning.datasets import name_problem
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.sight import Sight
from percogrid.scheduler.service.web.consent import Consent
from percogrid.scheduler.service.web.tables.browse import Browser, Query
from percogrid.scheduler.service.web.tables.conditions import Condition, of_proteins
from percogrid.scheduler.service.web.tables.selection import Level as Level
from percogrid.scheduler.service.web.tables.selection import conditions_of, exact_hits

TableByRun = Literal["peptide_runs", "protein_runs"]
DiagnosticFile = Literal["report.html", "summary.json", "model.json"]  # which need no consent
Row = dict[str, Any]

_GROUPS_SHOWN = 25


def dataset_address(job: int, name: str) -> str:
    return f"/jobs/{job}/datasets/{quote(name, safe='')}"


class Unconfirmed(HTTPException):
    """The rows of an unsound dataset were asked for without consent."""

    def __init__(self, dataset: ServedDataset, detail: str) -> None:
        super().__init__(409, detail)
        self.dataset = dataset


class ServedDataset:
    """The only way from a route to a result's files.

    Every row is read through `folder`, which an unsound dataset refuses without consent. So a route that knows
    nothing of verdicts is closed.
    """

    def __init__(self, sight: Sight, job: int, name: str, consent: Consent | None = None) -> None:
        self.sight = sight
        self.workspace = sight.workspace
        self.job = job
        self.name = name
        self.consent = consent or Consent()
        self._folder: Path = self.workspace.results(job) / name
        if name_problem(name) or not sight.has(job) or (summary := read_summary(self._folder)) is None:
            raise HTTPException(404, "there is no such dataset")
        self.summary: dict[str, Any] = dict(summary)
        self.verdict = Verdict.of(summary)
        self.gives_rows = self.verdict.is_sound or self.consent.covers(job, self.verdict)
        self._groups: dict[str, Row | None] = {}
        self._others: dict[str, ServedDataset] = {}  # that the answer draws on, by their places

    def require_consent(self) -> None:
        try:
            self.verdict.require(not self.gives_rows, consent="add strict=false to the request")
        except UnsoundResultError as error:
            raise Unconfirmed(self, str(error)) from error

    @property
    def folder(self) -> Path:
        self.require_consent()
        return self._folder

    def diagnostic_file(self, file: DiagnosticFile) -> Path:
        path = self._folder / file
        if not path.is_file():
            raise HTTPException(404, f"this dataset has no {file}")
        return path

    @property
    def quality(self) -> StudyQuality | None:
        return read_quality(self._folder)

    @property
    def unsound(self) -> list[ServedDataset]:
        """Of this dataset and the others that it has been compared with so far, those that are not sound."""
        datasets = {**self._others, self.place: self}
        return [dataset for dataset in reversed(datasets.values()) if not dataset.verdict.is_sound]

    @property
    def mark(self) -> Verdict:
        """The verdict on the answer. Rows that were chosen by an unsound dataset are no sounder than it is."""
        names = [one.name if one is self else f"{one.name} of job {one.job}" for one in self.unsound]
        findings = tuple(finding for one in self.unsound for finding in one.verdict.findings)
        return Verdict(" or ".join(names) or self.name, findings)

    @property
    def link_consent(self) -> dict[str, str]:
        """The query of a download's link, which must then say that the file is marked."""
        return {"strict": "false"} if self.unsound else {}

    def file_name(self, ending: str) -> str:
        return self.mark.file_name(self.name, ending)

    @property
    def address(self) -> str:
        return dataset_address(self.job, self.name)

    @property
    def place(self) -> str:
        """How a query names it."""
        return f"{self.job}/{self.name}"

    @cached_property
    def runs(self) -> dict[str, Row]:
        return {run["name"]: run for run in self.summary["runs"]}

    def other(self, place: str) -> ServedDataset:
        """The dataset that JOB/NAME stands for."""
        job, _, name = place.partition("/")
        if not (job.isascii() and job.isdigit() and len(job) < 19):
            raise UsageError(f"a dataset is named by its job and its name, such as 3/liver, not {place!r}")
        other = ServedDataset(self.sight, int(job), name, self.consent)
        return self._others.setdefault(other.place, other)

    def has(self, table: str) -> bool:
        return has_table(self._folder, table)

    def spectrum_file(self, run: str) -> Path | None:
        """If one was given, it is the run's last input."""
        return Path(self.runs[run]["inputs"][-1]["path"]) if self.runs[run]["fragment_tolerance"] else None

    def confinement(self, paths: Iterable[Path]) -> Confinement:
        """Where these inputs must lie whenever they are read again, for a link may have taken the place of one."""
        uploads = filter(None, map(self.workspace.upload_of, paths))
        project = (self.sight.found(self.job) or {}).get("project")
        return self.workspace.confinement(EVERYTHING, uploads, self.sight.projects or ([project] if project else ()))

    @property
    def inputs_of_exports(self) -> list[Path]:
        """The FASTA and the spectra, which an export reads again."""
        fasta = self.summary["proteins"]["fasta"] if "proteins" in self.summary else None
        return list(filter(None, [fasta and Path(fasta["path"]), *map(self.spectrum_file, self.runs)]))

    def check_readable(self, path: Path) -> None:
        within = self.confinement([path])
        if os.path.lexists(fresh(path)) and not within.allows(path):
            raise UsageError(f"{path} lies outside {within.name}")

    def files(self, table: str) -> list[Path]:
        if not self.has(table):
            raise HTTPException(404, f"this dataset has no {table}")
        return table_files(self.folder, table)

    def browser(self, level: Level, query: Query, *more: Condition) -> Browser:
        files = self.files(level)
        wanted = [*conditions_of(self, level, query), *more]
        return Browser(files, self.workspace.query_scratch, query, wanted, exact_hits(self, level, query.search))

    def page(
        self, level: Level, query: Query, offset: int, limit: int, columns: Sequence[str] | None = None
    ) -> dict[str, Any]:
        rows, total = self.browser(level, query).page(offset, limit, columns)
        # JSON has no NaN or infinity.
        rows = [{k: None if isinstance(v, float) and v - v != 0 else v for k, v in row.items()} for row in rows]
        page = {"rows": rows, "offset": offset, "more": offset + limit < total, "total": total}
        mark = self.mark
        return page if mark.is_sound else {"verdict": mark.label, "findings": mark.findings, **page}

    def best(self, level: Level, query: Query, *more: Condition) -> Row | None:
        return next(iter(self.browser(level, query, *more).page(0, 1)[0]), None)

    def group_of(self, accession: str) -> Row | None:
        if accession not in self._groups:
            self._groups[accession] = next(iter(self.groups_with([accession])), None)
        return self._groups[accession]

    def groups_with(self, accessions: list[str]) -> list[Row]:
        """The rows of the protein table that have any of them, from the best."""
        if not (accessions and self.has("proteins")):
            return []
        wanted = of_proteins(pa.array(accessions))
        return self.for_display(self.browser("proteins", Query(decoys=True), wanted).page(0, _GROUPS_SHOWN)[0])

    def for_display(self, groups: list[Row]) -> list[Row]:
        """Rows of the protein table, with the figures of the reported method.

        `fido` has each row as it is stored.
        Where no peptide is accepted at 1%, they get their counts at 5% in place of zeros.
        """
        if not groups:
            return groups
        shown = as_reported(pa.Table.from_pylist(groups), self.summary).to_pylist()
        shown = [row | {"fido": stored} for row, stored in zip(shown, groups, strict=True)]
        if self.summary["counts"]["peptides"]["0.01"]:
            return shown
        counts = peptides_at_five_percent(self.folder, [row["proteins"] for row in groups])
        return [row | {"peptides_q05": count} for row, count in zip(shown, counts, strict=True)]

    def accessions_with(self, accession: str) -> pa.Array:
        """Those of its group."""
        return pa.array((self.group_of(accession) or {}).get("proteins", [accession]))

    def by_run(self, table: TableByRun, run: str = "") -> tuple[pa.Schema, Iterator[pa.Table]]:
        """A table by run, or one run's rows of it."""
        files = self.files(table)
        pieces = (pa.table(batch) for batch in table_batches(files))
        return table_schema(files), (rows.filter(pc.equal(rows["run"], run)) if run else rows for rows in pieces)


class _Outlet(io.BytesIO):
    """Takes what Parquet writes and hands it on, while still telling how much went through."""

    sent = 0

    def tell(self) -> int:
        return self.sent + super().tell()

    def drained(self) -> bytes:
        content = self.getvalue()
        self.sent += len(content)
        self.seek(0)
        self.truncate()
        return content


def as_parquet(schema: pa.Schema, tables: Iterable[pa.Table], verdict: Verdict) -> Iterator[bytes]:
    """The rows as one Parquet file, in pieces to be sent as they come."""
    outlet = _Outlet()
    with pq.ParquetWriter(outlet, schema.with_metadata(verdict.metadata or {})) as writer:
        for table in tables:
            writer.write_table(table)
            yield outlet.drained()
    yield outlet.drained()
