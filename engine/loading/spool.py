"""Tables that are needed more than once: in memory while they fit, and else on disk."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa


class Spool:
    """A list of tables, which moves to files in `folder` once it holds more than `max_bytes`."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder = folder
        self._room = max_bytes
        self._held: list[pa.Table] = []
        self._files: list[Path] = []

    def add(self, table: pa.Table) -> None:
        self._held.append(table)
        self._room -= table.nbytes
        while self._room < 0 and self._held:
            self._files.append(self._folder / f"spool-{len(self._files)}.arrow")
            with pa.OSFile(str(self._files[-1]), "wb") as sink, pa.ipc.new_file(sink, table.schema) as writer:
                writer.write_table(self._held.pop(0))

    def __iter__(self) -> Iterator[pa.Table]:
        yield from self._held
        for path in self._files:
            with pa.memory_map(str(path)) as source:
                table = pa.ipc.open_file(source).read_all()
            yield table

    def drain(self) -> Iterator[pa.Table]:
        """The last pass, which frees each table's room as it goes."""
        while self._held:
            yield self._held.pop(0)
        for path in self._files:
            with pa.OSFile(str(path)) as source:
                table = pa.ipc.open_file(source).read_all()
            path.unlink()
            yield table
