"""Tables that are needed more than once: in memory while they fit, and else on disk."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa


def blanked(table: pa.Table, column: str) -> pa.Table:
    """The table with nulls in this column."""
    return table.set_column(table.column_names.index(column), column, pa.nulls(len(table), table[column].type))


class Spool:
    """A list of tables, which moves to files in `folder` once it holds more than `max_bytes`."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder = folder
        self._room = max_bytes
        self._held: list[pa.Table] = []
        self._files: list[Path] = []
        self._blank: list[str] = []

    def add(self, table: pa.Table) -> None:
        self._held.append(table)
        self._room -= table.nbytes
        while self._room < 0 and self._held:
            self._files.append(self._folder / f"spool-{len(self._files)}.arrow")
            with pa.OSFile(str(self._files[-1]), "wb") as sink, pa.ipc.new_file(sink, table.schema) as writer:
                writer.write_table(self._held.pop(0))

    def blank(self, column: str) -> None:
        """From now on, give every table with nulls in this column."""
        self._blank.append(column)

    def _shown(self, table: pa.Table) -> pa.Table:
        for name in self._blank:
            table = blanked(table, name)
        return table

    def __iter__(self) -> Iterator[pa.Table]:
        yield from map(self._shown, self._held)
        for path in self._files:
            with pa.memory_map(str(path)) as source:
                table = pa.ipc.open_file(source).read_all()
            yield self._shown(table)

    def drain(self) -> Iterator[pa.Table]:
        """The last pass, which frees each table's room as it goes."""
        while self._held:
            yield self._shown(self._held.pop(0))
        for path in self._files:
            with pa.OSFile(str(path)) as source:
                table = pa.ipc.open_file(source).read_all()
            path.unlink()
            yield self._shown(table)
