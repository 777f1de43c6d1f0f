"""The pages of the queue and of a job, and the scripts of all pages."""

from typing import Any, Literal
from urllib.parse import quote

from fastapi import APIRouter, Depends, Request
from fastapi.responses import RedirectResponse, Response

from percogrid.engine.plots.report import bokeh_scripts, plots_script
from percogrid.scheduler.planning.arguments import FILE_ARGUMENTS
from percogrid.scheduler.service.outcome import job_warning_lines, unsound_verdicts
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.records import ENDED, FAILED, Record
from percogrid.scheduler.service.requests import non_default_settings
from percogrid.scheduler.service.web.access import Visible, checked_form
from percogrid.scheduler.service.web.api import JobIds, Offset, Search, changeable_job, changeable_jobs
from percogrid.scheduler.service.web.opening import JobId
from percogrid.scheduler.service.web.prefix import prefix_of
from percogrid.scheduler.service.web.rendering import TEMPLATES, Pages
from percogrid.scheduler.service.web.tables.datasets import dataset_address

_JOBS_SHOWN = 15
_ACTIONS_SHOWN = 100


def queue_routes(pages: Pages, queue: JobQueue) -> APIRouter:
    routes = APIRouter(include_in_schema=False)
    scripts = {
        "bokeh.js": bokeh_scripts(),
        "plots.js": plots_script(),
        **{name: (TEMPLATES / name).read_bytes() for name in ("live.js", "picker.js")},
    }

    @routes.get("/static/{name}")
    def script(name: Literal["bokeh.js", "plots.js", "live.js", "picker.js"]) -> Response:
        return Response(scripts[name], media_type="text/javascript", headers={"cache-control": "private, max-age=3600"})

    @routes.get("/")
    def home(request: Request, visible: Visible, offset: Offset = 0, search: Search = "") -> Response:
        def paging(*lists: list[Record]) -> dict[str, Any]:
            return {"offset": offset, "step": _JOBS_SHOWN, "more": max(map(len, lists)) > _JOBS_SHOWN}

        if search.strip():
            found = visible.jobs(limit=_JOBS_SHOWN + 1, offset=offset, search=search.strip())
            return pages.render(request, "found.html", jobs=found[:_JOBS_SHOWN], search=search, **paging(found))
        active = visible.unfinished(_JOBS_SHOWN + 1, offset)
        ended = visible.jobs(ENDED, limit=_JOBS_SHOWN + 1, offset=offset)
        return pages.render(
            request,
            "home.html",
            counts=visible.counts(),
            at_work=visible.jobs_at_work(),
            active=active[:_JOBS_SHOWN],
            ended=ended[:_JOBS_SHOWN],
            failures=visible.jobs([FAILED], limit=5),
            workers=visible.workers(),
            nodes_out=visible.nodes_out(),
            disk=visible.disk(),
            actions=visible.actions(limit=10),
            **paging(active, ended),
        )

    @routes.get("/log")
    def action_log(request: Request, visible: Visible, offset: Offset = 0) -> Response:
        return pages.render(
            request,
            "log.html",
            actions=visible.actions(None, _ACTIONS_SHOWN, offset),
            offset=offset,
            step=_ACTIONS_SHOWN,
        )

    def confirmation(request: Request, visible: Visible, numbers: list[int]) -> Response:
        jobs = changeable_jobs(visible, numbers)
        usages = filter(None, map(queue.housekeeper.usage, set(numbers)))
        size = sum(usage.result_bytes + usage.kept_bytes for usage in usages)
        return pages.render(request, "delete.html", jobs=jobs, size=size)

    @routes.get("/jobs/delete")
    def confirmation_of_several(request: Request, visible: Visible, jobs: JobIds = None) -> Response:
        return confirmation(request, visible, jobs or [])

    @routes.post("/jobs/delete", dependencies=[Depends(checked_form)])
    def delete_several(visible: Visible, jobs: JobIds = None) -> Response:
        for job in changeable_jobs(visible, jobs or []):
            queue.delete(job, visible.user.name)
        return RedirectResponse("/", 303)

    @routes.get("/jobs/{job}")
    def job_page(request: Request, visible: Visible, job: JobId) -> Response:
        found = visible.job(job)
        inventory = queue.database.inventory(job) if found["added_to"] else None
        intensities = inventory.get("intensities", []) if inventory else []
        root = prefix_of(request)
        flags = {dataset["name"]: dataset["outliers"] for dataset in found["datasets"]}
        outliers = [
            {"name": run, "flags": words, "link": f"{root}{dataset_address(job, name)}#run={quote(run, safe='')}"}
            for name, runs in flags.items()
            for run, words in runs.items()
        ]
        return pages.render(
            request,
            "job.html",
            flags=flags,
            outliers=outliers,
            job=found,
            verdicts=unsound_verdicts(found),
            warnings=job_warning_lines(found),
            file_roles=FILE_ARGUMENTS,
            earlier_tables=[table for group in intensities if group["age"] for table in group["tables"]],
            settings=non_default_settings(found["request"]),
            usage=queue.housekeeper.usage(job),
            actions=visible.actions(job, 20),
        )

    @routes.get("/jobs/{job}/delete")
    def confirmation_page(request: Request, job: JobId, visible: Visible) -> Response:
        return confirmation(request, visible, [job])

    @routes.post("/jobs/{job}/{action}", dependencies=[Depends(checked_form)])
    def act_on_job(job: JobId, action: Literal["cancel", "retry", "delete"], visible: Visible) -> Response:
        found = changeable_job(visible, job)
        if action == "delete":
            queue.delete(found, visible.user.name)
            return RedirectResponse("/", 303)
        if action == "cancel":
            queue.cancel(job, visible.user.name)
        else:
            queue.retry(job, visible.user.name)
        return RedirectResponse(f"/jobs/{job}", 303)

    return routes
