"""The Dask scheduler of every cluster that percogrid starts. Its dashboard answers only under a secret path."""

from __future__ import annotations

import hmac
import secrets
import socket
import warnings
from typing import Any

import dask
from distributed import Scheduler
from distributed.http.scheduler import info
from tornado.httputil import HTTPServerRequest
from tornado.web import Application, ErrorHandler

_ROUTES = "distributed.scheduler.http.routes"
_PROXY_ROUTE = "distributed.http.proxy"  # through which a viewer could reach any port of a worker's machine

# Dask's Info pages climb one folder too far for their scripts, which only goes unnoticed at the root of a site.
info.rel_path_statics["rel_path_statics"] = "../.."


class ClosedScheduler(Scheduler):
    """A scheduler whose HTTP server refuses every path that does not begin with its secret."""

    def __init__(self, **options: Any) -> None:
        self._secret = secrets.token_urlsafe(24)
        routes = [route for route in dask.config.get(_ROUTES) if route != _PROXY_ROUTE]
        with dask.config.set({_ROUTES: routes}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")  # then Dask takes a free one
            options["dashboard"] = False
            super().__init__(**options)

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        """Start the server behind the secret. No request gets in before that, since this runs in the event loop."""
        Scheduler.start_http_server(self, *arguments, **options)
        self.http_server.request_callback = _SecretPath(self, self._secret)

    @property
    def dashboard_root(self) -> str:
        """The dashboard's address, which holds the secret."""
        listening: Any = self.http_server
        host = socket.gethostname() if listening.address in ("0.0.0.0", "::") else listening.address
        return f"http://{f'[{host}]' if ':' in host else host}:{listening.port}/{self._secret}"


class _SecretPath(Application):
    """Takes the secret off a request's path, and hands the request to Dask.

    A cookie would not do, because a browser sends it to every port of the machine, and so to other users' servers.
    """

    def __init__(self, scheduler: ClosedScheduler, secret: str) -> None:
        super().__init__(log_function=lambda _: None)
        self._scheduler = scheduler
        self._secret = secret
        self._has_charts = False

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        given, _, path = request.path.removeprefix("/").partition("/")
        if not hmac.compare_digest(given.encode(errors="replace"), self._secret.encode()):
            return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})
        request.path = f"/{path}"
        request.uri = f"{request.path}?{request.query}" if request.query else request.path
        self._add_charts()
        return self._scheduler.http_application.find_handler(request, **options)

    def _add_charts(self) -> None:
        """Set Bokeh up at the first request, since that takes as long as rescoring two runs."""
        if not self._has_charts:
            from distributed.dashboard.scheduler import connect

            connect(self._scheduler.http_application, self._scheduler.http_server, self._scheduler)
            self._has_charts = True
