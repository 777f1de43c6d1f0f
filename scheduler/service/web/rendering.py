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
from percogrid.scheduler.service.people import digest
from percogrid.scheduler.service.room import Room
from percogrid.scheduler.service.web.field_names import in_form_words
from percogrid.scheduler.service.web.prefix import prefix_of, with_prefix

COOKIE = "percogrid_session"
TEMPLATES = Path(__file__).with_name("pages")


def form_key(request: Request) -> str:
    """What a page of this session, and no other site, can put in a form."""
    return digest(f"form {request.cookies.get(COOKIE, '')}")


def accepts_html(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "")


def wants_page(request: Request) -> bool:
    return accepts_html(request) and not request.scope["path"].startswith("/api/")


class Pages:
    def __init__(self, room: Room) -> None:
        self._room = room
        self._templates = templates().overlay(loader=jinja2.FileSystemLoader([TEMPLATES, ASSETS]))
        self._templates.filters["segment"] = lambda name: quote(name, safe="")
        self._templates.filters["in_form_words"] = in_form_words
        self._templates.tests["changeable_by"] = lambda job, person: person.may_change(job)

    def render(self, request: Request, template: str, status: int = 200, **values: Any) -> Response:
        def link(**changes: object) -> str:
            return f"?{request.url.include_query_params(**changes).query}"

        shared = {"form_key": form_key(request), "person": request.state.person, "disk_problem": self._room.problem}
        page = self._templates.get_template(template).render(values, link=link, **shared)
        return HTMLResponse(with_prefix(page, prefix_of(request)).encode(errors="replace"), status)

    def error(self, request: Request, status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
        """A page for a browser, and JSON for a program."""
        if wants_page(request):
            return self.render(request, "error.html", status, error=detail)
        return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status, headers)
