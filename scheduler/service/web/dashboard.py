"""The pages of the queue, of a job and of its datasets."""

from dataclasses import replace
from typing import Any, Literal

from fastapi import APIRouter, Depends, Request
from fastapi.responses import RedirectResponse, Response

from percogrid.engine.plots.figures import figures
from percogrid.engine.plots.report import ASSETS, bokeh_scripts
from percogrid.scheduler.service.database import FAILED, QUEUED, RUNNING
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.requests import FILES, own_settings
from percogrid.scheduler.service.web.access import Caller, checked_form
from percogrid.scheduler.service.web.api import JobId, Offset, Search, Selection, found_job, own_job
from percogrid.scheduler.service.web.datasets import Level, ServedDataset
from percogrid.scheduler.service.web.rendering import TEMPLATES, Pages

_JOBS_SHOWN, _ROWS_SHOWN, _ACTIONS_SHOWN = 15, 25, 100
_MATCH_COLUMNS = ["peptide", "proteins", "score", "q_value", "pep", "run", "scan"]
_COLUMNS = {
    "psms": _MATCH_COLUMNS,
    "peptides": _MATCH_COLUMNS,
    "proteins": ["proteins", "q_value", "probability", "n_peptides", "n_unique_peptides", "best_unique_pep"],
}


def queue_routes(pages: Pages, queue: JobQueue) -> APIRouter:
    routes, database = APIRouter(include_in_schema=False), queue.database

    @routes.get("/")
    def home(request: Request, offset: Offset = 0, search: Search = "") -> Response:
        listed = [queue.described(job) for job in database.jobs(None, None, _JOBS_SHOWN + 1, offset, search.strip())]
        paging: dict[str, Any] = {"offset": offset, "step": _JOBS_SHOWN, "more": len(listed) > _JOBS_SHOWN}
        if search.strip():
            return pages.render(request, "found.html", jobs=listed[:_JOBS_SHOWN], search=search, **paging)
        active = [*database.jobs(RUNNING, limit=_JOBS_SHOWN)[::-1], *database.waiting(0, 2**62, _JOBS_SHOWN)]
        return pages.render(
            request,
            "home.html",
            counts=database.counts(),
            at_work=queue.jobs_at_work(),
            active=[queue.described(job) for job in active],
            ended=[job for job in listed[:_JOBS_SHOWN] if job["state"] not in (QUEUED, RUNNING)],
            failures=database.jobs(FAILED, limit=5),
            workers=queue.pool.workers(),
            nodes_out=queue.pool.nodes_out(),
            disk=queue.disk(),
            actions=database.actions(limit=10),
            **paging,
        )

    @routes.get("/log")
    def action_log(request: Request, offset: Offset = 0) -> Response:
        return pages.render(
            request,
            "log.html",
            actions=database.actions(None, _ACTIONS_SHOWN, offset),
            offset=offset,
            step=_ACTIONS_SHOWN,
        )

    @routes.get("/jobs/{job}")
    def job_page(request: Request, job: JobId) -> Response:
        found = found_job(queue, job)
        return pages.render(
            request,
            "job.html",
            job=found,
            file_roles=FILES,
            settings=own_settings(found["request"]),
            usage=queue.housekeeper.usage(job),
            actions=database.actions(job, 20),
        )

    @routes.get("/jobs/{job}/delete")
    def confirmation_page(request: Request, job: JobId, caller: Caller) -> Response:
        found = own_job(queue, job, caller)
        return pages.render(request, "delete.html", job=found, usage=queue.housekeeper.usage(job))

    @routes.post("/jobs/{job}/{action}", dependencies=[Depends(checked_form)])
    def act_on_job(job: JobId, action: Literal["cancel", "retry", "delete"], caller: Caller) -> Response:
        found = own_job(queue, job, caller)
        if action == "delete":
            queue.delete(found, caller.name)
            return RedirectResponse("/", 303)
        (queue.cancel if action == "cancel" else queue.retry)(job, caller.name)
        return RedirectResponse(f"/jobs/{job}", 303)

    return routes


def dataset_routes(pages: Pages, queue: JobQueue) -> APIRouter:
    routes = APIRouter(include_in_schema=False)
    scripts = {
        "bokeh.js": bokeh_scripts(),
        "plots.js": (ASSETS / "plots.js").read_bytes(),
        **{name: (TEMPLATES / name).read_bytes() for name in ("live.js", "picker.js")},
    }

    @routes.get("/static/{name}")
    def script(name: Literal["bokeh.js", "plots.js", "live.js", "picker.js"]) -> Response:
        return Response(scripts[name], media_type="text/javascript", headers={"cache-control": "private, max-age=3600"})

    @routes.get("/jobs/{job}/datasets/{name}")
    def dataset_page(request: Request, job: JobId, name: str) -> Response:
        summary = ServedDataset(queue.workspace, job, name).summary
        return pages.render(request, "dataset.html", job=job, summary=summary, sections=figures(summary))

    @routes.get("/jobs/{job}/datasets/{name}/{level}")
    def table_page(
        request: Request, job: JobId, name: str, level: Level, query: Selection, offset: Offset = 0
    ) -> Response:
        dataset = ServedDataset(queue.workspace, job, name)
        query = query if "q" in request.query_params else replace(query, q=0.01)
        totals = {
            other: dataset.total(other, replace(query, search="", decoys=False)) for other in dataset.summary["counts"]
        }
        values: dict[str, Any] = {
            "page": dataset.page(level, query, offset, _ROWS_SHOWN),
            "columns": _COLUMNS[level],
            "step": _ROWS_SHOWN,
        }
        return pages.render(
            request, "table.html", job=job, summary=dataset.summary, level=level, query=query, totals=totals, **values
        )

    return routes
