"""Tab-separated text in which a spreadsheet takes no name for a formula, and no gene for a date."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous
from percogrid.engine.formats.writers.tsv import as_text, write_lines

_FORMULA = r'\s*[=+\-@"]'
_MONTH = "jan|feb|mar|marc|march|apr|april|may|jun|june|jul|july|aug|sep|sept|oct|nov|dec"
_DATE_OR_NUMBER = rf"(?i:(?:{_MONTH})[- ]?\d+|\d+e\d+)$"  # such as SEPT2, or the clone 2310009E13


def spreadsheet_lines(tables: Iterable[pa.Table], quotes: bool = False) -> Iterator[bytes]:
    """The header comes from the first table. With `quotes`, a field that holds one is quoted, as R expects."""
    for number, table in enumerate(tables):
        lines, names = io.BytesIO(), table.column_names
        if number == 0:
            write_lines(lines, [_inert(pa.array([name]), "", quotes) for name in names])
        write_lines(lines, [_inert(contiguous(table.column(at)), name, quotes) for at, name in enumerate(names)])
        yield lines.getvalue()


def _inert(column: pa.Array, name: str, quotes: bool) -> pa.Array:
    """A column as text. A name that would not stay one gets a leading apostrophe."""
    if not (pa.types.is_string(column.type) or pa.types.is_list(column.type)):
        return as_text(column)
    misread = f"{_FORMULA}|{_DATE_OR_NUMBER}" if name == "gene" else _FORMULA
    text = pc.replace_substring_regex(as_text(column), f"^({misread})", r"'\1")
    if quotes and (has_quote := pc.match_substring(text, '"')).true_count:
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        return pc.if_else(has_quote, quoted, text)
    return text
