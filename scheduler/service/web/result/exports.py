"""A dataset in the formats of other programs, made when it is asked for.

A program gets the file at once, with the warnings in a header. A browser gets a page, for which the export is really
made, so that it shows the very warnings of the file that it then offers.
"""

import json
from collections.abc import Iterator, Sequence
from concurrent.futures import wait
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import RedirectResponse, Response, StreamingResponse

from percogrid.engine.errors import PercogridError, UsageError
from percogrid.engine.findings import Finding, text_of
from percogrid.engine.quantification.abundances import ABUNDANCE_TABLES
from percogrid.engine.study.sample_columns import find_column
from percogrid.nodes.store.abundance_matrices import ABUNDANCE_MATRICES, AbundanceMatrices, quantified_samples
from percogrid.nodes.store.best_rows import best_protein_matrix
from percogrid.nodes.store.matrices import MATRICES, Matrices
from percogrid.scheduler.service.web.api import attachment
from percogrid.scheduler.service.web.opening import BrowsedDataset, Dataset, dataset_page
from percogrid.scheduler.service.web.rendering import Pages, wants_page
from percogrid.scheduler.service.web.result.export_files import Busy, ExportFiles, ExportOptions, inputs_of
from percogrid.scheduler.service.web.tables.datasets import ServedDataset
from percogrid.scheduler.service.workspace import Workspace

Export = Literal[
    "xlsx",
    "mzid",
    "mztab",
    "pepxml",
    "flashlfq",
    "msstats",
    "library",
    "msp",
    "sdrf",
    "peptide_matrix",
    "protein_matrix",
    "best_proteins",
    "peptide_abundance_matrix",
    "protein_abundance_matrix",
    "gene_abundance_matrix",
    "site_abundance_matrix",
]


class Kind(NamedTuple):
    title: str
    ending: str
    media_type: str
    is_matrix: bool = False
    by_means: str = ""  # what `by` does, for a heading; empty if it is not taken
    takes_all: bool = True


def _matrix_kind(title: str, name: str, by_means: str = "added up by") -> Kind:
    return Kind(title, f"{name}.tsv", _TEXT, is_matrix=True, by_means=by_means, takes_all=False)


_TEXT = "text/tab-separated-values"
_XML = "application/xml"
_WORKBOOK = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_KINDS: dict[Export, Kind] = {
    "xlsx": Kind("Workbook", "xlsx", _WORKBOOK, by_means="added up by"),
    "mzid": Kind("mzIdentML", "mzid", _XML),
    "mztab": Kind("mzTab", "mzTab", _TEXT),
    "pepxml": Kind("pepXML", "pep.xml", _XML),
    "flashlfq": Kind("Table for FlashLFQ", "flashlfq.tsv", _TEXT),
    "msstats": Kind("Table for MSstats", "msstats.csv", "text/csv", by_means="with the conditions of", takes_all=False),
    "library": Kind("Spectral library for DIA-NN and OpenSWATH", "library.tsv", _TEXT, takes_all=False),
    "msp": Kind("Spectral library in MSP", "msp", "text/plain", takes_all=False),
    "sdrf": Kind("SDRF", "sdrf.tsv", _TEXT, takes_all=False),
    "peptide_matrix": _matrix_kind("Matrix of peptides", "peptide_matrix"),
    "protein_matrix": _matrix_kind("Matrix of proteins", "protein_matrix"),
    "best_proteins": _matrix_kind("Matrix of the best proteins", "best_proteins"),
    "peptide_abundance_matrix": _matrix_kind("Abundances of peptides", "peptide_abundance_matrix", "averaged by"),
    "protein_abundance_matrix": _matrix_kind("Abundances of proteins", "protein_abundance_matrix", "averaged by"),
    "gene_abundance_matrix": _matrix_kind("Abundances of genes", "gene_abundance_matrix", "averaged by"),
    "site_abundance_matrix": _matrix_kind("Abundances of sites", "site_abundance_matrix", "averaged by"),
}
_PATH = "/jobs/{job}/datasets/{name}/exports/{export}"
_PAGE_WAITS_SECONDS = 3  # then it is shown, and asks again by itself
_WARNINGS_IN_HEADER = 10
_LETTERS_IN_HEADER = 300


@dataclass(frozen=True)
class _Asked:
    export: Export
    q: Annotated[float | None, Query(ge=0, le=1, description="Accept the targets at or under this q-value.")] = None
    all: Annotated[bool, Query(description="Also decoys and rejected rows. Not every export takes it.")] = False
    by: Annotated[str, Query(description="A column of the samples, which groups them.")] = ""

    def __post_init__(self) -> None:
        if self.by and not self.kind.by_means:
            raise UsageError("only the matrices, the workbook and the table for MSstats take by")
        if self.all and not self.kind.takes_all:
            raise UsageError(f"{self.export} holds only accepted rows, so it does not take all")

    @property
    def kind(self) -> Kind:
        return _KINDS[self.export]

    @property
    def options(self) -> ExportOptions:
        return ExportOptions(format=self.export, ending=self.kind.ending, q=self.q, all=self.all, by=self.by)

    def query(self, dataset: ServedDataset) -> str:
        """The query of a link that asks the same, with the consent that an unsound dataset needs."""
        given = {"q": self.q, "all": "true" if self.all else None, "by": self.by or None}
        return urlencode({name: value for name, value in given.items() if value is not None} | dataset.link_consent)


