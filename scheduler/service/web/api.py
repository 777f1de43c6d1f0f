"""The JSON API of jobs and their results."""

import mimetypes
from typing import Annotated, Any, Literal, cast, get_args
from urllib.parse import quote

from fastapi import APIRouter, Depends, HTTPException
from fastapi import Query as Parameter
from fastapi.responses import FileResponse, JSONResponse, Response, StreamingResponse
from pydantic import Field

from percogrid.engine.errors import UsageError
from percogrid.engine.formats.writers.parquet import as_parquet
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.records import STATES, Record
from percogrid.scheduler.service.requests import JobRequest
from percogrid.scheduler.service.visible import VisibleJobs
from percogrid.scheduler.service.web.access import Visible
from percogrid.scheduler.service.web.opening import Dataset, JobId
from percogrid.scheduler.service.web.tables.browse import Query
from percogrid.scheduler.service.web.tables.datasets import DiagnosticFile, Level, WholeTable

JobIds = Annotated[list[Annotated[int, Field(ge=1, lt=2**63)]] | None, Parameter(alias="job", description="Repeated.")]
Offset = Annotated[int, Parameter(ge=0, lt=2**63)]
Limit = Annotated[int, Parameter(ge=1, le=1000)]
Search = Annotated[
    str, Parameter(max_length=200, description="Words in a job's number, names, owner, project, runs or inputs.")
]
State = Literal["queued", "running", "done", "failed", "cancelled"]


def _query(
    q: Annotated[float, Parameter(ge=0, le=1, description="Only rows at or under this q-value.")] = 1,
    decoys: bool = False,
    search: Annotated[
        str,
        Parameter(
            max_length=200,
            description="In peptides, sequences, proteins, genes, descriptions, runs and ids. "
            "For sites, also in modifications, windows and residues, as in `Phospho Y` or `AKT1 S473`.",
        ),
    ] = "",
    sort: Annotated[str | None, Parameter(description="A column. By default the best rows come first.")] = None,
    descending: bool = False,
    run: Annotated[str, Parameter(description="Only what this run has a match of, within the q-value.")] = "",
    protein: Annotated[str, Parameter(description="An accession. Only the rows of its protein group.")] = "",
    peptide: Annotated[str, Parameter(description="In ProForma. Only the rows of this peptide.")] = "",
    gene_group: Annotated[
        int | None, Parameter(ge=0, lt=2**63, description="A `group` of the genes. Only the rows of its proteins.")
    ] = None,
    site: Annotated[
        int | None, Parameter(ge=0, lt=2**63, description="A `site` of the sites. Only its peptides, or their PSMs.")
    ] = None,
    shared_with: Annotated[str, Parameter(description="JOB/NAME. Only what that dataset accepts too.")] = "",
    absent_from: Annotated[str, Parameter(description="JOB/NAME. Only what that dataset does not accept.")] = "",
) -> Query:
    return Query(
        q=q,
        decoys=decoys,
        search=search.strip(),
        sort=sort or None,
        descending=descending,
        run=run,
        protein=protein,
        peptide=peptide,
        gene_group=gene_group,
        site=site,
        shared_with=shared_with,
        absent_from=absent_from,
    )


Selection = Annotated[Query, Depends(_query)]


def changeable_job(visible: VisibleJobs, job: int) -> Record:
    """A job that the caller may change."""
    found = visible.job(job)
    if not visible.user.may_change(found):
        detail = f"job {job} was submitted by {found['submitter']}; {visible.user.name} may not change it"
        raise HTTPException(403, detail)
    return found


def changeable_jobs(visible: VisibleJobs, jobs: list[int]) -> list[Record]:
    """Several jobs that the caller may change, the newest first. All are checked before any is changed."""
    if not jobs:
        raise UsageError("no job was chosen")
    return [changeable_job(visible, job) for job in sorted(set(jobs), reverse=True)]


def attachment(name: str) -> dict[str, str]:
    return {"content-disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}"}


