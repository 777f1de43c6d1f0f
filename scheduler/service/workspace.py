"""A server's folder: its database, its token, uploads and results."""

from __future__ import annotations

import os
import re
import secrets
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import locket

from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import UsageError
from percogrid.nodes.process.tls import write_private
from percogrid.nodes.store.disk import storage_errors
from percogrid.nodes.store.fresh import fresh, refresh_all
from percogrid.scheduler.service.projects import Projects


class Workspace:
    def __init__(self, folder: Path, data_roots: Sequence[Path]) -> None:
        self.folder = folder.resolve()
        self.data_roots = tuple(root.resolve() for root in data_roots)
        self.database = self.folder / "jobs.sqlite"
        self.lock_file = self.folder / "lock"
        self.token_file = self.folder / "token"
        self.certificates = self.folder / "tls"
        self.batch_logs = self.folder / "batch-logs"
        self.query_scratch = self.folder / ".queries"
        for root in self.data_roots:
            if not root.is_dir():
                raise UsageError(f"{root}: the data root is not a folder")
            if root == self.folder:
                raise UsageError("the data root cannot be the workspace, whose token must stay private")

    def results(self, job: int) -> Path:
        return self.folder / "results" / str(job)

    def result_folders(self) -> dict[int, Path]:
        """By job. One that is a link leads out of the workspace, where nothing is measured or cleared."""
        listed = list(fresh(self.folder / "results").glob("*"))
        refresh_all(listed)
        folders = (path for path in listed if not path.is_symlink())
        return {int(path.name): path for path in folders if re.fullmatch(r"[1-9][0-9]{0,17}", path.name)}

    def uploads(self, name: str) -> Path:
        return self.folder / "uploads" / name

    def upload_of(self, path: Path) -> str | None:
        """The name of the folder of uploads that holds the path, if one does."""
        return (
            next(iter(path.relative_to(self.uploads("")).parts), None)
            if path.is_relative_to(self.uploads(""))
            else None
        )

    def path(self, given: str) -> Path:
        """What a path in a request stands for."""
        return (self.data_roots[0] if self.data_roots else self.folder) / given

    def folders_of(self, projects: Projects) -> tuple[Path, ...]:
        """Where their inputs lie: in each data root, the folder of each one's name. That is never the workspace."""
        if projects is None:
            return self.data_roots
        return tuple(root / name for root in self.data_roots for name in projects if root / name != self.folder)

    def confinement(self, projects: Projects, uploads: Iterable[str] = (), sealed: Sequence[str] = ()) -> Confinement:
        """No link may lead out of the folders of `projects`, or else of the `sealed` ones."""
        roots = (*self.folders_of(projects), *map(self.uploads, uploads))
        closed = projects or tuple(sealed)
        within = Confinement(roots, self.folder, self.folders_of(closed))
        if not closed:
            return within
        own = f"the folder of the project {' or '.join(closed)}"
        return replace(within, name=f"{own} in {within.name}" if projects else f"{within.name}, or links out of {own}")

    def token(self) -> str:
        """Made once, so that a restart logs nobody out."""
        if not (self.token_file.exists() and self.token_file.read_text().strip()):
            self.token_file.unlink(missing_ok=True)
            write_private(self.token_file, secrets.token_hex(24).encode() + b"\n")
        return self.token_file.read_text().strip()

    def _close_to_others(self) -> None:
        """Nothing below a folder can be reached by those who cannot enter it. A group's access is the site's choice."""
        if os.name != "posix":  # Windows has no such bits, and a folder has the access of the one above it
            return
        for path in (self.folder, *self.folder.iterdir()):
            mode = path.lstat().st_mode
            if mode & stat.S_IRWXO and not stat.S_ISLNK(mode):
                try:
                    path.chmod(stat.S_IMODE(mode) & ~stat.S_IRWXO)
                except PermissionError as error:
                    if path == self.folder:
                        cause = "every account can enter this workspace, and only its owner can change that"
                        raise UsageError(f"{path}: {cause}. Have them run `chmod o-rwx` on it") from error

    @contextmanager
    def claimed(self) -> Iterator[None]:
        with storage_errors(self.folder):
            refresh_all([self.lock_file, self.database, self.token_file])  # the last server may have been elsewhere
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            self._close_to_others()
            lock = locket.lock_file(str(self.lock_file), timeout=0)
            try:
                lock.acquire()
            except locket.LockError as error:
                raise UsageError(f"{self.folder}: another server is using this workspace") from error
        try:
            yield
        finally:
            lock.release()
