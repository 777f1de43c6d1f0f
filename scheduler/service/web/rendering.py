"""Fill the templates. The pages use nothing from outside the server, because farms are offline."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response

from percogrid.engine.plots.report import ASSETS, templates
from percogrid.scheduler.service.disk_space import DiskSpace
from percogrid.scheduler.service.users import digest
from percogrid.scheduler.service.web.field_names import in_form_words
from percogrid.scheduler.service.web.prefix import route_path

COOKIE = "percogrid_session"
TEMPLATES = Path(__file__).with_name("pages")


def form_key(request: Request) -> str:
    """What a page of this session, and no other site, can put in a form."""
    return digest(f"form {request.cookies.get(COOKIE, '')}")


def accepts_html(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "")


def wants_page(request: Request) -> bool:
    return accepts_html(request) and not route_path(request).startswith("/api/")


class Pages:
    """The templates, with the values that every page gets."""

    def __init__(self, disk_space: DiskSpace, prefix: str) -> None:
        self._disk_space = disk_space
        self._templates = templates().overlay(loader=jinja2.FileSystemLoader([TEMPLATES, ASSETS]))
        # A global, so that imported macros see it too. The dictionary is copied, because an overlay shares it.
        self._templates.globals = {**self._templates.globals, "root": prefix}
        self._templates.filters["segment"] = lambda name: quote(name, safe="")
        self._templates.filters["in_form_words"] = in_form_words
        self._templates.tests["changeable_by"] = lambda job, user: user.may_change(job)

    def render(self, request: Request, template: str, status: int = 200, **values: Any) -> Response:
        def link(**changes: object) -> str:
            return f"?{request.url.include_query_params(**changes).query}"

        shared = {
            "form_key": form_key(request),
            "user": request.state.user,
            "disk_problem": self._disk_space.problem,
        }
        page = self._templates.get_template(template).render(values, link=link, **shared)
        return HTMLResponse(page.encode(errors="replace"), status)

    def error(self, request: Request, status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
        """A page for a browser, and JSON for a program."""
        if wants_page(request):
            return self.render(request, "error.html", status, error=detail)
        return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status, headers)
