"""A table of text or Parquet, whose columns are read by name and in blocks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from percogrid.engine.arrays import Flags, Floats, Ints, to_numpy
from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.intensities.records import NoIntensities
from percogrid.engine.formats.text.header import Header
from percogrid.engine.formats.text.numbers import parse_numbers
from percogrid.engine.formats.text.rows import Layout, read_rows
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.naming.proteins import FIELD_END

_PARQUET_CELL_BYTES = 32  # a guess, which only sets the size of a block


@dataclass
class Cells:
    """One block of a table. The column None, which stands for one that the table lacks, is empty."""

    table: Table
    places: Ints  # each row's line, or its number in a Parquet file
    columns: dict[str, pa.Array]
    findings: list[Finding] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.places)

    def text(self, column: str | None) -> pa.Array:
        return pa.repeat("", len(self)) if column is None else self.columns[column]

    def numbers(self, column: str | None) -> Floats:
        """A column's numbers, NaN where they are missing."""
        return np.full(len(self), np.nan) if column is None else to_numpy(self.columns[column])

    def matches(self, column: str | None, pattern: str) -> Flags:
        """Which texts of a column hold a pattern, in any letter case."""
        encoded = self.text(column).dictionary_encode()
        is_match = pc.match_substring_regex(encoded.dictionary, pattern, ignore_case=True)
        return to_numpy(is_match.take(encoded.indices))

    def error(self, column: str | None, row: int, cause: str) -> InputError:
        return self.table.error_in_row(cause, int(self.places[row]), column)

    def require(self, column: str | None, is_valid: Flags, complaint: str) -> None:
        """Refuse the first row that is not valid, quoting its value."""
        if not is_valid.all():
            row = int(is_valid.argmin())
            value = None if column is None else self.columns[column][row].as_py()
            shown = "an empty value" if value in (None, "") else repr(value)[:60]
            raise self.error(column, row, f"{shown} {complaint}")


class Table:
    """A delimited text table whose header has been read."""

    row_word = "line"

    def __init__(self, header: Header) -> None:
        self.header = header
        self.path = header.path
        self.names = header.names
        self.plain_names = [plain_name(name) for name in self.names]
        self.trimmed_columns = 0  # so many of the last columns may be left off a line
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._counts = Counter(name.casefold() for name in self.names)

    def find(self, *known: str) -> str | None:
        """The column that has the first of these names, which are spelled as `plain_name` does."""
        return next((self.names[self.plain_names.index(name)] for name in known if name in self.plain_names), None)

    def has(self, *known: str) -> bool:
        """Whether the table has all of these columns."""
        return all(name in self.plain_names for name in known)

    def holds_text(self, column: str) -> bool:
        return self.header.holds_text(self._positions[column])

    def first_numbers(self, column: str) -> list[float]:
        """The plain numbers that a column has in the first rows."""
        position = self._positions[column]
        texts = [row[position].replace(",", ".", 1) for row in self.header.sample if position < len(row)]
        return [float(text) for text in texts if text.replace(".", "", 1).isdecimal()]

    def require_once(self, column: str) -> None:
        if self._counts[column.casefold()] > 1:
            raise self.error("the header has two columns of this name; rename one", column)

    def error(self, cause: str, column: str | None = None) -> InputError:
        """An error about the header."""
        return InputError.at(self.path, cause, self.header.line or None, column)

    def error_in_row(self, cause: str, place: int, column: str | None) -> InputError:
        return InputError.at(self.path, cause, place, column)

    def refusal(self, cause: str) -> InputError:
        """The error for a table that is sound, but gives no intensities."""
        return NoIntensities.at(self.path, cause)

    def read(self, texts: Sequence[str], numbers: Sequence[str], block_bytes: int) -> Iterator[Cells]:
        """The blocks that have rows or findings."""
        text_positions = [self._positions[name] for name in texts]
        number_positions = [self._positions[name] for name in numbers]
        # A line's extra fields go to a column that is read, so that they are noticed.
        first = min(text_positions + number_positions)
        layout = Layout(text_positions, number_positions, run_on=first, optional=self.trimmed_columns)
        for rows in read_rows(self.header, layout, block_bytes):
            columns = {self.names[position]: column for position, column in rows.columns.items()}
            cells = Cells(self, rows.lines, columns, rows.findings)
            if len(cells) and first in text_positions:
                row = pc.index(pc.match_substring(rows.columns[first], FIELD_END), True).as_py()
                if row >= 0:
                    raise cells.error(None, row, "the line has more fields than the header")
            yield cells


class ParquetTable(Table):
    """A Parquet file whose schema has been read."""

    row_word = "row"

    def __init__(self, path: Path) -> None:
        with _opened(path) as file:
            self._types = {column.name: column.type for column in file.schema_arrow}
            names = file.schema_arrow.names
        super().__init__(Header(path, line=0, separator="", names=names, columns={}, sample=[]))

    def holds_text(self, column: str) -> bool:
        kind = self._types[column]
        return not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind))

    def first_numbers(self, column: str) -> list[float]:
        if self.holds_text(column):
            return []
        with _opened(self.path) as file:
            batch = next(file.iter_batches(200, columns=[column], use_threads=False), None)
        return [] if batch is None else list(batch[0].drop_null().to_pylist())

    def list_length(self, column: str) -> int:
        """The length of the first list in a column, or 0 if it has none."""
        if self._holds_lists(column):
            with _opened(self.path) as file:
                for batch in file.iter_batches(columns=[column], use_threads=False):
                    length = pc.max(pc.list_value_length(batch[0])).as_py()
                    if length:
                        return int(length)
        return 0

    def error_in_row(self, cause: str, place: int, column: str | None) -> InputError:
        return InputError.at(self.path, f"in row {place}, {cause}", column=column)

    def read(self, texts: Sequence[str], numbers: Sequence[str], block_bytes: int) -> Iterator[Cells]:
        names = [*texts, *numbers]
        block_rows = max(1, block_bytes // (_PARQUET_CELL_BYTES * len(names)))
        rows_read = 0
        with _opened(self.path) as file:
            for batch in file.iter_batches(block_rows, columns=names, use_threads=False):
                cells = Cells(self, rows_read + 1 + np.arange(len(batch)), {})
                for name in texts:
                    cells.columns[name] = pc.utf8_trim_whitespace(batch[name].cast(pa.string())).fill_null("")
                for name in numbers:
                    cells.columns[name] = self._as_numbers(cells, name, batch[name])
                rows_read += len(batch)
                yield cells

    def _holds_lists(self, column: str) -> bool:
        return bool(pa.types.is_list(self._types[column]) or pa.types.is_large_list(self._types[column]))

    def _as_numbers(self, cells: Cells, column: str, values: pa.Array) -> pa.Array:
        if self._holds_lists(column):
            return values
        if self.holds_text(column):
            return parse_numbers({0: values.cast(pa.string())}, lambda _, row, cause: cells.error(column, row, cause))[
                0
            ]
        return values.cast(pa.float64(), safe=False)


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with open_input(path) as handle, pq.ParquetFile(handle) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError.at(path, f"the Parquet file cannot be read ({error})") from error
