"""All routes as one application behind the guard, and the status that each kind of error gets."""

from __future__ import annotations

import math

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from python_multipart.exceptions import FormParserError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

from percogrid.engine.errors import DiskFull, InputError, PercogridError, StorageError, UsageError
from percogrid.engine.version import VERSION
from percogrid.scheduler.service.database import NoSuchJob
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.users import Users
from percogrid.scheduler.service.web import api
from percogrid.scheduler.service.web.access import Guard
from percogrid.scheduler.service.web.farm import accounts, dashboard, dask_proxy, monitoring, submission
from percogrid.scheduler.service.web.opening import refusal
from percogrid.scheduler.service.web.prefix import UnderPrefix
from percogrid.scheduler.service.web.rendering import Pages, wants_page
from percogrid.scheduler.service.web.result import exports, result_pages
from percogrid.scheduler.service.web.tables.datasets import Unconfirmed
from percogrid.scheduler.service.web.throttle import Throttle

_STATUSES = {NoSuchJob: 404, UsageError: 400, InputError: 400, DiskFull: 507, StorageError: 503, PercogridError: 500}


def web_app(
    queue: JobQueue, users: Users, upload_bytes: int, *, alert_after: float = math.inf, prefix: str = ""
) -> ASGIApp:
    # Without FastAPI's documentation pages, which load their scripts from the internet.
    app = FastAPI(title="percogrid", version=VERSION, docs_url=None, redoc_url=None, redirect_slashes=False)
    pages = Pages(queue.disk_space, prefix)
    throttle = Throttle(users, queue.database)
    routes = list(app.routes)
    for router in (
        api.job_routes(queue),
        api.result_routes(),
        monitoring.monitoring_routes(queue, alert_after),
        accounts.login_routes(pages, users, throttle, queue.database),
        accounts.token_routes(users),
        dashboard.queue_routes(pages, queue),
        exports.export_routes(pages, queue.workspace),
        result_pages.overview_routes(),
        result_pages.result_routes(pages),
        submission.form_routes(pages, queue, upload_bytes),
        submission.file_routes(queue.workspace),
        dask_proxy.dask_routes(queue.pool.dashboard, users),
    ):
        app.include_router(router)
        routes += router.routes
    description = app.openapi()
    description.setdefault("components", {})["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    description["security"] = [{"token": []}]
    if prefix:
        description["servers"] = [{"url": prefix}]

    def explain(request: Request, error: Exception) -> Response:
        if isinstance(error, RequestValidationError):
            return _invalid(pages, request, error)
        if isinstance(error, Unconfirmed):
            return refusal(pages, request, error)
        if isinstance(error, HTTPException):
            return pages.error(request, error.status_code, error.detail, error.headers)
        if isinstance(error, FormParserError | ClientDisconnect):
            return pages.error(request, 400, "the form is damaged or cut short")
        for kind, status in _STATUSES.items():
            if isinstance(error, kind):
                return pages.error(request, status, str(error))
        return pages.error(request, 500, f"the server met an unexpected {type(error).__name__}; its log has more")

    for kind in (RequestValidationError, HTTPException, FormParserError, ClientDisconnect, PercogridError, Exception):
        app.add_exception_handler(kind, explain)
    guarded = Guard(
        app, routes=routes, queue=queue, users=users, throttle=throttle, pages=pages, upload_bytes=upload_bytes
    )
    return UnderPrefix(guarded, prefix) if prefix else guarded


def _invalid(pages: Pages, request: Request, error: RequestValidationError) -> Response:
    """The answer to an invalid request. It leaves out the values that were given, which JSON may be unable to hold."""

    def text(value: object) -> object:
        return value.encode(errors="replace").decode() if isinstance(value, str) else value

    faults = [
        {"type": fault["type"], "loc": list(map(text, fault["loc"])), "msg": text(fault["msg"])}
        for fault in error.errors()
    ]
    if wants_page(request):
        return pages.error(request, 422, "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in faults))
    return JSONResponse({"detail": faults}, 422)
