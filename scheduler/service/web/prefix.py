"""Serve under a prefix, as a site's proxy may need. Routes and templates go on naming paths from the root."""

from __future__ import annotations

import re
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from percogrid.engine.errors import UsageError

_KEY = "percogrid.prefix"
_LINK = re.compile(r'(\s(?:href|src|action)=")(?=/(?!/))')
_OWN_NAMES = ("api", "dask", "health", "jobs", "log", "login", "logout", "metrics", "openapi.json", "static", "submit")


def parse_prefix(given: str) -> str:
    """Such as /tools/percogrid, or nothing."""
    names = given.strip("/").split("/") if given.strip("/") else []
    if not all(re.fullmatch(r"[\w~-][\w.~-]*", name, re.ASCII) for name in names):
        raise UsageError(f"--root-path {given!r} is not a path such as /percogrid, of letters, digits and . _ ~ -")
    if len(names) == 1 and names[0] in _OWN_NAMES:
        raise UsageError(f"--root-path {given!r} is one of the server's own paths; choose another")
    return "".join(f"/{name}" for name in names)


def prefix_of(connection: HTTPConnection) -> str:
    return str(connection.scope.get(_KEY, ""))


def with_prefix(page: str, prefix: str) -> str:
    """A page whose links begin with the prefix. What users write is escaped, so it holds no such quote."""
    return _LINK.sub(rf"\g<1>{prefix}", page) if prefix else page


def public_url(connection: HTTPConnection) -> str | None:
    """The server's address as the sender of a request knows it."""
    headers = connection.headers
    scheme = headers.get("x-forwarded-proto", connection.url.scheme).partition(",")[0].strip()
    url = f"{scheme}://{_host(connection)}{prefix_of(connection)}"
    return url if re.fullmatch(r"https?://[\w.:\[\]-]+[\w./~-]*", url, re.ASCII) else None


def _host(connection: HTTPConnection) -> str:
    headers = connection.headers
    return headers.get("x-forwarded-host", headers.get("host", "")).partition(",")[0].strip()


def is_own_origin(connection: HTTPConnection, origin: str) -> bool:
    """Whether a page at that origin is one of this server's, as the browser reaches it.

    A proxy may drop the port from `Host`, or name the host in a header of its own, which no page can have set.
    """
    headers = connection.headers
    try:
        theirs = urlsplit(origin)
        ours = urlsplit(f"//{_host(connection)}")
        port = theirs.port or (443 if theirs.scheme == "https" else 80)
        if not theirs.hostname or theirs.hostname != ours.hostname:
            return False
        if ours.port:
            return port == ours.port
    except ValueError:
        return False
    # Only the browser can tell then whether the page comes from another port.
    return headers.get("sec-fetch-site", "same-origin") == "same-origin"


class UnderPrefix:
    """Takes the prefix off each request, unless the proxy has done so, and puts it before each redirect."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        prefix = self._prefix.encode()
        if f"{path}/".startswith(f"{self._prefix}/"):
            path = path.removeprefix(self._prefix) or "/"

        async def redirected(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = [
                    (name, prefix + value if name == b"location" and value.startswith(b"/") else value)
                    for name, value in message["headers"]
                ]
                message = {**message, "headers": headers}
            await send(message)

        await self._app({**scope, "path": path, _KEY: self._prefix}, receive, redirected)
