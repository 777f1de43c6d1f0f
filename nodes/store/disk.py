"""Write files whole or not at all, and word what the disk refuses."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from percogrid.engine.errors import DiskFull, StorageError
from percogrid.nodes.store.fresh import fresh, fresh_tree

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_IN_USE = (5, 32)  # Windows's numbers for "access is denied" and "used by another process"
_PROBE_BYTES = 2**16
_BUSY_PAUSES = (0.01, 0.05, 0.2, 0.5, 1, 2) if sys.platform == "win32" else ()


@contextmanager
def storage_errors(folder: Path) -> Iterator[None]:
    """Word an OSError as the fault of the output folder. Readers have worded their own errors before."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in _NO_ROOM
        cause = os.strerror(error.errno) if error.errno else str(error)
        advice = "Free some space" if is_full else "Put that right"
        if getattr(error, "winerror", None) in _IN_USE:
            advice = "If another program has a file of it open, close that,"
        raise (DiskFull if is_full else StorageError)(
            f"cannot write to {folder}: {cause}. {advice} and run the same command again; finished work is kept."
        ) from error


def write_refusal(folder: Path) -> str | None:
    """Why a small file cannot be written there, if it cannot. Only trying shows a quota or a read-only mount."""
    try:
        with tempfile.TemporaryFile(dir=folder, prefix=".probe") as probe:
            probe.write(bytes(_PROBE_BYTES))
    except OSError as error:
        return error.strerror or str(error)
    return None


def move(source: Path, target: Path) -> None:
    """Rename, over a file but not over a folder that holds any.

    Windows refuses while a file is open, and its virus scanner and its indexer open each new one for a moment.
    """
    for pause in _BUSY_PAUSES:
        try:
            source.replace(target)
        except PermissionError:
            if target.is_dir():
                raise
            time.sleep(pause)
        else:
            return
    source.replace(target)


def delete_tree(folder: Path) -> None:
    """Delete as much of a folder as can be."""
    shutil.rmtree(fresh(folder), ignore_errors=True)
    if os.path.lexists(folder):  # this machine may have missed some of its names before
        shutil.rmtree(fresh_tree(folder), ignore_errors=True)


def link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, target)


def link_tree(source: Path, target: Path) -> None:
    shutil.copytree(source, target, copy_function=lambda *pair: link_or_copy(*map(Path, pair)))


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A temporary name to write to. The file takes the place of `path` only if all goes well."""
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        move(draft, path)
    finally:
        draft.unlink(missing_ok=True)
