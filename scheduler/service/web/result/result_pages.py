"""The pages of a job's results: its runs side by side, a dataset, its tables, and single rows of them."""

from dataclasses import replace
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, HTTPException, Request
from fastapi import Query as Parameter
from fastapi.responses import Response

from percogrid.engine.naming.peptides import parse
from percogrid.engine.plots.views import batch_view, result_view
from percogrid.engine.study.lists import list_counts
from percogrid.engine.study.wording import telling_q
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.reader import ResultReader
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.publishing.overview import overview_rows, overview_tsv
from percogrid.scheduler.service.outcome import own_failures
from percogrid.scheduler.service.visible import VisibleJobs
from percogrid.scheduler.service.web.access import Visible
from percogrid.scheduler.service.web.api import Offset, Selection, attachment
from percogrid.scheduler.service.web.opening import BrowsedDataset, JobId, dataset_page
from percogrid.scheduler.service.web.rendering import Pages
from percogrid.scheduler.service.web.result import details, genes_and_sites, profiles, roles
from percogrid.scheduler.service.web.result.own_genes import own_description, own_genes
from percogrid.scheduler.service.web.tables.browse import Query
from percogrid.scheduler.service.web.tables.conditions import one_of
from percogrid.scheduler.service.web.tables.datasets import Level, Row, ServedDataset

Threshold = Annotated[float | None, Parameter(ge=0, le=1)]
Number = Annotated[int, Parameter(ge=0, lt=2**63)]

_ROWS_SHOWN = 25
_BEST_GROUPS = 5
_JOBS_OFFERED = 100
_COLUMNS = [  # of matches, as far as the pages show them
    "peptide",
    "proforma",
    "proteins",
    "is_decoy",
    "score",
    "q_value",
    "pep",
    "run",
    "psm_id",
    "scan",
    "charge",
    "fdr_group",
    "group_q_value",
]
_DATASET = "/jobs/{job}/datasets/{name}"


def _best_groups(dataset: ServedDataset) -> list[Row]:
    """The protein groups of a dataset's first page."""
    if not (dataset.gives_rows and dataset.has("proteins")):
        return []
    if telling_q(dataset.summary["counts"]["proteins"]) < 1:
        return list(dataset.page("proteins", Query(), 0, _BEST_GROUPS)["rows"])
    return list(dataset.result.best_groups()[: 2 * _BEST_GROUPS].to_pylist())


def _peptides_page(dataset: ServedDataset, wanted: Query, q: float | None, offset: int) -> tuple[Query, dict[str, Any]]:
    """A page of some peptides, and its query. Without `q`, it is at the strictest threshold at which there is one."""
    for threshold in (0.01, 0.05, 1.0) if q is None else (q,):
        query = replace(wanted, q=threshold)
        page = dataset.page("peptides", query, offset, _ROWS_SHOWN, _COLUMNS)
        if page["rows"]:
            break
    return query, page


def _overview(visible: VisibleJobs, number: int) -> tuple[list[Row], dict[str, ResultReader]]:
    """The rows of a job's overview, and the results of the datasets that have not failed, by name.

    The results are not behind consent, so no row may be read from them.
    """
    job = visible.job(number)
    failures = own_failures(job, job["runs"])
    results = {}
    failed = {}
    for dataset in job["datasets"]:
        name = dataset["name"]
        result = ResultReader.open(visible.workspace.results(number) / name) if dataset["counts"] else None
        if result:
            results[name] = result
        if dataset["error"]:
            failed[name] = Outcome(name, failures.get(name, {}), dataset["error"])
    rows = overview_rows({name: result.summary for name, result in results.items()}, list(failed.values()))
    return rows, {name: result for name, result in results.items() if name not in failed}


