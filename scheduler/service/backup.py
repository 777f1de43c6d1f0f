"""Copy a workspace, also while its server runs. The copy is a workspace itself."""

from __future__ import annotations

import shutil
import sqlite3
import uuid
from contextlib import closing, suppress
from pathlib import Path

from percogrid.engine.errors import InputError, UsageError
from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import delete_tree, link_or_copy, move, storage_errors
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.records import ENDED
from percogrid.scheduler.service.workspace import Workspace


def back_up(workspace: Path, output: Path) -> int:
    """Copy a workspace, and give the number of jobs in the copy.

    The copy has no cached work, so its unfinished jobs will start from their inputs.
    """
    source = Workspace(workspace, ())
    if not shared.is_file(source.database):
        raise UsageError(f"{workspace}: is not the workspace of a server")
    if shared.is_taken(output) or output.resolve().is_relative_to(source.folder):
        raise UsageError(f"{output}: must be a new folder outside the workspace")
    draft = Workspace(output.absolute().with_name(f".{output.name}.{uuid.uuid4().hex[:8]}.partial"), ())
    try:
        with storage_errors(output):
            draft.folder.parent.mkdir(parents=True, exist_ok=True)
            draft.folder.mkdir(mode=0o700)  # it will hold the admin's token
            jobs = _copy(source, draft)
            move(draft.folder, output)
    finally:
        delete_tree(draft.folder)
    return jobs


def _copy(source: Workspace, draft: Workspace) -> int:
    """Copy the database and then the files, so that the copy has every file that its database knows of."""
    _copy_database(source.database, draft.database)
    copier = _Copier(source.folder, draft.folder)
    with closing(JobDatabase(draft.database, results=source.folder / "results")) as database:
        for path in (source.token_file, source.certificates, *map(source.uploads, database.uploads(EVERYTHING))):
            copier.copy(path)
        for number in sorted(database.numbers(*ENDED)):
            copier.copy(source.results(number))
        known = _numbers(source.database)
        jobs = database.jobs(EVERYTHING)
        for job in jobs:
            if job["id"] not in known:  # it was deleted meanwhile, so its files may have been copied in part
                database.delete(job, "", job["description"])
                delete_tree(draft.results(job["id"]))
        return sum(job["id"] in known for job in jobs)


def _copy_database(source: Path, target: Path) -> None:
    try:
        with closing(sqlite3.connect(source, timeout=30)) as reader, closing(sqlite3.connect(target)) as writer:
            reader.backup(writer)
    except sqlite3.DatabaseError as error:
        raise InputError.at(source, f"cannot be copied as a job database: {error}") from error


def _numbers(database: Path) -> set[int]:
    shared.look_up([database])
    with closing(sqlite3.connect(database, timeout=30)) as reader:
        return {job for (job,) in reader.execute("SELECT id FROM jobs")}


class _Copier:
    """Copies files and folders. A file to which several jobs have hard links is copied once."""

    def __init__(self, source: Path, target: Path) -> None:
        self._source = source
        self._target = target
        self._copied = dict[tuple[int, ...], Path]()

    def copy(self, path: Path) -> None:
        with suppress(FileNotFoundError):  # it never was, or its job is being deleted
            if not shared.is_folder(path):
                self._copy_file(path)
                return
            is_result = path.is_relative_to(self._source / "results")
            for inner in list(path.iterdir()):
                if not (is_result and inner.name.startswith(".")):  # cached work, and files that are being written
                    self.copy(inner)

    def _copy_file(self, path: Path) -> None:
        status = path.stat()
        target = self._target / path.relative_to(self._source)
        target.parent.mkdir(parents=True, exist_ok=True)
        identity = status.st_dev, status.st_ino, status.st_mtime_ns
        if status.st_ino and identity in self._copied:
            link_or_copy(self._copied[identity], target)
        else:
            shutil.copy2(path, target)
            if status.st_nlink > 1:
                self._copied[identity] = target
