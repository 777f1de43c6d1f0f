"""Delete a job's files and its record so that a kill at any moment leaves either the whole job or nothing."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import move, storage_errors
from percogrid.scheduler.publishing.cache import delete_folder
from percogrid.scheduler.service.database import JobDatabase, uploads_of
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.uploads import Uploads
from percogrid.scheduler.service.workspace import Workspace

_SUFFIX = ".deleting"


class Deleter:
    """Deletes jobs.

    A job's results are first renamed. That marks it even on a full disk, where the database cannot be written.
    """

    def __init__(self, workspace: Workspace, database: JobDatabase, uploads: Uploads) -> None:
        self._workspace = workspace
        self._database = database
        self._uploads = uploads

    def delete(self, job: Record, actor: str, detail: str) -> None:
        """Delete a job, which must not be running."""
        results = self._workspace.results(job["id"])
        mark = results.with_suffix(_SUFFIX)
        if shared.is_folder(results) and not (results.is_symlink() or mark.exists()):
            with storage_errors(results.parent):
                move(results, mark)
        else:
            with suppress(OSError):
                mark.mkdir(parents=True)
        for path in (results, *_folders_in(mark)):
            delete_folder(path)
        self._uploads.drop(uploads_of(job["request"]), leaving=job["id"])
        self._database.delete(job, actor, detail)
        delete_folder(mark)

    def finish_interrupted(self) -> None:
        """Go on with the deletions during which the last server was killed."""
        for mark in shared.entries(self._workspace.folder / "results", f"[1-9]*{_SUFFIX}"):
            job = mark.stem.isdecimal() and self._database.job(int(mark.stem), EVERYTHING)
            if job:
                self.delete(job, "", f"finished after a restart: {job['description']}".removesuffix(": "))
            else:
                delete_folder(mark)


def _folders_in(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.is_dir()] if folder.is_dir() else []
