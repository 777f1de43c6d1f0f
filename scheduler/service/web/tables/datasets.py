"""A finished dataset, as the API and the pages read it."""

from __future__ import annotations

import glob
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import pyarrow as pa
import pyarrow.compute as pc
from starlette.exceptions import HTTPException

from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import UnsoundResultError, UsageError
from percogrid.engine.findings import Finding
from percogrid.engine.quantification.abundances import ABUNDANCE_KEYS, LINK_TABLES
from percogrid.engine.study.protein_rows import as_reported
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.study.sample_columns import dividing_columns
from percogrid.engine.summary import RunRecord
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store import shared
from percogrid.nodes.store.abundance_matrices import quantified_samples
from percogrid.nodes.store.reader import ResultReader
from percogrid.scheduler.planning.datasets import name_problem
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.visible import VisibleJobs
from percogrid.scheduler.service.web.consent import Consent
from percogrid.scheduler.service.web.tables import duck
from percogrid.scheduler.service.web.tables.browse import Browser, Query
from percogrid.scheduler.service.web.tables.conditions import Condition, column, items_of, of_proteins, one_of
from percogrid.scheduler.service.web.tables.selection import Level as Level
from percogrid.scheduler.service.web.tables.selection import conditions_of, exact_hits

# These hold only accepted rows, and are downloaded as they are stored.
WholeTable = Literal[
    "peptide_runs",
    "protein_runs",
    "peptide_groups",
    "peptide_genes",
    "peptide_sites",
    "peptide_abundances",
    "protein_abundances",
    "gene_abundances",
    "site_abundances",
    "ion_intensities",
]
DiagnosticFile = Literal["report.html", "summary.json", "model.json"]  # which need no consent
Row = dict[str, Any]

_GROUPS_SHOWN = 25
_DATASETS_REMEMBERED = 4


def dataset_address(job: int, name: str) -> str:
    return f"/jobs/{job}/datasets/{quote(name, safe='')}"


class Unconfirmed(HTTPException):
    """The rows of an unsound dataset were asked for without consent."""

    def __init__(self, dataset: ServedDataset, detail: str) -> None:
        super().__init__(409, detail)
        self.dataset = dataset


