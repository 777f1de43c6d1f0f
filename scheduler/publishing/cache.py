"""Measure and clear the cache: the stages that output folders keep for reuse. No result depends on it."""

from __future__ import annotations

import errno
import os
import re
import shutil
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import locket

from percogrid.engine.errors import StorageError, UsageError
from percogrid.nodes.store import shared
from percogrid.nodes.store.budget import parse_size
from percogrid.nodes.store.disk import delete_tree, storage_errors
from percogrid.nodes.store.stages import USED_FILE
from percogrid.scheduler.publishing.output import Output

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 24 * 3600, "w": 7 * 24 * 3600}


def parse_age(age: str) -> float:
    """The seconds in an age such as 12h or 30d."""
    found = re.fullmatch(rf"(\d+\.?\d*) *({'|'.join(_SECONDS)})", age.strip().lower())
    if not found:
        raise UsageError(f"{age!r} is not an age such as 90min, 12h, 30d or 8w")
    return float(found[1]) * _SECONDS[found[2]]


@dataclass(frozen=True)
class Usage:
    """What one output folder holds."""

    output: Path
    result_bytes: int
    kept_bytes: int  # what clearing would free: a table that a result links to counts with the result
    last_used: float


@dataclass(frozen=True)
class Limits:
    """How old and how large the cache may grow. None sets no limit."""

    seconds: float | None = None
    size: int | None = None

    @classmethod
    def parse(cls, age: str | None, size: str | None) -> Limits:
        return cls(None if age is None else parse_age(age), None if size is None else parse_size(size))

    def excess(self, folders: Iterable[Usage], spared: Iterable[Path] = ()) -> list[Usage]:
        """The folders to clear, the longest unused first. The `spared` count towards the size, but stay."""
        holding = sorted((usage for usage in folders if usage.kept_bytes), key=lambda usage: usage.last_used)
        total = sum(usage.kept_bytes for usage in holding)
        excess = []
        needed = set(spared)
        for usage in holding:
            is_old = self.seconds is not None and time.time() - usage.last_used >= self.seconds
            is_too_much = self.size is not None and total > self.size
            if usage.output not in needed and (is_old or is_too_much):
                excess.append(usage)
                total -= usage.kept_bytes
        return excess


def files_under(folder: Path) -> Iterator[tuple[str, os.stat_result]]:
    """Each file below a folder, with its status. No link is followed, and a file that goes meanwhile is left out."""
    for parent, _, names in os.walk(folder):
        for name in names:
            path = os.path.join(parent, name)  # noqa: PTH118  (a Path for each file would double the time)
            with suppress(OSError):
                yield path, os.lstat(path)


def measure(output: Path) -> Usage:
    """What an output folder holds in results and in its cache."""
    shared.look_up_tree(output)
    job_folder = Output(output)
    work = f"{job_folder.store.root}{os.sep}"
    lock = str(job_folder.lock_file)
    results = set()
    cached = set()
    sizes = defaultdict[int | str, float](float)
    last_used = 0.0
    for path, status in files_under(output):
        # A file that several jobs link to counts with each in part, so that their sum is right.
        sizes[status.st_ino or path] += status.st_size / max(status.st_nlink, 1)
        if not path.startswith(work):
            results.add(status.st_ino or path)
        elif path != lock:
            last_used = max(last_used, status.st_mtime)
            if not path.endswith(USED_FILE):
                cached.add(status.st_ino or path)
    result_bytes = round(sum(sizes[file] for file in results))
    kept_bytes = round(sum(sizes[file] for file in cached - results))
    return Usage(output, result_bytes, kept_bytes, last_used)


def is_in_use(output: Path) -> bool:
    """Whether a job holds the output folder."""
    try:
        with storage_errors(output), Output(output).lock():
            return False
    except locket.LockError:
        return True


def clear(output: Path) -> bool:
    """Delete a folder's cache. False if a job is using the folder."""
    job_folder = Output(output)
    root = job_folder.store.root
    try:
        # Only renaming happens under the lock, so that a job which starts now is not refused.
        with storage_errors(output), job_folder.lock():
            shared.look_up_tree(root)
            stages = [path for path in root.glob("datasets/*/*") if path.is_dir() and _is_inside(path, root)]
            for folder in [*stages, *(path for path in root.iterdir() if path.is_dir() and path.name != "datasets")]:
                if not folder.is_symlink():
                    folder.rename(root / f"discarded-{uuid.uuid4().hex}")
    except locket.LockError:
        return False
    except StorageError:
        if root.exists():
            raise
        return False  # it was deleted meanwhile
    job_folder.drop_discarded()
    return True


def _is_inside(path: Path, root: Path) -> bool:
    return path.resolve().is_relative_to(root.resolve())


def delete_folder(folder: Path) -> None:
    """Delete a whole folder. Of a link, only the link goes."""
    with storage_errors(folder):
        shared.look_up([folder])
        if folder.is_symlink():
            folder.unlink()
        delete_tree(folder)
        try:
            shutil.rmtree(folder)  # which names the cause, if something is left
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTEMPTY, errno.EBUSY):  # a last task may still be writing
                raise
