"""Identify input files by their content, and notice if they change while they are read."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError
from percogrid.engine.summary import InputFile
from percogrid.nodes.store.fresh import fresh
from percogrid.nodes.store.stages import Store, key_of

_HASH_BYTES = 32


class Inputs:
    """Some input files, hashed as they are now. One whose hash the store has been told is not opened."""

    def __init__(self, paths: Sequence[Path], store: Store | None = None) -> None:
        self._stamps = {path: stamp_of(path) for path in paths}
        self.described = [_noted(store, path, self._stamps[path]) or _describe(path) for path in paths]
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
            if stamp_of(path) != stamp:
                cause = "changed while it was being read. Wait until it is complete, then run the same command again"
                raise InputError.at(path, cause)


def stamp_of(path: Path) -> tuple[int, ...] | None:
    """What any change to the file alters, beginning with its size."""
    try:
        status = fresh(path).stat()  # by a size that this machine remembers, a file would be read only in part
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _note_file(store: Store, path: Path, stamp: Sequence[int]) -> Path:
    return store.root / "hashes" / key_of(path, stamp)


def note_hash(store: Store, path: Path, stamp: Sequence[int], sha256: str) -> None:
    """Tell the store a file's hash. It holds for as long as the file has this stamp."""
    note = _note_file(store, path, stamp)
    store.make_folder(note.parent)
    note.write_bytes(bytes.fromhex(sha256))


def _noted(store: Store | None, path: Path, stamp: Sequence[int] | None) -> InputFile | None:
    if not (store and stamp):
        return None
    try:
        digest = _note_file(store, path, stamp).read_bytes()
    except OSError:
        return None
    return {"path": str(path), "bytes": stamp[0], "sha256": digest.hex()} if len(digest) == _HASH_BYTES else None


def _describe(path: Path) -> InputFile:
    try:
        with open_input(path) as handle:
            digest = hashlib.file_digest(handle, "sha256").hexdigest()
            return {"path": str(path), "bytes": handle.tell(), "sha256": digest}
    except OSError as error:
        raise InputError.at(path, f"cannot be opened: {error.strerror}") from error