class ServedDataset:
    """A `ResultReader` behind a request's access and consent. It is the only way from a route to a result's rows.

    Every row is read through `result`, which an unsound dataset refuses without consent. So a route that knows
    nothing of verdicts is closed.
    """

    def __init__(self, visible: VisibleJobs, job: int, name: str, consent: Consent | None = None) -> None:
        self.visible = visible
        self.workspace = visible.workspace
        self.job = job
        self.name = name
        self.consent = consent or Consent()
        is_visible = not name_problem(name) and visible.has(job)
        reader = ResultReader.open(self.workspace.results(job) / name) if is_visible else None
        if reader is None:
            raise HTTPException(404, "there is no such dataset")
        self._reader = reader
        self.summary = reader.summary
        self.verdict = reader.verdict
        self.gives_rows = self.verdict.is_sound or self.consent.covers(job, self.verdict)
        self._groups: dict[str, Row | None] = {}
        self._others: dict[str, ServedDataset] = {}  # that the answer draws on, by their places

    def require_consent(self) -> None:
        try:
            self.verdict.require(not self.gives_rows, consent="add strict=false to the request")
        except UnsoundResultError as error:
            raise Unconfirmed(self, str(error)) from error

    @property
    def result(self) -> ResultReader:
        """The reader of the rows. Raises Unconfirmed if they need a consent that was not given."""
        self.require_consent()
        return self._reader

    def diagnostic_file(self, file: DiagnosticFile) -> Path:
        path = self._reader.path / file
        if not path.is_file():
            raise HTTPException(404, f"this dataset has no {file}")
        return path

    @property
    def quality(self) -> StudyQuality | None:
        return self._reader.quality()

    @property
    def unsound(self) -> list[ServedDataset]:
        """The unsound ones among this dataset and the others that it has been compared with so far."""
        datasets = {**self._others, self.place: self}
        return [dataset for dataset in reversed(datasets.values()) if not dataset.verdict.is_sound]

    @property
    def mark(self) -> Verdict:
        """The verdict on the answer. Rows that were chosen by an unsound dataset are no sounder than it is."""
        names = []
        findings: list[Finding] = []
        for dataset in self.unsound:
            names.append(dataset.name if dataset is self else f"{dataset.name} of job {dataset.job}")
            findings += dataset.verdict.findings
        return Verdict(" or ".join(names) or self.name, tuple(findings))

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

    @property
    def runs(self) -> dict[str, RunRecord]:
        return self._reader.runs

    def other(self, place: str) -> ServedDataset:
        """The dataset that JOB/NAME stands for."""
        job, _, name = place.partition("/")
        if not (job.isascii() and job.isdigit() and len(job) < 19):
            raise UsageError(f"a dataset is named by its job and its name, such as 3/liver, not {place!r}")
        other = ServedDataset(self.visible, int(job), name, self.consent)
        return self._others.setdefault(other.place, other)

    def has(self, table: str) -> bool:
        return self._reader.has(table)

    def confinement(self, paths: Iterable[Path]) -> Confinement:
        """Where these inputs must lie whenever they are read again, for a link may have taken the place of one."""
        uploads = filter(None, map(self.workspace.upload_of, paths))
        project = (self.visible.found(self.job) or {}).get("project")
        projects = self.visible.projects or ([project] if project else ())
        return self.workspace.confinement(EVERYTHING, uploads, projects)

    @property
    def inputs_of_exports(self) -> list[Path]:
        """The FASTA and the spectra, which an export reads again."""
        fasta = self._reader.fasta
        paths = [Path(fasta["path"])] if fasta else []
        paths += filter(None, map(self._reader.spectrum_file, self.runs))
        return paths

    def check_readable(self, path: Path) -> None:
        within = self.confinement([path])
        if shared.is_taken(path) and not within.allows(path):
            raise UsageError(f"{path} lies outside {within.name}")

    def require_table(self, table: str) -> None:
        """Refuse a table that the dataset lacks, or whose rows need a consent that was not given."""
        if not self.has(table):
            raise HTTPException(404, f"this dataset has no {table}")
        self.require_consent()

    def files(self, table: str) -> list[Path]:
        self.require_table(table)
        return self.result.files(table)

    def browser(self, level: Level, query: Query, *more: Condition) -> Browser:
        files = self.files(level)
        wanted = [*conditions_of(self, level, query), *more]
        exact = exact_hits(self, level, query.search)
        return Browser(files, self.workspace.query_scratch, query, conditions=wanted, exact_hits=exact)

    def page(
        self, level: Level, query: Query, offset: int, limit: int, columns: Sequence[str] | None = None
    ) -> dict[str, Any]:
        """One page of a table as the API gives it, with the verdict if that is unsound."""
        rows, total = self.browser(level, query).page(offset, limit, columns)
        rows = [{name: _for_json(value) for name, value in row.items()} for row in rows]
        page = {"rows": rows, "offset": offset, "more": offset + limit < total, "total": total}
        mark = self.mark
        return page if mark.is_sound else {"verdict": mark.label, "findings": mark.findings, **page}

    def best(self, level: Level, query: Query, *more: Condition) -> Row | None:
        rows, _ = self.browser(level, query, *more).page(0, 1)
        return rows[0] if rows else None

    def numbered(self, level: Literal["genes", "sites"], number: int) -> Row:
        """A group of genes or a site, by its number."""
        row = self.best(level, Query(decoys=True), one_of(ABUNDANCE_KEYS[level], [number]))
        if row is None:
            raise HTTPException(404, f"the {level} of this dataset have no number {number}")
        return row

    def links(self, level: str, by: str, values: pa.Array | Sequence[object]) -> pa.Table:
        """The links between accepted peptides and a level's accepted rows, whose column `by` has one of the values."""
        patterns = [glob.escape(str(path)) for path in self.files(LINK_TABLES[level])]
        wanted = one_of(by, values)
        with duck.cursor(self.workspace.query_scratch) as connection:
            for name, table in wanted.tables.items():
                connection.register(name, table)
            sql = f"FROM read_parquet(?, hive_partitioning = false) WHERE {wanted.sql}"
            return connection.sql(sql, params=[patterns, *wanted.values]).to_arrow_table()

    def group_of(self, accession: str) -> Row | None:
        if accession not in self._groups:
            self._groups[accession] = next(iter(self.groups_with([accession])), None)
        return self._groups[accession]

    def groups_with(self, accessions: list[str]) -> list[Row]:
        """The rows of the protein table that have any of them, from the best."""
        if not (accessions and self.has("proteins")):
            return []
        wanted = of_proteins(pa.array(accessions))
        groups, _ = self.browser("proteins", Query(decoys=True), wanted).page(0, _GROUPS_SHOWN)
        return self.for_display(groups)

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
        counts = self.result.peptides_at_five_percent([row["proteins"] for row in groups])
        return [row | {"peptides_q05": count} for row, count in zip(shown, counts, strict=True)]

    def accessions(self) -> pa.Array:
        """Every accession that a peptide has."""
        files = self.files("peptides")
        status = files[0].stat()
        return _accessions(tuple(files), self.workspace.query_scratch, (status.st_ino, status.st_mtime_ns))

    def accessions_with(self, accession: str) -> pa.Array:
        """The accessions of a protein's group, or only the given one if it has no group."""
        group = self.group_of(accession)
        return pa.array(group["proteins"] if group else [accession])

    @property
    def sample_columns(self) -> list[str]:
        """The columns that put the quantified samples into groups, from the one that a reader most likely wants."""
        samples = list(quantified_samples(self.summary).values())
        dividing = dividing_columns(samples)
        return [name for name in dividing if len({sample.get(name) for sample in samples}) < len(samples)]

    def whole_table(self, table: WholeTable, run: str = "") -> tuple[pa.Schema, Iterator[pa.Table]]:
        """A table as it is stored, or one run's rows of it."""
        self.require_table(table)
        if run and "run" not in self.result.schema(table).names:
            raise UsageError(f"{table} has no column run")
        pieces: Iterator[pa.Table] = map(pa.table, self.result.batches(table))
        if run:
            pieces = (rows.filter(pc.equal(rows["run"], run)) for rows in pieces)
        return self.result.schema(table), pieces


@lru_cache(maxsize=_DATASETS_REMEMBERED)
def _accessions(peptides: tuple[Path, ...], scratch: Path, stamp: object) -> pa.Array:
    """The accessions in a table. `stamp` tells it from one that a retry has put in its place."""
    return Browser(peptides, scratch, Query(decoys=True)).distinct(items_of(column("proteins")))


def _for_json(value: object) -> object:
    """The value, or None for NaN and infinity, which JSON lacks."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
