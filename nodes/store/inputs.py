"""Identify input files by their content, and notice if they change while they are read."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.summary import InputFile
from percogrid.nodes.store.fresh import fresh


class Inputs:
    """Some input files, hashed as they are now."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._stamps = {path: _stamp(path) for path in paths}
        self.described = [_describe(path) for path in paths]
        self.hashes = [file["sha256"] for file in self.described]

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse what was read inside, if a file has changed since it was hashed."""
        try:
            yield
        except InputError:
            self._check()
            raise
        self._check()

    def _check(self) -> None:
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                cause = "changed while it was being read. Wait until it is complete, then run the same command again"
                raise InputError.at(path, cause)


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = fresh(path).stat()  # by a size that this machine remembers, a file would be read only in part
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _describe(path: Path) -> InputFile:
    try:
        with path.open("rb") as handle:
            digest = hashlib.file_digest(handle, "sha256").hexdigest()
            return {"path": str(path), "bytes": handle.tell(), "sha256": digest}
    except OSError as error:
        raise InputError.at(path, f"cannot be opened: {error.strerror}") from error
