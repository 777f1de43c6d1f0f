"""Single files that a user names: written whole or not at all."""

from __future__ import annotations

import gzip
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from percogrid.engine.errors import UsageError
from percogrid.nodes.store.disk import storage_errors, whole_file


def check_destinations(paths: Iterable[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse, before any work, an output that would replace an input or, unasked, any file."""
    seen = set()
    for path in paths:
        if path.is_dir():
            raise UsageError(f"{path}: is a folder; name a file")
        if path.is_file() and any(source.exists() and path.samefile(source) for source in inputs):
            raise UsageError(f"{path}: is an input, and would be overwritten; choose another name")
        if path.is_file() and not overwrite:
            raise UsageError(f"{path}: exists already. Choose another name, or replace it with --overwrite")
        if path.resolve() in seen and (path.is_file() or not path.exists()):
            raise UsageError(f"{path}: is named for two outputs")
        seen.add(path.resolve())


@contextmanager
def destination(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for writing, compressed if its name ends in .gz. A device or a pipe is written to as it is."""
    with storage_errors(path):
        if path.exists() and not path.is_file():
            with path.open("wb") as handle:
                yield handle
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path.resolve()) as draft, draft.open("wb") as handle:
            if path.suffix != ".gz":
                yield handle
                return
            with gzip.GzipFile(filename="", mode="wb", compresslevel=6, fileobj=handle, mtime=0) as packed:
                yield cast(IO[bytes], packed)


def write_text(path: Path, lines: Iterable[str]) -> None:
    with destination(path) as handle:
        handle.writelines(f"{line}\n".encode() for line in lines)
