"""Who may ask what: roles, projects, browser sessions, cross-site requests and the size of a request."""

from __future__ import annotations

import hmac
from collections.abc import Sequence
from typing import Annotated
from urllib.parse import quote, urlencode, urlsplit

from fastapi import Depends
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection, Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import BaseRoute
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from percogrid.nodes.process.tls import is_loopback
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.users import Role, User, Users
from percogrid.scheduler.service.visible import VisibleJobs
from percogrid.scheduler.service.web.prefix import is_same_origin, prefix_of, public_url, route_path
from percogrid.scheduler.service.web.project_routes import admit_to_route
from percogrid.scheduler.service.web.rendering import COOKIE, Pages, form_key, wants_page
from percogrid.scheduler.service.web.throttle import Throttle, address_of

_OPEN_PATHS = ("/health", "/login")
_SMALL_BODY = 4 * 2**20
_UPLOAD_PATH = "/submit"
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; img-src data: blob:; connect-src 'self'; "
        "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}


def needed_role(path: str, changes: bool) -> Role:
    """The least role for a request. A route that is added later is open to viewers only if it changes nothing."""
    if path.startswith("/api/tokens"):
        return "admin"
    if (changes and path != "/logout") or path in ("/submit", "/api/files"):
        return "submitter"
    return "viewer"


def _user(request: Request) -> User:
    user: User = request.state.user
    return user


def _visible(request: Request) -> VisibleJobs:
    visible: VisibleJobs = request.state.visible
    return visible


Caller = Annotated[User, Depends(_user)]
Visible = Annotated[VisibleJobs, Depends(_visible)]


def bearer_token(connection: HTTPConnection) -> str:
    scheme, _, given = connection.headers.get("authorization", "").partition(" ")
    return given if scheme.lower() == "bearer" else ""


def is_still_admitted(connection: HTTPConnection, users: Users) -> bool:
    """Whether the token or session of a long connection still holds, despite logouts, revocations and expiries."""
    return bool(users.with_token(bearer_token(connection)) or users.in_session(connection.cookies.get(COOKIE, "")))


def note_site(connection: HTTPConnection, user: User, database: JobDatabase) -> None:
    """Remember the address at which users reach the server, for the links in notices.

    A customer's word for it does not count, since anyone can send any `Host`. Nor does a command's on the server's
    own machine.
    """
    url = public_url(connection)
    is_proxied = any(name.startswith("x-forwarded-") for name in connection.headers)
    is_local_command = bool(bearer_token(connection)) and is_loopback(connection.url.hostname or "") and not is_proxied
    if url and user.projects is None and not is_local_command:
        database.note_site(url)


def check_form(request: Request, given: object) -> None:
    """Refuse a form that has neither a token nor its session's form key, as one from another site would not."""
    is_ours = hmac.compare_digest(str(given).encode(errors="replace"), form_key(request).encode())
    if not (request.state.has_token or is_ours):
        raise HTTPException(403, "the form is stale or comes from another site; load the page again")


async def checked_form(request: Request) -> None:
    check_form(request, (await request.form(max_files=0)).get("form_key"))


class Guard:
    """Middleware before every route, so that none can be left open and no body is read for a stranger."""

    def __init__(
        self,
        app: ASGIApp,
        *,
        routes: Sequence[BaseRoute],
        queue: JobQueue,
        users: Users,
        throttle: Throttle,
        pages: Pages,
        upload_bytes: int,
    ) -> None:
        self._app = app
        self.routes = routes
        self._queue = queue
        self._users = users
        self._throttle = throttle
        self._pages = pages
        self._upload_bytes = upload_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._request(scope, receive, send)
        elif scope["type"] == "websocket":
            try:
                await self._admit(HTTPConnection(scope))
            except HTTPException:
                await send({"type": "websocket.close"})  # before the handshake, this is status 403
            else:
                await self._app(scope, receive, send)

    async def _request(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        received = 0
        limit = self._upload_bytes if route_path(request) == _UPLOAD_PATH else _SMALL_BODY
        too_large = HTTPException(413, f"the request is larger than the limit of {limit / 2**20:,.4g} MiB")

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise too_large
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                given = {name for name, _ in message["headers"]}
                added = [
                    (name.encode(), value.encode()) for name, value in _HEADERS.items() if name.encode() not in given
                ]
                message = {**message, "headers": [*message["headers"], *added]}
            await send(message)

        answer = self._app
        try:
            await self._admit(request)
            if int(request.headers.get("content-length") or 0) > limit:
                raise too_large
        except HTTPException as refusal:
            answer = self._refused(request, refusal)
        await answer(scope, receive_within_limit, send_with_headers)

    async def _admit(self, connection: HTTPConnection) -> None:
        """Note who is asking, or raise why they may not."""
        path = route_path(connection)
        method = connection.scope.get("method")
        changes = method not in ("GET", "HEAD", None)
        token = bearer_token(connection)
        connection.state.user = None
        user = await self._throttle.identify(token, address_of(connection)) if token else None
        connection.state.has_token = bool(user)
        if not user:
            # A browser lets any site open a WebSocket, and sends the cookie along.
            origin = connection.headers.get("origin")
            if (changes or method is None) and origin and not is_same_origin(connection, origin):
                raise HTTPException(403, "the request comes from another site")
            # The API changes nothing on a cookie alone, since it has no form key to check.
            if not (changes and path.startswith("/api/")):
                user = self._users.in_session(connection.cookies.get(COOKIE, ""))
        connection.state.user = user
        if path in _OPEN_PATHS:
            return
        if not user:
            detail = "the token is missing, wrong, expired or revoked; send it as `Authorization: Bearer TOKEN`"
            raise HTTPException(401, detail, {"www-authenticate": "Bearer"})
        role = needed_role(path, changes)
        if not user.is_at_least(role):
            raise HTTPException(403, f"this needs the role {role}, and {user.name} has the role {user.role}")
        visible = VisibleJobs(self._queue, user)
        connection.state.visible = visible
        if changes:
            await run_in_threadpool(note_site, connection, user, self._queue.database)
        if user.projects is not None:
            await run_in_threadpool(admit_to_route, self.routes, connection.scope, visible)

    def _refused(self, request: Request, refusal: HTTPException) -> Response:
        if refusal.status_code == 401 and wants_page(request):
            wanted = _page_to_return_to(request)
            return RedirectResponse("/login" if wanted == "/" else f"/login?{urlencode({'next': wanted})}", 303)
        return self._pages.error(request, refusal.status_code, refusal.detail, refusal.headers)


def _page_to_return_to(request: Request) -> str:
    """The page to show after the login: the one that was asked for, or the one whose form was sent."""
    if request.method in ("GET", "HEAD"):
        path = quote(route_path(request))
        query = request.scope["query_string"].decode("latin-1")
    else:
        try:
            came_from = urlsplit(request.headers.get("referer", ""))
        except ValueError:
            return "/"
        path = came_from.path.removeprefix(prefix_of(request)) or "/"
        query = came_from.query
    return f"{path}?{query}" if query else path
