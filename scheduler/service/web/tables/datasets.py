"""A finished dataset, as the API and the pages read it."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from starlette.exceptions import HTTPException

from percogrid.engine.arrays import Hashes, contiguous
from percogrid.engine.confidence.table import CURVE_Q
from percogrid.engine.errors import UnsoundResultError, UsageError
from percogrid.engine.hashing import hash_text
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.study.protein_rows import as_reported
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.fresh import fresh
from percogrid.nodes.store.results import (
    SEQUENCES_FILE,
    has_table,
    peptides_at_five_percent,
    read_quality,
    read_summary,
    table_batches,
    table_files,
    table_schema,
)
from percogrid.nodes.store.table_file import TableFile
from percogrid.scheduler.planning.datasets import name_problem
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.sight import Sight
from percogrid.scheduler.service.web.consent import Consent
from percogrid.scheduler.service.web.tables import conditions
from percogrid.scheduler.service.web.tables.browse import Browser, Query
from percogrid.scheduler.service.web.tables.conditions import Condition, SearchIndex

Level = Literal["psms", "peptides", "proteins"]
TableByRun = Literal["peptide_runs", "protein_runs"]
DiagnosticFile = Literal["report.html", "summary.json", "model.json"]  # which need no consent
Row = dict[str, Any]

_BEST_FIRST = Query()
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
        if not (path := self._folder / file).is_file():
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

    def check_readable(self, path: Path) -> None:
        """An input is checked again whenever it is read, for a link may have taken its place."""
        own = filter(None, [self.workspace.upload_of(path)])
        within = self.workspace.confinement(EVERYTHING, own, self.sight.projects or ())
        if os.path.lexists(fresh(path)) and not within.allows(path):
            raise UsageError(f"{path} lies outside {within.name}")

    def files(self, table: str) -> list[Path]:
        if not self.has(table):
            raise HTTPException(404, f"this dataset has no {table}")
        return table_files(self.folder, table)

    def browser(self, level: Level, query: Query, *more: Condition) -> Browser:
        files, index = self.files(level), SearchIndex.of(self.folder, level)
        named = self._named(query.search)
        if level == "proteins" and query.search:
            named = self._with_explainers(query.search, named)
        return Browser(files, query, [*self._conditions(level, query, index), *more], index, named)

    def total(self, level: Level, query: Query) -> int | None:
        """The matching rows, where the summary tells it without a scan."""
        own = self.summary[level]
        is_narrowed = replace(query, q=1, decoys=False, sort=None, descending=False) != _BEST_FIRST
        if is_narrowed or (query.decoys and query.q < 1):
            return None
        if query.q >= 1:
            return int(own["targets"] + own["decoys"] * query.decoys)
        return dict[float, int](zip(CURVE_Q.tolist(), own["curve"], strict=True)).get(query.q)

    def page(
        self, level: Level, query: Query, offset: int, limit: int, columns: Sequence[str] | None = None
    ) -> dict[str, Any]:
        rows, more = self.browser(level, query).page(offset, limit, columns)
        # JSON has no NaN or infinity.
        rows = [{k: None if isinstance(v, float) and v - v != 0 else v for k, v in row.items()} for row in rows]
        total = offset + len(rows) if not more and (rows or not offset) else self.total(level, query)
        page = {"rows": rows, "offset": offset, "more": more, "total": total}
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
        wanted = conditions.of_proteins(pa.array(accessions))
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

    def accepted(self, level: Level, q: float) -> Hashes | pa.Array:
        """The hashes of the accepted peptides, in order; or the accessions of the accepted groups."""
        files = tuple(self.files(level))
        return _accepted(files, level, q, files[0].stat().st_ctime_ns)

    def by_run(self, table: TableByRun, run: str = "") -> tuple[pa.Schema, Iterator[pa.Table]]:
        """A table by run, or one run's rows of it."""
        files = self.files(table)
        pieces = (pa.table(batch) for batch in table_batches(files))
        return table_schema(files), (rows.filter(pc.equal(rows["run"], run)) if run else rows for rows in pieces)

    def _conditions(self, level: Level, query: Query, index: SearchIndex | None) -> Iterator[Condition]:
        if query.run:
            yield self._held_by(query.run, level, query)
        if query.protein:
            yield conditions.of_proteins(self.accessions_with(query.protein), index)
        if query.peptide:
            if level == "proteins":
                raise UsageError("protein groups cannot be filtered by a peptide; see the peptide's own row")
            yield conditions.of_peptide(query.peptide)
        among = conditions.of_proteins if level == "proteins" else conditions.among_peptides
        theirs: Level = "proteins" if level == "proteins" else "peptides"
        if query.shared_with:
            yield among(self.other(query.shared_with).accepted(theirs, query.q))
        if query.absent_from:
            yield conditions.negated(among(self.other(query.absent_from).accepted(theirs, query.q)))

    def _held_by(self, run: str, level: Level, query: Query) -> Condition:
        """A run holds a peptide or a group if one of its own matches of it is within the q-value."""
        if run not in self.runs:
            raise HTTPException(404, f"this dataset has no run {run!r}")
        if level == "psms":
            return conditions.of_run(run)
        if level == "proteins" and query.q == ACCEPTED_Q and not query.decoys and self.has("protein_runs"):
            return conditions.one_of("group", _joined(rows["group"] for rows in self.by_run("protein_runs", run)[1]))
        matches = self.browser("psms", Query(q=query.q, decoys=query.decoys, run=run))
        return (conditions.of_proteins if level == "proteins" else conditions.among_peptides)(_keys(matches, level))

    def _with_explainers(self, text: str, named: pa.Array | None) -> pa.Array:
        """A search for a protein that was set aside also finds the group that explains its peptides."""
        groups = TableFile(self.files("proteins")[0]).read(["proteins", "group", "explained_by"])
        set_aside = groups.filter(groups["explained_by"].is_valid())
        if len(set_aside):
            set_aside = set_aside.filter(conditions.searched_for(text, named, None).holds(set_aside))
        sought = set_aside["explained_by"]
        explainers = pc.list_flatten(groups["proteins"].filter(pc.is_in(groups["group"], sought)))
        return _joined([explainers] if named is None else [explainers, pa.chunked_array([named])])

    def _named(self, text: str) -> pa.Array | None:
        """The accessions whose own gene or description has the text, or that of their group."""
        if not (text and (self.folder / SEQUENCES_FILE).is_file()):
            return None
        found = []
        for path, names in ((self.files("proteins")[0], "proteins"), (self.folder / SEQUENCES_FILE, "accession")):
            rows = TableFile(path).read([names, "gene", "description"])
            gene, description = (pc.match_substring(own, text, ignore_case=True) for own in rows.columns[1:])
            own = rows[names].filter(pc.or_kleene(gene, description))
            found.append(pc.list_flatten(own) if names == "proteins" else own)
        return _joined(found)


@lru_cache(maxsize=4)
def _accepted(files: tuple[Path, ...], level: Level, q: float, _written: int) -> Hashes | pa.Array:
    return _keys(Browser(files, Query(q=q)), level)


def _keys(browser: Browser, level: Level) -> Hashes | pa.Array:
    if level == "proteins":
        return _joined(pc.list_flatten(rows["proteins"]) for rows in browser.filtered(["proteins"]))
    hashes = (hash_text(contiguous(rows["proforma"])) for rows in browser.filtered(["proforma"]))
    return np.sort(np.concatenate([np.zeros(0, np.uint64), *hashes]))


def _joined(columns: Iterable[pa.ChunkedArray]) -> pa.Array:
    """Their distinct values."""
    pieces = [pc.unique(contiguous(column)) for column in columns]
    return pc.unique(pa.concat_arrays(pieces)) if pieces else pa.array([], pa.string())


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
