"""Logging in and out, and the API of named tokens."""

import re
from typing import Any

from fastapi import APIRouter, Depends, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse, Response
from pydantic import BaseModel, ConfigDict, Field

from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.projects import ProjectName, Word
from percogrid.scheduler.service.users import SESSION_SECONDS, Role, Users, parse_expiry
from percogrid.scheduler.service.web.access import Caller, checked_form, note_site
from percogrid.scheduler.service.web.prefix import prefix_of
from percogrid.scheduler.service.web.rendering import COOKIE, Pages
from percogrid.scheduler.service.web.throttle import Throttle, address_of


class TokenRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: Word = Field(description="A user or a program. The log shows it.")
    role: Role = "submitter"
    projects: list[ProjectName] = Field([], max_length=500, description="The token sees only these.")
    all_projects: bool = Field(False, description="It sees everything. Once there are projects, say this or name some.")
    expires: str | None = Field(None, max_length=50, description="An age such as 90d, or a date such as 2030-06-30.")


def _local_page(wanted: object) -> str:
    """The page to go to after the login, which must not be on another site."""
    return wanted if isinstance(wanted, str) and re.fullmatch(r"/(?![/\\])[!-~]*", wanted) else "/"


def login_routes(pages: Pages, users: Users, throttle: Throttle, database: JobDatabase) -> APIRouter:
    routes = APIRouter(include_in_schema=False)

    @routes.get("/login")
    def login_page(request: Request) -> Response:
        return pages.render(request, "login.html", next=_local_page(request.query_params.get("next")))

    @routes.post("/login")
    async def log_in(request: Request) -> Response:
        async with request.form(max_files=0) as form:
            token = str(form.get("token", ""))
            wanted = _local_page(form.get("next"))
        user = await throttle.identify(token, address_of(request))
        if not user:
            return pages.render(
                request, "login.html", 401, next=wanted, error="That token is wrong, expired or revoked."
            )
        cookie = await run_in_threadpool(users.log_in, user, address_of(request))
        await run_in_threadpool(note_site, request, user, database)
        response = RedirectResponse(wanted, 303)
        is_secure = request.url.scheme == "https"
        path = prefix_of(request) or "/"  # so that the site's other services are not sent it
        response.set_cookie(COOKIE, cookie, SESSION_SECONDS, path=path, httponly=True, samesite="lax", secure=is_secure)
        return response

    @routes.post("/logout", dependencies=[Depends(checked_form)])
    def log_out(request: Request) -> Response:
        users.log_out(request.cookies.get(COOKIE, ""), address_of(request))
        response = RedirectResponse("/login", 303)
        response.delete_cookie(COOKIE, prefix_of(request) or "/")
        return response

    return routes


def token_routes(users: Users) -> APIRouter:
    routes = APIRouter(prefix="/api/tokens", tags=["tokens"])

    @routes.get("")
    def list_tokens() -> list[dict[str, Any]]:
        """The named tokens, revoked ones too. For admins, as the other two are."""
        return users.tokens()

    @routes.post("", status_code=201)
    def add_token(request: TokenRequest, caller: Caller) -> dict[str, Any]:
        """Make a token, which does not outlast the caller's. The answer holds it, and it cannot be shown again."""
        wished = None if request.expires is None else parse_expiry(request.expires)
        expires = min(filter(None, [wished, caller.expires]), default=None)
        projects = sorted(set(request.projects))
        token = users.add_token(
            request.name,
            request.role,
            actor=caller.name,
            projects=projects,
            expires=expires,
            all_projects=request.all_projects,
        )
        return {**request.model_dump(), "projects": projects, "expires": expires, "token": token}

    @routes.delete("/{name}")
    def revoke_token(name: str, caller: Caller) -> dict[str, str]:
        """Revoke a token, and end its browser sessions."""
        users.revoke_token(name, caller.name)
        return {"name": name, "state": "revoked"}

    return routes
