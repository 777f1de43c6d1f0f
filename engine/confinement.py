"""Where a job's inputs may lie. A server reads only under its data roots.

Paths are checked when a job is planned, and again by `open_input`, since a link may have taken a file's place.
"""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from io import BufferedReader
from pathlib import Path

from percogrid.engine.errors import InputError

CONFINEMENT_VARIABLE = "PERCOGRID_CONFINEMENT"  # by which a server confines a command that it starts

_OPEN_FILES = Path("/proc/self/fd")


@dataclass(frozen=True)
class Confinement:
    """The places from which a job may read."""

    roots: tuple[Path, ...] | None = None  # None allows any place
    private: Path | None = None  # closed even inside a root, but for the roots inside it
    sealed: tuple[Path, ...] = ()  # projects' folders: customers write there, so no link may lead out of them
    name: str = "the server's data root"
    inherited: tuple[Path, ...] = ()  # the real paths of files that an earlier job was allowed to read

    def allows(self, path: Path) -> bool:
        """Whether a path lies inside, once its links are followed."""
        if self.roots is None:
            return True
        real = Path(os.path.realpath(path))
        is_settled = real == Path(os.path.realpath(real))  # a loop of links stops it half-way
        return is_settled and self._allows_target(path, real)

    def _allows_target(self, path: Path, real: Path) -> bool:
        if real in self.inherited:
            return True
        if self._leaves_sealed(path, real):
            return False
        is_private = bool(self.private and real.is_relative_to(self.private))
        roots = [root for root in self.roots or () if not is_private or root.is_relative_to(self.private or "")]
        return any(real.is_relative_to(root) for root in roots)

    def _leaves_sealed(self, path: Path, real: Path) -> bool:
        """Whether a path passes through a project's folder, and leads out of it."""

        def is_inside(place: str | Path) -> bool:
            return any(Path(place).is_relative_to(folder) for folder in self.sealed)

        # By real paths, since a data root may be known under a link's name too.
        return bool(self.sealed) and not is_inside(real) and any(map(is_inside, map(os.path.realpath, path.parents)))

    def for_names_in(self, listing: Path) -> Confinement:
        """The confinement of the files that another file names, such as a manifest.

        Customers write the files in their project's folder. Like a link, such a file may not lead out of the folder,
        even if the job's submitter could name any input.
        """
        real = Path(os.path.realpath(listing))
        is_sealed = any(real.is_relative_to(folder) for folder in self.sealed)
        is_confined_already = set(self.sealed) <= set(self.roots or ())
        if is_confined_already or not is_sealed:
            return self
        return replace(self, roots=self.sealed, name=f"the folder of the project, in which {listing.name} lies")

    def admits(self, path: Path, problems: list[str]) -> bool:
        """Whether a path lies inside. If not, `problems` gets a message, the same whether or not it exists."""
        is_allowed = "\0" not in str(path) and self.allows(path)
        if not is_allowed:
            problems.append(f"{path}: lies outside {self.name}")
        return is_allowed

    def allows_opened(self, path: Path, handle: BufferedReader) -> bool:
        """Whether the very file that was opened is allowed, wherever its path leads by now."""
        if self.roots is None:
            return True
        if sys.platform == "linux" and _OPEN_FILES.is_dir():
            return self._allows_target(path, (_OPEN_FILES / str(handle.fileno())).readlink())
        real = Path(os.path.realpath(path))
        return self._allows_target(path, real) and os.path.samestat(os.fstat(handle.fileno()), real.lstat())

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Have `open_input` in this thread refuse what lies outside."""
        before = _in_force.set(self)
        try:
            yield
        finally:
            _in_force.reset(before)

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=str)

    @classmethod
    def from_environment(cls) -> Confinement:
        """The confinement of the server that has started this command, if one has."""
        if CONFINEMENT_VARIABLE not in os.environ:
            return cls()
        given = json.loads(os.environ[CONFINEMENT_VARIABLE])
        return cls(
            roots=tuple(map(Path, given["roots"])),
            private=Path(given["private"]),
            sealed=tuple(map(Path, given["sealed"])),
            name=given["name"],
            inherited=tuple(map(Path, given["inherited"])),
        )


ANYWHERE = Confinement()

_in_force: ContextVar[Confinement] = ContextVar("confinement", default=ANYWHERE)


@contextmanager
def open_input(path: Path) -> Iterator[BufferedReader]:
    """Open a user's file. Raises InputError if that fails, or if it lies outside the confinement in force."""
    within = _in_force.get()
    outside = InputError.at(path, f"lies outside {within.name}")
    if not within.allows(path):  # first, so that no error tells whether a file outside exists
        raise outside
    try:
        handle = path.open("rb")
    except OSError as error:
        raise InputError.at(path, f"cannot be opened: {error.strerror}") from error
    with handle:
        if not within.allows_opened(path, handle):
            raise outside
        yield handle
