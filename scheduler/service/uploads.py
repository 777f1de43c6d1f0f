"""The folders of uploaded files. Each stays for as long as any job needs it."""

from __future__ import annotations

import threading
import time
import uuid
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from percogrid.engine.errors import StorageError
from percogrid.scheduler.publishing.cache import delete_folder
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.workspace import Workspace

_KEPT_SECONDS = 3600
_KEPT_PER_USER = 5


@dataclass(frozen=True)
class KeptUploads:
    """The files of a form that was refused, by the names of the boxes with which it offers them again."""

    name: str
    user: str
    files: dict[str, Path]
    until: float = field(default_factory=lambda: time.monotonic() + _KEPT_SECONDS)


class Uploads:
    """Makes the folders of uploads, and deletes those that no job and no refused form needs."""

    def __init__(self, workspace: Workspace, database: JobDatabase) -> None:
        self._workspace = workspace
        self._database = database
        self._held = Counter[str]()
        self._lock = threading.Lock()
        self._kept: list[KeptUploads] = []  # from the oldest

    @contextmanager
    def held(self, names: Collection[str]) -> Iterator[None]:
        """Spare these folders while a job is being submitted, which the database does not know yet."""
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
                if self._workspace.uploads(name).exists():
                    self.drop([name])

    def keep(self, uploads: KeptUploads) -> None:
        """Keep the files of a refused form for an hour, although no job needs them."""
        with self._lock:
            earlier = [kept for kept in self._kept if kept.user == uploads.user]
            excess = earlier[: max(len(earlier) + 1 - _KEPT_PER_USER, 0)]
            self._kept = [kept for kept in self._kept if kept not in excess] + [uploads]
        self.drop([kept.name for kept in excess])

    def kept(self, name: str, user: str) -> KeptUploads | None:
        return next((kept for kept in self._kept if (kept.name, kept.user) == (name, user)), None)

    def release(self, name: str) -> None:
        """Stop keeping the files of a refused form."""
        with self._lock:
            self._kept = [kept for kept in self._kept if kept.name != name]
        with suppress(StorageError):
            self.drop([name])

    def drop(self, names: Collection[str], leaving: int | None = None) -> list[str]:
        """Delete the folders among these that no job needs but the one that is `leaving`, and give their names."""
        if not names:
            return []
        with self._lock:
            self._kept = [kept for kept in self._kept if kept.until > time.monotonic()]
            spared = {*self._held, *(kept.name for kept in self._kept)}
            unneeded = sorted(set(names) - spared - self._database.uploads(EVERYTHING, leaving))
            for name in unneeded:
                delete_folder(self._workspace.uploads(name))
        return unneeded

    def sweep(self) -> None:
        """Delete what refused forms have left, or a server that was killed before it had noted the files' job."""
        swept = self.drop([path.name for path in self._workspace.uploads("").glob("*") if path.is_dir()])
        if swept:
            self._database.note("disk", "", "swept uploads", f"{len(swept)} folder(s) that no job has")
