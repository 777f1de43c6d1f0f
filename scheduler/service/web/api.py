"""The JSON API, the health check and the metrics."""

import mimetypes
from typing import Annotated, Any, Literal
from urllib.parse import quote

from fastapi import APIRouter, Depends, HTTPException, Path
from fastapi import Query as Parameter
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse, Response, StreamingResponse

from percogrid.engine.version import VERSION
from percogrid.scheduler.service.database import Record
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.requests import JobRequest
from percogrid.scheduler.service.web.browse import Query
from percogrid.scheduler.service.web.datasets import Level, ServedDataset, as_parquet, for_spreadsheets

JobId = Annotated[int, Path(ge=1, lt=2**63)]
Offset = Annotated[int, Parameter(ge=0, lt=2**63)]
Limit = Annotated[int, Parameter(ge=1, le=1000)]
State = Literal["queued", "running", "done", "failed", "cancelled"]


def _query(
    q: Annotated[float, Parameter(ge=0, le=1, description="Only rows at or under this q-value.")] = 1,
    decoys: bool = False,
    search: Annotated[str, Parameter(max_length=200, description="In peptides, proteins, runs and ids.")] = "",
    sort: Annotated[str | None, Parameter(description="A column. By default the best rows come first.")] = None,
    descending: bool = False,
) -> Query:
    return Query(q=q, decoys=decoys, search=search.strip(), sort=sort or None, descending=descending)


Selection = Annotated[Query, Depends(_query)]


def found_job(queue: JobQueue, job: int) -> Record:
    if (record := queue.database.job(job)) is None:
        raise HTTPException(404, f"there is no job {job}")
    return {**queue.described(record), "runs": queue.database.runs(job)}


def _attachment(name: str) -> dict[str, str]:
    return {"content-disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}"}


def job_routes(queue: JobQueue) -> APIRouter:
    routes, database = APIRouter(tags=["jobs"]), queue.database

    @routes.get("/api/jobs")
    def list_jobs(
        state: State | None = None,
        owner: str | None = None,
        limit: Annotated[int | None, Parameter(ge=1, lt=2**63)] = None,
        offset: Offset = 0,
    ) -> Response:
        """The jobs, newest first."""
        return JSONResponse([queue.described(job) for job in database.jobs(state, owner, limit or -1, offset)])

    @routes.post("/api/jobs", status_code=201)
    def submit_job(request: JobRequest) -> dict[str, Any]:
        """Check a job and queue it. A job that cannot start gets status 400, with every problem."""
        return found_job(queue, queue.submit(request.model_dump()))

    @routes.get("/api/jobs/{job}")
    def show_job(job: JobId) -> dict[str, Any]:
        """A job with its progress, datasets and runs."""
        return found_job(queue, job)

    @routes.post("/api/jobs/{job}/cancel")
    def cancel_job(job: JobId) -> dict[str, Any]:
        queue.cancel(found_job(queue, job)["id"])
        return found_job(queue, job)

    @routes.post("/api/jobs/{job}/retry")
    def retry_job(job: JobId) -> dict[str, Any]:
        """Queue a failed or cancelled job again. Its finished work is reused."""
        queue.retry(found_job(queue, job)["id"])
        return found_job(queue, job)

    @routes.get("/api/actions")
    def list_actions(
        job: Annotated[int | None, Parameter(ge=1, lt=2**63)] = None, limit: Limit = 100, offset: Offset = 0
    ) -> list[dict[str, Any]]:
        """The log of actions on jobs, runs and nodes, newest first."""
        return database.actions(job, limit, offset)

    @routes.get("/api/nodes")
    def list_nodes() -> list[dict[str, Any]]:
        """Every worker, with its load."""
        return queue.pool.workers()

    return routes


def result_routes(queue: JobQueue) -> APIRouter:
    routes = APIRouter(prefix="/api/jobs/{job}/datasets/{name}", tags=["results"])

    @routes.get("")
    def show_summary(job: JobId, name: str) -> Response:
        """The dataset's summary.json."""
        return JSONResponse(ServedDataset(queue.workspace, job, name).summary)

    @routes.get("/tables/{level}")
    def page_of_table(
        job: JobId, name: str, level: Level, query: Selection, offset: Offset = 0, limit: Limit = 50
    ) -> Response:
        """`rows`; `more`, if others follow; and `total`, where it is known without reading the whole table."""
        return JSONResponse(ServedDataset(queue.workspace, job, name).page(level, query, offset, limit))

    @routes.get("/tables/{level}/{format}")
    def download_table(
        job: JobId, name: str, level: Level, format: Literal["tsv", "parquet"], query: Selection
    ) -> Response:
        """All matching rows, as stored. In the TSV, text that would be a formula begins with an apostrophe."""
        browser = ServedDataset(queue.workspace, job, name).browser(level, query)
        content = for_spreadsheets(browser) if format == "tsv" else as_parquet(browser)
        kind = "text/tab-separated-values" if format == "tsv" else "application/vnd.apache.parquet"
        return StreamingResponse(content, media_type=kind, headers=_attachment(f"{name}.{level}.{format}"))

    @routes.get("/files/{file}")
    def download_file(job: JobId, name: str, file: Literal["report.html", "summary.json", "model.json"]) -> Response:
        if not (path := ServedDataset(queue.workspace, job, name).folder / file).is_file():
            raise HTTPException(404, f"this dataset has no {file}")
        return FileResponse(path, media_type=mimetypes.guess_type(file)[0], headers=_attachment(f"{name}.{file}"))

    return routes


def monitoring_routes(queue: JobQueue) -> APIRouter:
    routes = APIRouter(tags=["monitoring"])

    @routes.get("/health")
    def health() -> dict[str, str]:
        """Needs no token. Fails if the job database does not answer."""
        queue.database.counts()
        return {"status": "ok"}

    @routes.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> str:
        """For Prometheus."""
        workers = queue.pool.workers()
        gauges = {
            "info": ("The version.", {f'{{version="{VERSION}"}}': 1}),
            "jobs": ("Jobs by state.", {f'{{state="{state}"}}': n for state, n in queue.database.counts().items()}),
            "workers": ("Workers that have joined.", {"": len(workers)}),
            "tasks": ("Tasks that workers have been given.", {"": sum(worker["tasks"] for worker in workers)}),
            "worker_memory_bytes": ("Memory in use by all workers.", {"": sum(worker["memory"] for worker in workers)}),
        }
        return "".join(
            f"# HELP percogrid_{name} {text}\n# TYPE percogrid_{name} gauge\n"
            + "".join(f"percogrid_{name}{labels} {value}\n" for labels, value in values.items())
            for name, (text, values) in gauges.items()
        )

    return routes
