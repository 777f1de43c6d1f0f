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
from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import storage_errors
from percogrid.scheduler.service.projects import Projects


class Workspace:
    """The paths in a server's folder, and the data roots from which its jobs may read."""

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
        """The folders of results, by job. Links are left out, since nothing outside is measured or cleared."""
        listed = shared.entries(self.folder / "results")
        folders = (path for path in listed if not path.is_symlink())
        return {int(path.name): path for path in folders if re.fullmatch(r"[1-9][0-9]{0,17}", path.name)}

    def uploads(self, name: str) -> Path:
        return self.folder / "uploads" / name

    def upload_of(self, path: Path) -> str | None:
        """The name of the folder of uploads that holds the path, if one does."""
        uploads = self.uploads("")
        if not path.is_relative_to(uploads):
            return None
        return next(iter(path.relative_to(uploads).parts), None)

    def path(self, given: str) -> Path:
        """What a path in a request stands for."""
        return (self.data_roots[0] if self.data_roots else self.folder) / given

    def folders_of(self, projects: Projects) -> tuple[Path, ...]:
        """The projects' input folders: those of their names in each data root, but never the workspace."""
        if projects is None:
            return self.data_roots
        return tuple(root / name for root in self.data_roots for name in projects if root / name != self.folder)

    def confinement(self, projects: Projects, uploads: Iterable[str] = (), sealed: Sequence[str] = ()) -> Confinement:
        """Where a job's inputs may lie. No link may leave the folders of `projects`, or else the `sealed` ones."""
        roots = (*self.folders_of(projects), *map(self.uploads, uploads))
        closed = projects or tuple(sealed)
        within = Confinement(roots, self.folder, self.folders_of(closed))
        if not closed:
            return within
        project_folder = f"the folder of the project {' or '.join(closed)}"
        if projects:
            return replace(within, name=f"{project_folder} in {within.name}")
        return replace(within, name=f"{within.name}, or links out of {project_folder}")

    def token(self) -> str:
        """The admin's token. It is made once, so that a restart logs nobody out."""
        if not (self.token_file.exists() and self.token_file.read_text().strip()):
            self.token_file.unlink(missing_ok=True)
            write_private(self.token_file, secrets.token_hex(24).encode() + b"\n")
        return self.token_file.read_text().strip()

    def _close_to_others(self) -> None:
        """Close the folder, and so all below it, to other accounts. A group's access is the site's choice."""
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
        """Make the folder if need be, and lock it against a second server."""
        with storage_errors(self.folder):
            shared.look_up([self.lock_file, self.database, self.token_file])  # the last server may have been elsewhere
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
