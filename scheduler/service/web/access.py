"""Who may ask what: the token, browser sessions, cross-site requests and the size of a request."""

from __future__ import annotations

import hashlib
import hmac
import secrets
import time

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

COOKIE = "percogrid_session"
SESSION_SECONDS = 7 * 24 * 3600

_OPEN_PATHS = ("/health", "/login")
_SMALL_BODY, _UPLOAD_PATH = 4 * 2**20, "/submit"
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; img-src data: blob:; connect-src 'self'; "
        "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}


class Keys:
    """Sessions are signed with the token, so they outlive a restart and end when the token changes."""

    def __init__(self, token: str) -> None:
        self._token = token.encode()

    def _signed(self, text: str) -> str:
        return hmac.new(self._token, text.encode(), hashlib.sha256).hexdigest()

    def is_token(self, text: str) -> bool:
        return hmac.compare_digest(text.strip().encode(errors="replace"), self._token)

    def new_session(self) -> str:
        body = f"{int(time.time()) + SESSION_SECONDS}-{secrets.token_hex(8)}"
        return f"{body}.{self._signed(f'session {body}')}"

    def is_session(self, cookie: str) -> bool:
        body, _, signature = cookie.partition(".")
        is_signed = hmac.compare_digest(signature.encode(), self._signed(f"session {body}").encode())
        return is_signed and int(body.partition("-")[0]) > time.time()

    def form_key(self, request: Request) -> str:
        """What a page of this session, and no other site, can put in a form."""
        return self._signed(f"form {request.cookies.get(COOKIE, '')}")

    def check_form(self, request: Request, given: object) -> None:
        if not (request.state.has_token or hmac.compare_digest(str(given).encode(), self.form_key(request).encode())):
            raise HTTPException(403, "the form is stale or comes from another site; load the page again")


class Guard:
    """Stands before every route, so that none can be left open and no body is read for a stranger."""

    def __init__(self, app: ASGIApp, keys: Keys, upload_bytes: int) -> None:
        self._app, self._keys, self._upload_bytes = app, keys, upload_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        request, received = Request(scope), 0
        limit = self._upload_bytes if scope["path"] == _UPLOAD_PATH else _SMALL_BODY
        too_large = f"the request is larger than the limit of {limit / 2**20:,.4g} MiB"

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise HTTPException(413, too_large)
            return message

        async def hardened(message: Message) -> None:
            if message["type"] == "http.response.start":
                given = {name for name, _ in message["headers"]}
                added = [
                    (name.encode(), value.encode()) for name, value in _HEADERS.items() if name.encode() not in given
                ]
                message = {**message, "headers": [*message["headers"], *added]}
            await send(message)

        refusal = self._refusal(request)
        if refusal is None and int(request.headers.get("content-length") or 0) > limit:
            refusal = JSONResponse({"detail": too_large}, 413)
        await (refusal or self._app)(scope, counted, hardened)

    def _refusal(self, request: Request) -> Response | None:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        request.state.has_token = scheme.lower() == "bearer" and self._keys.is_token(given)
        if request.state.has_token:
            return None
        path, changes = request.scope["path"], request.method not in ("GET", "HEAD")
        origin = request.headers.get("origin")
        if changes and origin and origin.partition("://")[2] != request.headers.get("host"):
            return JSONResponse({"detail": "the request comes from another site"}, 403)
        # The API changes nothing on a cookie alone, since it has no form key to check.
        has_session = self._keys.is_session(request.cookies.get(COOKIE, ""))
        if path in _OPEN_PATHS or (has_session and not (changes and path.startswith("/api/"))):
            return None
        if not changes and "text/html" in request.headers.get("accept", "") and not path.startswith("/api/"):
            return RedirectResponse("/login", 303)
        detail = "the token is missing or wrong; send it as `Authorization: Bearer TOKEN`"
        return JSONResponse({"detail": detail}, 401, {"www-authenticate": "Bearer"})
