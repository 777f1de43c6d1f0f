"""Write files whole or not at all, and word what the disk refuses."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from percogrid.engine.errors import DiskFull, StorageError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 2**16


@contextmanager
def storage_errors(folder: Path) -> Iterator[None]:
    """Readers word their own errors, so what is left of OSError is the fault of the output folder."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in _NO_ROOM
        cause = os.strerror(error.errno) if error.errno else str(error)
        advice = "Free some space" if is_full else "Put that right"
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


def link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, target)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A temporary name to write to. The file takes the place of `path` only if all goes well."""
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
