"""Pass Dask's dashboard on under /dask/, live updates included."""

import asyncio
from contextlib import suppress
from urllib.parse import quote, urljoin, urlsplit

import httpx
from fastapi import APIRouter, HTTPException, Request, WebSocket, WebSocketDisconnect
from fastapi.responses import RedirectResponse, Response
from starlette.requests import HTTPConnection
from websockets import Origin, Subprotocol, WebSocketException
from websockets.asyncio.client import ClientConnection, connect

from percogrid.scheduler.service.users import Users
from percogrid.scheduler.service.web.access import is_still_admitted

_TIMEOUT_SECONDS = 60
_RECHECK_SECONDS = 1
# Bokeh needs inline scripts and eval. Still, nothing may come from or go to another host.
_POLICY = (
    "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; form-action 'self'; frame-ancestors 'self'; "
    "base-uri 'none'"
)


def dask_routes(dashboard_root: str, users: Users) -> APIRouter:
    """The routes under /dask. They pass no header of the caller's on to Dask, and so no token or cookie."""
    routes = APIRouter(include_in_schema=False)
    root = urlsplit(dashboard_root)
    http = httpx.AsyncClient(trust_env=False, timeout=_TIMEOUT_SECONDS)

    def inner_url(scheme: str, path: str, connection: HTTPConnection) -> str:
        """The address to ask Dask at. It holds the secret, without which the scheduler does not answer."""
        query = quote(connection.scope["query_string"], safe="%&=+")
        return f"{scheme}://{root.netloc}{root.path}/{quote(path)}{'?' if query else ''}{query}"

    @routes.get("/dask")
    @routes.get("/dask/")
    def first_page() -> Response:
        return RedirectResponse("/dask/status", 303)

    @routes.get("/dask/{path:path}")
    async def page(request: Request, path: str) -> Response:
        try:
            answer = await http.get(inner_url("http", path, request))
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise HTTPException(502, f"the Dask dashboard does not answer: {type(error).__name__}") from error
        headers = {"content-security-policy": _POLICY}
        target = answer.headers.get("location")
        if target:
            headers["location"] = urljoin(f"/dask/{quote(path)}", f"/dask{target}" if target[0] == "/" else target)
        if path.startswith(("static/", "statics/")):
            headers["cache-control"] = "private, max-age=3600"
        return Response(answer.content, answer.status_code, headers, answer.headers.get("content-type"))

    @routes.websocket("/dask/{path:path}")
    async def updates(browser: WebSocket, path: str) -> None:
        # Bokeh names its session in the subprotocols.
        protocols = [Subprotocol(name) for name in browser.scope["subprotocols"]]
        with suppress(OSError, ValueError, WebSocketException, WebSocketDisconnect):
            async with connect(
                inner_url("ws", path, browser),
                origin=Origin(f"http://{root.netloc}"),
                subprotocols=protocols or None,
                proxy=None,
                compression=None,
                max_size=None,
                open_timeout=_TIMEOUT_SECONDS,
            ) as dask:
                await browser.accept(dask.subprotocol)
                await _join(browser, dask, users)
        with suppress(RuntimeError, WebSocketDisconnect):  # the browser has closed it already
            await browser.close()

    return routes


async def _join(browser: WebSocket, dask: ClientConnection, users: Users) -> None:
    """Pass messages both ways, until either end closes or the login ends."""

    async def inwards() -> None:
        while (message := await browser.receive())["type"] == "websocket.receive":
            await dask.send(message["bytes"] if message.get("text") is None else message["text"])

    async def outwards() -> None:
        async for content in dask:
            if isinstance(content, str):
                await browser.send_text(content)
            else:
                await browser.send_bytes(content)

    async def while_admitted() -> None:
        while is_still_admitted(browser, users):
            await asyncio.sleep(_RECHECK_SECONDS)

    tasks = [asyncio.create_task(part()) for part in (inwards, outwards, while_admitted)]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
