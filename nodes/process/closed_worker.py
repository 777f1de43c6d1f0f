"""The Dask worker of every cluster that percogrid starts."""

from __future__ import annotations

from typing import Any

from distributed import Worker


class ClosedWorker(Worker):
    """A worker that listens only on its TLS port. Dask's own also serves HTTP, to anyone and without a login."""

    def start_http_server(self, *_: Any, **__: Any) -> None:
        """Start none, since the scheduler's dashboard gets a worker's figures over TLS."""
