"""The pages. They use nothing from outside the server, because farms are offline."""

import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import jinja2
from fastapi import APIRouter, Depends, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, RedirectResponse, Response

from percogrid.engine.errors import PercogridError
from percogrid.engine.plots.figures import figures
from percogrid.engine.plots.report import ASSETS, bokeh_scripts, templates
from percogrid.scheduler.service.database import FAILED, QUEUED, RUNNING
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.web.access import COOKIE, SESSION_SECONDS, Keys
from percogrid.scheduler.service.web.api import JobId, Offset, Selection, found_job
from percogrid.scheduler.service.web.datasets import Level, ServedDataset
from percogrid.scheduler.service.web.form import submit_form

_PAGES = Path(__file__).with_name("pages")
_JOBS_SHOWN, _ROWS_SHOWN, _ACTIONS_SHOWN = 15, 25, 100
_MATCH_COLUMNS = ["peptide", "proteins", "score", "q_value", "pep", "run", "scan"]
_COLUMNS = {
    "psms": _MATCH_COLUMNS,
    "peptides": _MATCH_COLUMNS,
    "proteins": ["proteins", "q_value", "probability", "n_peptides", "n_unique_peptides", "best_unique_pep"],
}


class Pages:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._templates = templates().overlay(loader=jinja2.FileSystemLoader([_PAGES, ASSETS]))
        self._templates.filters["segment"] = lambda name: quote(name, safe="")

    def render(self, request: Request, template: str, status: int = 200, **values: Any) -> Response:
        def link(**changes: object) -> str:
            return f"?{request.url.include_query_params(**changes).query}"

        page = self._templates.get_template(template).render(values, form_key=self._keys.form_key(request), link=link)
        return HTMLResponse(page.encode(errors="replace"), status)


def login_routes(pages: Pages, keys: Keys) -> APIRouter:
    routes = APIRouter(include_in_schema=False)

    @routes.get("/login")
    def login_page(request: Request) -> Response:
        return pages.render(request, "login.html")

    @routes.post("/login")
    async def log_in(request: Request) -> Response:
        async with request.form(max_files=0) as form:
            if not keys.is_token(str(form.get("token", ""))):
                return pages.render(request, "login.html", 401, error="That is not this server's token.")
        response, is_secure = RedirectResponse("/", 303), request.url.scheme == "https"
        response.set_cookie(
            COOKIE, keys.new_session(), SESSION_SECONDS, httponly=True, samesite="lax", secure=is_secure
        )
        return response

    @routes.post("/logout")
    async def log_out(request: Request) -> Response:
        keys.check_form(request, (await request.form(max_files=0)).get("form_key"))
        response = RedirectResponse("/login", 303)
        response.delete_cookie(COOKIE)
        return response

    return routes


def queue_routes(pages: Pages, keys: Keys, queue: JobQueue, upload_bytes: int) -> APIRouter:
    routes, database = APIRouter(include_in_schema=False), queue.database

    async def checked_form(request: Request) -> None:
        keys.check_form(request, (await request.form(max_files=0)).get("form_key"))

    def submit_page(request: Request, status: int = 200, **values: Any) -> Response:
        limits = {"upload_bytes": upload_bytes, "roots": queue.workspace.data_roots, "key": uuid.uuid4().hex}
        return pages.render(request, "submit.html", status, **limits, **values)

    @routes.get("/")
    def home(request: Request, offset: Offset = 0) -> Response:
        active = [*database.jobs(RUNNING, limit=_JOBS_SHOWN)[::-1], *database.waiting(0, 2**62, _JOBS_SHOWN)]
        jobs = [job for job in database.jobs(limit=_JOBS_SHOWN, offset=offset) if job["state"] not in (QUEUED, RUNNING)]
        return pages.render(
            request,
            "home.html",
            counts=database.counts(),
            active=[queue.described(job) for job in active],
            ended=jobs,
            offset=offset,
            step=_JOBS_SHOWN,
            failures=database.jobs(FAILED, limit=5),
            workers=queue.pool.workers(),
            pool=queue.pool,
            actions=database.actions(limit=10),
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
        return pages.render(request, "job.html", job=found_job(queue, job), actions=database.actions(job, 20))

    @routes.post("/jobs/{job}/{action}", dependencies=[Depends(checked_form)])
    def act_on_job(job: JobId, action: Literal["cancel", "retry"]) -> Response:
        (queue.cancel if action == "cancel" else queue.retry)(found_job(queue, job)["id"])
        return RedirectResponse(f"/jobs/{job}", 303)

    @routes.get("/submit")
    def empty_form(request: Request) -> Response:
        return submit_page(request, form={"proteins": "on"})

    @routes.post("/submit")
    async def filled_form(request: Request) -> Response:
        async with request.form() as form:
            keys.check_form(request, form.get("form_key"))
            try:
                return RedirectResponse(f"/jobs/{await run_in_threadpool(submit_form, queue, form)}", 303)
            except PercogridError as error:
                return submit_page(request, 400, form=form, error=str(error))

    return routes


def dataset_routes(pages: Pages, queue: JobQueue) -> APIRouter:
    routes = APIRouter(include_in_schema=False)
    scripts = {
        "bokeh.js": bokeh_scripts(),
        "plots.js": (ASSETS / "plots.js").read_bytes(),
        "live.js": (_PAGES / "live.js").read_bytes(),
    }

    @routes.get("/static/{name}")
    def script(name: Literal["bokeh.js", "plots.js", "live.js"]) -> Response:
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
