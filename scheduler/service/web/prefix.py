"""The URL prefix under which a site's proxy may serve the pages, and the address at which users reach them.

The prefix is ASGI's `root_path`. Routes and redirects name their paths without it, and a template begins each link
with `root`.
"""

from __future__ import annotations

import re
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from percogrid.engine.errors import UsageError

_RESERVED_NAMES = (
    "api",
    "dask",
    "health",
    "jobs",
    "log",
    "login",
    "logout",
    "metrics",
    "openapi.json",
    "static",
    "submit",
)


def parse_prefix(given: str) -> str:
    """The value of --root-path in its plain form, such as /tools/percogrid. It is empty for no prefix."""
    names = given.strip("/").split("/") if given.strip("/") else []
    if not all(re.fullmatch(r"[\w~-][\w.~-]*", name, re.ASCII) for name in names):
        raise UsageError(f"--root-path {given!r} is not a path such as /percogrid, of letters, digits and . _ ~ -")
    if len(names) == 1 and names[0] in _RESERVED_NAMES:
        raise UsageError(f"--root-path {given!r} is one of the server's own paths; choose another")
    return "".join(f"/{name}" for name in names)


def prefix_of(connection: HTTPConnection) -> str:
    return str(connection.scope.get("root_path", ""))


def route_path(connection: HTTPConnection) -> str:
    """A request's path without the prefix, which is what the routes are matched against."""
    return str(connection.scope["path"]).removeprefix(prefix_of(connection))


def public_url(connection: HTTPConnection) -> str | None:
    """The server's address as the sender of a request knows it."""
    headers = connection.headers
    scheme = headers.get("x-forwarded-proto", connection.url.scheme).partition(",")[0].strip()
    url = f"{scheme}://{_host(connection)}{prefix_of(connection)}"
    return url if re.fullmatch(r"https?://[\w.:\[\]-]+[\w./~-]*", url, re.ASCII) else None


def _host(connection: HTTPConnection) -> str:
    headers = connection.headers
    return headers.get("x-forwarded-host", headers.get("host", "")).partition(",")[0].strip()


def is_same_origin(connection: HTTPConnection, origin: str) -> bool:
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
    """Middleware that gives each request the prefix as its `root_path`, and puts the prefix before each redirect.

    ASGI wants a path to begin with the `root_path`. Uvicorn's option of that name always adds it, and so would suit
    only a proxy that strips the prefix.
    """

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        if path == self._prefix:
            path += "/"
        elif not path.startswith(f"{self._prefix}/"):
            path = self._prefix + path

        async def send_with_prefix(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if headers.get("location", "").startswith("/"):
                    headers["location"] = self._prefix + headers["location"]
            await send(message)

        await self._app({**scope, "path": path, "root_path": self._prefix}, receive, send_with_prefix)
