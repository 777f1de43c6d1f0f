"""Dask's TLS settings, with sockets that keep their failures to themselves.

With a recent OpenSSL, such as 3.6, Python leaves the error of a reset connection in a queue that all sockets of a
thread share. Every other connection then reports it too, so one lost node would cut the scheduler off from all.
"""

from __future__ import annotations

import ssl
from contextlib import suppress
from typing import Any

from distributed import Security


def _forget(error: OSError) -> None:
    """Empty OpenSSL's queue of errors. Python has no call for that, but does it whenever it raises an SSLError."""
    if not isinstance(error, ssl.SSLError):
        with suppress(ssl.SSLError):
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("no such cipher")


class _IsolatedSocket(ssl.SSLSocket):
    def read(self, *arguments: Any, **options: Any) -> Any:
        return self._isolated(super().read, *arguments, **options)

    def send(self, *arguments: Any, **options: Any) -> Any:
        return self._isolated(super().send, *arguments, **options)

    def do_handshake(self, *arguments: Any, **options: Any) -> Any:
        return self._isolated(super().do_handshake, *arguments, **options)

    @staticmethod
    def _isolated(call: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return call(*arguments, **options)
        except OSError as error:
            _forget(error)
            raise


class IsolatedSecurity(Security):
    """Settings under which a connection that is reset takes no other with it."""

    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _with_isolated_sockets(super().get_connection_args(role))  # type: ignore[no-untyped-call]

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _with_isolated_sockets(super().get_listen_args(role))  # type: ignore[no-untyped-call]


def _with_isolated_sockets(arguments: dict[str, Any]) -> dict[str, Any]:
    if arguments["ssl_context"]:
        arguments["ssl_context"].sslsocket_class = _IsolatedSocket
    return arguments