def overview_routes() -> APIRouter:
    routes = APIRouter(tags=["results"])

    @routes.get("/api/jobs/{job}/overview")
    def download_overview(visible: Visible, job: JobId) -> Response:
        """A row for each dataset that has ended and for each of its runs, as in the job's own `overview.tsv`."""
        rows, results = _overview(visible, job)
        findings = [finding for result in results.values() for finding in result.summary["findings"]]
        verdict = Verdict.from_findings("", findings)
        headers = attachment(verdict.file_name(f"job-{job}", "overview.tsv"))
        return Response(overview_tsv(rows), media_type="text/tab-separated-values", headers=headers)

    return routes


def result_routes(pages: Pages) -> APIRouter:
    routes = APIRouter(include_in_schema=False)

    def render(request: Request, template: str, dataset: ServedDataset, **values: Any) -> Response:
        return dataset_page(pages, request, template, dataset, step=_ROWS_SHOWN, **values)

    def flags_of(dataset: ServedDataset) -> dict[str, list[str]]:
        """What sets runs apart, as the job noted it: a dataset of one run is judged beside the job's others."""
        records = (dataset.visible.found(dataset.job) or {}).get("datasets", [])
        return next((record["outliers"] for record in records if record["name"] == dataset.name), {})

    @routes.get("/jobs/{job}/overview")
    def overview_page(request: Request, visible: Visible, job: JobId) -> Response:
        rows, results = _overview(visible, job)
        summaries = {name: result.summary for name, result in results.items()}
        batch = batch_view(
            summaries,
            quality_of=lambda name: results[name].quality(),
            # The links are relative, because a chart follows them too, and knows of no prefix.
            page_of=lambda name: f"datasets/{quote(name, safe='')}",
        )
        return pages.render(request, "runs.html", job=job, rows=rows, **batch)

    @routes.get(_DATASET)
    def summary_page(request: Request, dataset: BrowsedDataset) -> Response:
        samples = profiles.sample_quality_of(dataset)
        view = result_view(dataset.summary, dataset.quality, beside_others=flags_of(dataset), samples=samples)
        finished = (dataset.visible.found(dataset.job) or {}).get("finished") or ""
        view["made"] = finished[: len("YYYY-MM-DD")]
        view["best_groups"] = dataset.for_display(_best_groups(dataset))
        return render(request, "dataset.html", dataset, **view)

    @routes.get(f"{_DATASET}/protein")
    def protein_page(
        request: Request, dataset: BrowsedDataset, accession: str, q: Threshold = None, offset: Offset = 0
    ) -> Response:
        group = dataset.group_of(accession)
        is_decoy = bool(group and group["is_decoy"])
        query, page = _peptides_page(dataset, Query(protein=accession, decoys=is_decoy or not group), q, offset)
        views = genes_and_sites.sites_view(dataset, accession)
        if not (group or page["rows"] or views["sites"] or q is not None):
            raise HTTPException(404, f"this dataset has no protein {accession!r}")
        views |= details.sequence_view(dataset, accession, query.q, views["sites_at"])
        views |= details.counts_view(dataset, group)
        views["gene_groups"] = genes_and_sites.gene_groups_with(dataset, [accession])
        views["gene"] = own_genes(dataset, [accession]).get(accession)
        views["description"] = own_description(dataset, accession, group)
        if group:
            page["rows"] = roles.peptides_with_roles(dataset, "proteins", group, page["rows"])
            views |= profiles.abundance_view(dataset, "proteins", group["group"])
        if group and group["explained_by"] is not None:
            explains = one_of("group", [group["explained_by"]])
            views["explainer"] = dataset.best("proteins", Query(decoys=True), explains)
        return render(
            request, "protein.html", dataset, accession=accession, group=group, query=query, page=page, **views
        )

    @routes.get(f"{_DATASET}/gene")
    def gene_page(
        request: Request, dataset: BrowsedDataset, group: Number, q: Threshold = None, offset: Offset = 0
    ) -> Response:
        row = dataset.numbered("genes", group)
        query, page = _peptides_page(dataset, Query(gene_group=group, decoys=row["is_decoy"]), q, offset)
        page["rows"] = roles.peptides_with_roles(dataset, "genes", row, page["rows"])
        views = profiles.abundance_view(dataset, "genes", group)
        views["groups"] = dataset.groups_with(row["proteins"])
        if dataset.has("sites"):
            views["site_count"] = dataset.browser("sites", Query(gene_group=group, decoys=row["is_decoy"])).count()
        if row["explained_by"] is not None:
            views["explainer"] = dataset.numbered("genes", row["explained_by"])
        return render(request, "gene.html", dataset, row=row, query=query, page=page, **views)

    @routes.get(f"{_DATASET}/site")
    def site_page(request: Request, dataset: BrowsedDataset, site: Number, offset: Offset = 0) -> Response:
        [row] = genes_and_sites.with_genes(dataset, [dataset.numbered("sites", site)])
        query = Query(site=site, decoys=row["is_decoy"])
        page = dataset.page("peptides", query, offset, _ROWS_SHOWN, _COLUMNS)
        views = profiles.abundance_view(dataset, "sites", site)
        return render(request, "site.html", dataset, row=row, query=query, page=page, **views)

    @routes.get(f"{_DATASET}/peptide")
    def peptide_page(
        request: Request, dataset: BrowsedDataset, proforma: str, decoy: bool = False, offset: Offset = 0
    ) -> Response:
        query = Query(peptide=proforma, decoys=decoy)
        row = dataset.best("peptides", query, one_of("is_decoy", [decoy])) if proforma else None
        if not row:
            raise HTTPException(404, f"this dataset has no peptide {proforma!r}")
        page = dataset.page("psms", query, offset, _ROWS_SHOWN, _COLUMNS)
        gene_groups = genes_and_sites.gene_groups_with(dataset, row["proteins"])
        values: dict[str, Any] = {
            "proforma": proforma,
            "sequence": parse(proforma)[0],
            "groups": roles.groups_with_roles(dataset, "proteins", row, dataset.groups_with(row["proteins"])),
            "gene_groups": roles.groups_with_roles(dataset, "genes", row, gene_groups),
            "sites": genes_and_sites.sites_of_peptide(dataset, row),
        }
        if not decoy:
            values |= profiles.abundance_view(dataset, "peptides", proforma)
        return render(request, "peptide.html", dataset, row=row, query=query, page=page, **values)

    @routes.get(f"{_DATASET}/match")
    def match_page(request: Request, dataset: BrowsedDataset, run: str, psm_id: str, proforma: str) -> Response:
        row = dataset.best("psms", Query(run=run, peptide=proforma, decoys=True), one_of("psm_id", [psm_id]))
        if not row:
            raise HTTPException(404, "this dataset has no such match")
        return render(request, "match.html", dataset, row=row, **details.spectrum_view(dataset, row))

    @routes.get(f"{_DATASET}/compare")
    def comparison_page(
        request: Request, dataset: BrowsedDataset, other: str = "", q: Annotated[float, Parameter(ge=0, le=1)] = 0.01
    ) -> Response:
        offered = dataset.visible.found(dataset.job), *dataset.visible.jobs(limit=_JOBS_OFFERED)
        jobs = {job["id"]: job for job in offered if job}
        values: dict[str, Any] = {"jobs": jobs.values(), "other": other, "q": q}
        if other:
            values["levels"] = details.comparison(dataset, dataset.other(other), q)
        return render(request, "compare.html", dataset, **values)

    @routes.get(f"{_DATASET}/{{level}}")
    def table_page(
        request: Request, dataset: BrowsedDataset, level: Level, query: Selection, offset: Offset = 0
    ) -> Response:
        dataset.require_table(level)
        accepted = list_counts(dataset.summary).get(level, {})
        if "q" not in request.query_params:
            query = replace(query, q=telling_q(accepted))
        page = dataset.page(level, query, offset, _ROWS_SHOWN, _COLUMNS if level in ("psms", "peptides") else None)
        if level == "proteins":
            page["rows"] = dataset.for_display(page["rows"])
        elif level == "sites":
            page["rows"] = genes_and_sites.with_genes(dataset, page["rows"])
        return render(request, "table.html", dataset, level=level, accepted=accepted, query=query, page=page)

    return routes
