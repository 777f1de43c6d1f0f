"""Write tables as an Excel workbook, in which every text stays a text. Nothing is lost at Excel's limits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.writers.tsv import joined
from percogrid.engine.verdict import VERDICT_COLUMN, Verdict

MAX_ROWS = 1_048_576
MAX_COLUMNS = 16_384
MAX_CELL_LENGTH = 32_767  # in UTF-16, where one character may count as two

_ALWAYS_FITS = 16_000  # characters
_LARGEST_INTEGER = 10**15  # Excel keeps 15 digits
_CELLS_AT_ONCE = 2**16
_LONG_CELLS = "long_cells"
_RED = "#C00000"
_LEAST_WIDTH = 12  # of a column, in characters
_MOST_WIDTH = 40
_TEXT_WIDTH = 28
_WIDE_COLUMNS = ("proteins", "description", "peptide", "proforma", "sequence", "psm_id", "protein", "window")

_Cells = Iterable[tuple[int, object]]  # of one row, each with its column


class Sheet(NamedTuple):
    name: str
    pieces: Iterable[pa.Table]  # at least one, though it may have no rows
    sparse_columns: int = 0  # so many of the last columns are counts, whose zeros are left empty


class _Exact(float):
    """A number that is written with all its digits. XlsxWriter asks for 16, and a double may need 17."""

    def __format__(self, _: str) -> str:
        return repr(float(self))


@contextmanager
def open_workbook(handle: IO[bytes], path: Path, verdict: Verdict) -> Iterator[Workbook]:
    """A new workbook, which errors call `path`. The rows wait in temporary files, so memory does not grow."""
    import xlsxwriter

    with TemporaryDirectory(prefix="percogrid-") as scratch:
        try:
            with xlsxwriter.Workbook(handle, {"constant_memory": True, "tmpdir": scratch, "use_zip64": True}) as book:
                yield Workbook(book, path, verdict)
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None  # the OSError, such as that of a full disk


class Workbook:
    """A workbook whose first sheet is the summary. An unsound verdict heads that, and marks every sheet."""

    def __init__(self, book: Any, path: Path, verdict: Verdict) -> None:
        self.findings: list[Finding] = []
        self._book = book
        self._path = path
        self._verdict = verdict
        self._bold = book.add_format({"bold": True})
        self._alarm = book.add_format({"bold": True, "font_color": _RED})
        self._summary = self._add_sheet("summary")
        self._long_cells: Any = None
        self._long_rows = 0

    def add_tables(self, sheets: Iterable[Sheet]) -> dict[str, int]:
        """Write tables, and count the rows of each. One that is too wide is refused before any is written."""
        started = []
        for name, pieces, sparse_columns in sheets:
            rest = iter(pieces)
            first = next(rest)
            header = [*self._verdict.row_mark, *first.column_names]
            if len(header) > MAX_COLUMNS:
                cause = f"{name} would have {len(header):,} columns, and a sheet holds {MAX_COLUMNS:,}"
                raise InputError.at(self._path, f"{cause}. Add runs up with --by, or use --format tsv or matrices")
            started.append((name, header, _rows_of(chain([first], rest), self._verdict, sparse_columns)))
        counts = {name: self._add_table(name, header, rows) for name, header, rows in started}
        if self._long_rows:
            message = f"{self._long_rows:,} texts are longer than the {MAX_CELL_LENGTH:,} characters that a cell holds."
            self.findings.append(warning("workbook-limit", message, f"The sheet {_LONG_CELLS} has them whole."))
        return counts

    def write_summary(self, blocks: Iterable[Sequence[Sequence[object]]]) -> None:
        """Blocks of rows, with an empty row after each. A block's first row is bold."""
        self._summary.set_column(0, 1, _TEXT_WIDTH)
        row = 0
        for line in self._verdict.lines:
            self._write_row(self._summary, row, [(0, line)], self._alarm)
            row += 1
        if row:
            row += 1
        for block in blocks:
            for number, cells in enumerate(block):
                self._write_row(self._summary, row + number, enumerate(cells), None if number else self._bold)
            row += len(block) + 1

    def _add_table(self, name: str, header: Sequence[str], rows: Iterable[_Cells]) -> int:
        """Write a table, and count its rows. Those that do not fit go on in the sheets `name 2`, `name 3` and so on."""
        sheet = self._add_headed_sheet(name, header)
        sheet_count = 1
        row = 0
        total = 0
        for cells in rows:
            if row == MAX_ROWS - 1:
                sheet_count += 1
                sheet = self._add_headed_sheet(f"{name} {sheet_count}", header)
                row = 0
            row += 1
            total += 1
            self._write_row(sheet, row, cells)
        if sheet_count > 1:
            message = f"The {total:,} rows of {name} do not fit on one sheet, and fill {sheet_count} sheets."
            self.findings.append(warning("workbook-limit", message))
        return total

    def _add_sheet(self, name: str) -> Any:
        sheet = self._book.add_worksheet(name)
        if not self._verdict.is_sound:
            sheet.set_tab_color(_RED)
            sheet.set_header(self._verdict.label)
        return sheet

    def _add_headed_sheet(self, name: str, header: Sequence[str]) -> Any:
        sheet = self._add_sheet(name)
        sheet.freeze_panes(1, 0)
        for column, title in enumerate(header):
            is_wide = title in _WIDE_COLUMNS or title == VERDICT_COLUMN
            width = _TEXT_WIDTH if is_wide else min(max(len(title) + 2, _LEAST_WIDTH), _MOST_WIDTH)
            sheet.set_column(column, column, width)
        self._write_row(sheet, 0, enumerate(header), self._bold)
        return sheet

    def _write_row(self, sheet: Any, row: int, cells: _Cells, style: Any = None) -> None:
        """Write each cell by its type. XlsxWriter's `write` would take some texts for formulas or links."""
        for column, value in cells:
            if isinstance(value, float) and math.isfinite(value):
                sheet.write_number(row, column, _Exact(value), style)
            elif isinstance(value, bool):
                sheet.write_boolean(row, column, value, style)
            elif isinstance(value, int) and abs(value) < _LARGEST_INTEGER:
                sheet.write_number(row, column, value, style)
            elif value is not None and value != "":
                sheet.write_string(row, column, self._fitted(str(value)), style)

    def _fitted(self, text: str) -> str:
        """The text, or if it is too long its beginning and where the whole of it stands."""
        if len(text) <= _ALWAYS_FITS or len(text.encode("utf-16-le")) <= 2 * MAX_CELL_LENGTH:
            return text
        mark = self._verdict.row_mark
        if self._long_cells is None:
            self._long_cells = self._add_headed_sheet(_LONG_CELLS, [*mark, "text, in pieces from left to right"])
        self._long_rows += 1
        pieces = [text[start : start + _ALWAYS_FITS] for start in range(0, len(text), _ALWAYS_FITS)]
        self._write_row(self._long_cells, self._long_rows, enumerate([*mark.values(), *pieces]))
        return f"[Too long for a cell: see row {self._long_rows + 1} of the sheet {_LONG_CELLS}] {pieces[0]}"


def _rows_of(tables: Iterable[pa.Table], verdict: Verdict, sparse_columns: int) -> Iterator[_Cells]:
    """The cells of each row: the verdict's label, the dense columns, and the counts that are not 0."""
    for table in tables:
        dense_columns = table.num_columns - sparse_columns
        step = _CELLS_AT_ONCE // dense_columns + 1
        for start in range(0, len(table), step):
            piece = table.slice(start, step)
            columns = [contiguous(column) for column in piece.columns]
            values = [[label] * len(piece) for label in verdict.row_mark.values()]
            for column in columns[:dense_columns]:
                values.append((column if pa.types.is_primitive(column.type) else joined(column)).to_pylist())
            rows = map(enumerate, zip(*values, strict=True))
            if not sparse_columns:
                yield from rows
                continue
            counts = np.column_stack([to_numpy(column) for column in columns[dense_columns:]])
            for cells, row_counts in zip(rows, counts, strict=True):
                filled = np.flatnonzero(row_counts)
                yield chain(cells, zip((filled + len(values)).tolist(), row_counts[filled].tolist(), strict=True))
