"""Errors whose message is meant for the user. Any other exception is a bug."""

from __future__ import annotations

import os


class PercogridError(Exception):
    """Base of every error that percogrid raises on purpose."""


class UsageError(PercogridError):
    """The job cannot start as it was described."""


class InputError(PercogridError):
    """A file cannot be used. The message names the file, the place and the cause."""

    @classmethod
    def at(
        cls, path: str | os.PathLike[str], cause: str, line: int | None = None, column: str | None = None
    ) -> InputError:
        place = os.fspath(path)
        if line is not None:
            place += f", line {line}"
        if column is not None:
            place += f", column {column!r}"
        return cls(f"{place}: {cause}")


class StorageError(PercogridError):
    """The output folder cannot be written. No input is to blame."""


class DiskFull(StorageError):
    """There is no room left, or no quota. The work can go on when there is."""


class ClusterError(PercogridError):
    """The Dask cluster cannot be reached or cannot do the work. No input is to blame."""


class UnsoundResultError(PercogridError):
    """A result is not trusted or is incomplete, and the user has not said to take it all the same."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status  # with which a command exits

    def __reduce__(self) -> tuple[type[UnsoundResultError], tuple[str, int]]:
        return type(self), (str(self), self.status)
