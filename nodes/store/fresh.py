"""See what other machines have done to shared storage.

An NFS client remembers for up to a minute that a name was missing, which file it stood for, and that file's size. Code
that may follow another machine's write, rename or delete therefore looks the name up afresh first. Nothing here waits,
writes or raises.
"""

from __future__ import annotations

import glob
import os
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

_ONLY_A_FOLDER = getattr(os, "O_DIRECTORY", 0)
_REMEMBERED = 20_000
_MOST_LINKS = 4  # one after another
_listed: dict[str, tuple[int, int]] = {}  # folders whose contents this process has looked up, with their stamps then


class View:
    """Looks each name up once, so it is good for one task or one decision."""

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._opened: set[str] = set()

    def refresh(self, path: str | os.PathLike[str], links: int = _MOST_LINKS) -> None:
        """Look up the name, every folder above it, and whatever links among them lead to."""
        if sys.platform == "win32":  # where a share's server tells its clients of changes
            return
        name = os.fspath(path)
        unseen = []
        if not name.startswith("/"):
            name = str(Path(name).absolute())
        if name in self._names or _is_on_a_disk(name):
            return
        while name and name not in self._names:
            self._names.add(name)
            unseen.append(name)
            name = name.rpartition("/")[0]
        for name in reversed(unseen):
            target = self._look_up(name.rpartition("/")[0] or "/", name)
            if target and links:
                self.refresh(target, links - 1)

    def refresh_tree(self, folder: str | os.PathLike[str]) -> None:
        """Look up the name, and all that is below it now. No link is followed."""
        self.refresh(folder)
        try:
            with os.scandir(folder) as listing:
                entries = list(listing)
            self._opened.add(os.fspath(folder))
            for entry in entries:
                self.refresh(entry.path)
                if entry.is_dir(follow_symlinks=False):
                    self.refresh_tree(entry.path)
        except OSError:
            return

    def refresh_sealed(self, folder: Path, files: Iterable[str] | None = None) -> None:
        """Look up a folder that is only replaced whole, with all or some of its files. Cheap if it has not been."""
        self.refresh(folder)
        stamp = _stamp(folder)
        if stamp is None or _listed.get(str(folder)) == stamp:
            return
        if files is None:
            self.refresh_tree(folder)
        for name in files or ():
            self.refresh(folder / name)
        if len(_listed) >= _REMEMBERED:
            _listed.clear()
        _listed[str(folder)] = stamp

    def _look_up(self, parent: str, name: str) -> str | None:
        """Look one name up anew. Returns where it leads, if it is a link."""
        if parent not in self._opened:
            self._opened.add(parent)
            # NFS asks its server about a folder that is opened, and forgets the names in it if it has changed.
            with suppress(OSError, ValueError):
                os.close(os.open(parent, os.O_RDONLY | _ONLY_A_FOLDER))
        # Linux trusts no cache about a name that is to be made. No link to the root can be, so nothing is written.
        with suppress(OSError, ValueError):
            os.link("/", name)
        try:
            return os.path.join(parent, os.readlink(name))  # noqa: PTH115, PTH118
        except (OSError, ValueError):
            return None


def _is_on_a_disk(name: str) -> bool:
    """Whether a name, or else the nearest folder above it, is on a block device or in memory, where no cache is stale.

    Linux gives the major device number 0 to NFS, SMB, FUSE and any other file system without one.
    """
    if sys.platform != "linux":
        return False
    while name:
        try:
            status = os.lstat(name)
        except FileNotFoundError:
            name = name.rpartition("/")[0]
        except (OSError, ValueError):
            return False
        else:
            is_local = os.major(status.st_dev) != 0 or status.st_dev == _memory_device()
            return is_local and not stat.S_ISLNK(status.st_mode)
    return False


@cache
def _memory_device() -> int | None:
    """The device of the file system that Linux keeps in memory."""
    with suppress(OSError):
        return Path("/dev/shm").stat().st_dev
    return None


def _stamp(folder: Path) -> tuple[int, int] | None:
    try:
        status = folder.stat()
    except (OSError, ValueError):
        return None
    return (status.st_ino, status.st_ctime_ns) if stat.S_ISDIR(status.st_mode) else None


def fresh(path: Path) -> Path:
    """The path, once this machine sees it as it is now."""
    View().refresh(path)
    return path


def fresh_tree(folder: Path) -> Path:
    View().refresh_tree(folder)
    return folder


def refresh_all(paths: Iterable[str | os.PathLike[str]]) -> None:
    view = View()
    for path in paths:
        view.refresh(path)


def refresh_matches(pattern: str, folder: Path | None) -> None:
    """Look up every name that a glob would, so that it passes over none that was missed before."""
    view = View()
    above = Path()
    reached = ["."]
    for part in Path(pattern).parts:
        above /= part
        if not glob.has_magic(part):
            for name in reached:
                view.refresh(Path(folder or "", name, part))
        reached = glob.glob(str(above), root_dir=folder, recursive=True)  # noqa: PTH207
        for name in reached:
            view.refresh(Path(folder or "", name))
