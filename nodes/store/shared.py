"""Questions about shared storage, answered as it is now and not as this machine remembers it.

Code outside the store asks these, and so need not know how a cache is got round (`fresh.py`).
"""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from percogrid.nodes.store.fresh import fresh, fresh_tree, refresh_all, refresh_matches


def exists(path: Path) -> bool:
    return fresh(path).exists()


def is_taken(path: Path) -> bool:
    """Whether anything has this name, even a link that leads nowhere."""
    return os.path.lexists(fresh(path))


def is_file(path: Path) -> bool:
    return fresh(path).is_file()


def is_folder(path: Path) -> bool:
    return fresh(path).is_dir()


def status(path: Path) -> os.stat_result:
    return fresh(path).stat()


def read_bytes(path: Path) -> bytes:
    return fresh(path).read_bytes()


def entries(folder: Path, pattern: str = "*") -> list[Path]:
    """The entries of a folder whose names fit a pattern, in order. A folder that is missing has none."""
    found = sorted(fresh(folder).glob(pattern))
    refresh_all(found)
    return found


def matches(pattern: str, folder: Path | None = None) -> list[str]:
    """The names that a user's glob gives, in which `**` is any depth of folders."""
    refresh_matches(pattern, folder)
    return glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207


def look_up(paths: Iterable[str | os.PathLike[str]]) -> None:
    """Look names up anew, before they go to a library that opens them itself."""
    refresh_all(paths)


def look_up_tree(folder: Path) -> None:
    """Look up a folder and all that is below it anew, before it is walked."""
    fresh_tree(folder)
