"""The folders of uploaded files. Each stays for as long as any job needs it."""

from __future__ import annotations

import threading
import uuid
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from percogrid.engine.errors import StorageError
from percogrid.scheduler.publishing.kept_work import delete_folder
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.workspace import Workspace


class Uploads:
    def __init__(self, workspace: Workspace, database: JobDatabase) -> None:
        self._workspace, self._database = workspace, database
        self._held, self._lock = Counter[str](), threading.Lock()

    @contextmanager
    def held(self, names: Collection[str]) -> Iterator[None]:
        """For a job that is being submitted, and that the database does not know yet."""
        with self._lock:
            self._held += Counter(names)
        try:
            yield
        finally:
            with self._lock:
                self._held -= Counter(names)

    @contextmanager
    def new(self) -> Iterator[str]:
        """The name of a folder, which is kept only if it becomes a new job's."""
        name = uuid.uuid4().hex
        try:
            with self.held([name]):
                yield name
        finally:
            with suppress(StorageError):  # then a later sweep does it
                self.drop([name] if self._workspace.uploads(name).exists() else [])

    def drop(self, names: Collection[str], leaving: int | None = None) -> list[str]:
        """Delete those that no job needs but the one that is `leaving`. Gives their names."""
        if not names:
            return []
        with self._lock:
            unneeded = sorted(set(names) - set(self._held) - self._database.uploads(EVERYTHING, leaving))
            for name in unneeded:
                delete_folder(self._workspace.uploads(name))
        return unneeded

    def sweep(self) -> None:
        """Delete what is left when the server is killed between taking the files and noting their job."""
        if swept := self.drop([path.name for path in self._workspace.uploads("").glob("*") if path.is_dir()]):
            self._database.note("disk", "", "swept uploads", f"{len(swept)} folder(s) that no job has")