Asked = Annotated[_Asked, Depends()]


def export_routes(pages: Pages, workspace: Workspace) -> APIRouter:
    routes = APIRouter(tags=["results"])
    files = ExportFiles(workspace)

    @routes.get(f"/api{_PATH}")
    def download_export(dataset: Dataset, asked: Asked) -> Response:
        """What `percogrid export` writes, or one of its matrices. Status 400 says why it cannot be written.

        The header `Export-Warnings` has the export's warnings as a JSON list.
        """
        if asked.kind.is_matrix:
            return _matrix_download(dataset, asked)
        _check_inputs(dataset, asked)
        file = files.written(dataset, asked.options)
        return _download(dataset, asked, file.content(is_kept=False), file.findings)

    @routes.get(_PATH, include_in_schema=False)
    def export_page(request: Request, dataset: BrowsedDataset, asked: Asked) -> Response:
        if not wants_page(request):
            return download_export(dataset, asked)
        dataset.require_consent()
        try:
            state = _state(dataset, asked)
        except Busy:
            state = {"waits_for": "turn"}
        except PercogridError as error:
            state = {"error": str(error)}
        return dataset_page(pages, request, "export.html", dataset, asked=asked, **state)

    def _state(dataset: ServedDataset, asked: _Asked) -> dict[str, Any]:
        if asked.export in ABUNDANCE_MATRICES:
            return {"findings": _abundances(dataset, asked).findings}
        if asked.kind.is_matrix:
            return {"findings": _matrices(dataset, asked).findings}
        _check_inputs(dataset, asked)
        future = files.started(dataset, asked.options)
        if not wait([future], _PAGE_WAITS_SECONDS).done:
            return {"waits_for": "file"}
        if future.exception():  # which is told once, so that the next visit tries again
            files.forget(dataset, asked.options, future)
        file = future.result()
        findings = [finding for finding in file.findings if finding not in dataset.verdict.findings]
        return {"findings": findings, "size": file.size}

    @routes.get(f"{_PATH}/file", include_in_schema=False)
    def file_of_page(dataset: Dataset, asked: Asked) -> Response:
        """The file whose warnings the page has shown. If that is gone, the page comes first again."""
        if asked.kind.is_matrix:
            return _matrix_download(dataset, asked)
        file = files.finished(dataset, asked.options)
        if file:
            return _download(dataset, asked, file.content(is_kept=True), file.findings)
        return RedirectResponse(f"{dataset.address}/exports/{asked.export}?{asked.query(dataset)}", 303)

    return routes


def _check_inputs(dataset: ServedDataset, asked: _Asked) -> None:
    """Check what goes to the command: a known column, and a FASTA and spectra that it may read again."""
    dataset.require_consent()
    if asked.export == "msstats":
        dataset.require_table(ABUNDANCE_TABLES["proteins"])
    if asked.by:
        runs = [run["sample"] for run in dataset.runs.values()]
        find_column([*runs, *quantified_samples(dataset.summary).values()], asked.by)
    for path in inputs_of(dataset, asked.options):
        dataset.check_readable(path)


def _matrices(dataset: ServedDataset, asked: _Asked) -> Matrices:
    dataset.require_table(MATRICES.get(asked.export, "protein_runs"))
    return dataset.result.matrices(asked.q, asked.by, within_fdr_groups=True)


def _abundances(dataset: ServedDataset, asked: _Asked) -> AbundanceMatrices:
    dataset.require_table(ABUNDANCE_TABLES[ABUNDANCE_MATRICES[asked.export]])
    return dataset.result.abundance_matrices(asked.q, asked.by)


def _matrix_download(dataset: ServedDataset, asked: _Asked) -> Response:
    if asked.export in ABUNDANCE_MATRICES:
        abundances = _abundances(dataset, asked)
        findings = [*dataset.verdict.findings, *abundances.findings]
        return _download(dataset, asked, abundances.lines(asked.export), findings)
    matrices = _matrices(dataset, asked)
    if asked.export in MATRICES:
        content = matrices.lines(asked.export)
    else:
        content = matrices.as_lines([best_protein_matrix(matrices, dataset.summary)])
    return _download(dataset, asked, content, [*dataset.verdict.findings, *matrices.findings])


def _download(dataset: ServedDataset, asked: _Asked, content: Iterator[bytes], findings: Sequence[Finding]) -> Response:
    # The verdict is in the file, and its many reasons must not crowd out the warnings of the export.
    ordered = sorted(findings, key=lambda finding: finding in dataset.verdict.findings)
    warnings = [text_of(finding)[:_LETTERS_IN_HEADER] for finding in ordered[:_WARNINGS_IN_HEADER]]
    headers = {**attachment(dataset.file_name(asked.kind.ending)), "export-warnings": json.dumps(warnings)}
    return StreamingResponse(content, media_type=asked.kind.media_type, headers=headers)