def job_routes(queue: JobQueue) -> APIRouter:
    routes = APIRouter(tags=["jobs"])

    @routes.get("/api/jobs")
    def list_jobs(
        visible: Visible,
        state: State | None = None,
        owner: str | None = None,
        limit: Annotated[int | None, Parameter(ge=1, lt=2**63)] = None,
        offset: Offset = 0,
        search: Search = "",
    ) -> Response:
        """The jobs, newest first."""
        jobs = visible.jobs([state] if state else STATES, owner=owner, limit=limit or -1, offset=offset, search=search)
        return JSONResponse(jobs)

    @routes.post("/api/jobs", status_code=201)
    def submit_job(request: JobRequest, visible: Visible) -> dict[str, Any]:
        """Check a job and queue it. A job that cannot start gets status 400, with every problem."""
        return visible.job(queue.submit(request.model_dump(), visible.user))

    @routes.delete("/api/jobs")
    def delete_jobs(visible: Visible, jobs: JobIds = None) -> list[dict[str, Any]]:
        """Delete several jobs for good. If one of them is unknown or not yours, none is deleted."""
        found = changeable_jobs(visible, jobs or [])
        for job in found:
            queue.delete(job, visible.user.name)
        return [{"id": job["id"], "state": "deleted"} for job in found]

    @routes.get("/api/jobs/{job}")
    def show_job(job: JobId, visible: Visible) -> dict[str, Any]:
        """A job with its progress, datasets and runs."""
        return visible.job(job)

    @routes.delete("/api/jobs/{job}")
    def delete_job(job: JobId, visible: Visible) -> dict[str, Any]:
        """Delete a job with its results and uploads, for good. A running one is cancelled first."""
        queue.delete(changeable_job(visible, job), visible.user.name)
        return {"id": job, "state": "deleted"}

    @routes.post("/api/jobs/{job}/cancel")
    def cancel_job(job: JobId, visible: Visible) -> dict[str, Any]:
        queue.cancel(changeable_job(visible, job)["id"], visible.user.name)
        return visible.job(job)

    @routes.post("/api/jobs/{job}/retry")
    def retry_job(job: JobId, visible: Visible) -> dict[str, Any]:
        """Queue a failed or cancelled job again. Its finished work is reused. Status 400 if it cannot start."""
        queue.retry(changeable_job(visible, job)["id"], visible.user.name)
        return visible.job(job)

    @routes.get("/api/actions")
    def list_actions(
        visible: Visible,
        job: Annotated[int | None, Parameter(ge=1, lt=2**63)] = None,
        limit: Limit = 100,
        offset: Offset = 0,
    ) -> list[dict[str, Any]]:
        """The log of actions on jobs, runs, nodes and tokens, newest first. `actor` is who asked for one."""
        return [dict(action) for action in visible.actions(job, limit, offset)]

    return routes


def result_routes() -> APIRouter:
    routes = APIRouter(prefix="/api/jobs/{job}/datasets/{name}", tags=["results"])

    @routes.get("")
    def show_summary(dataset: Dataset) -> Response:
        """The dataset's summary.json."""
        return JSONResponse(dataset.summary)

    @routes.get("/tables/{level}")
    def page_of_table(
        dataset: Dataset, level: Level, query: Selection, offset: Offset = 0, limit: Limit = 50
    ) -> Response:
        """A page of a table: its `rows`, whether `more` follow, and the `total` that match.

        The rows of an unsound dataset come with its `verdict` and the `findings` behind that.
        """
        return JSONResponse(dataset.page(level, query, offset, limit))

    @routes.get("/tables/{level}/{format}")
    def download_table(
        dataset: Dataset, level: Literal[Level, WholeTable], format: Literal["tsv", "parquet"], query: Selection
    ) -> Response:
        """All matching rows in the order of a page, for programs.

        Only the tables that have pages take all filters. Those by run and `ion_intensities` take `run`.
        """
        if level in get_args(WholeTable):
            schema, tables = dataset.whole_table(cast(WholeTable, level), query.run)
        else:
            browser = dataset.browser(cast(Level, level), query)
            schema = browser.schema
            tables = browser.in_order()
        write = tsv_lines if format == "tsv" else as_parquet
        content = write(schema, tables, dataset.mark)
        kind = "text/tab-separated-values" if format == "tsv" else "application/vnd.apache.parquet"
        return StreamingResponse(content, media_type=kind, headers=attachment(dataset.file_name(f"{level}.{format}")))

    @routes.get("/files/{file}")
    def download_file(dataset: Dataset, file: DiagnosticFile) -> Response:
        """A file for diagnosis, which is given whatever the verdict. The name of the file has the mark."""
        headers = attachment(dataset.file_name(file))
        return FileResponse(dataset.diagnostic_file(file), media_type=mimetypes.guess_type(file)[0], headers=headers)

    return routes
