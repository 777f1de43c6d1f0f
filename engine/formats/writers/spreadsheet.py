"""Tab-separated text in which a spreadsheet takes no name for a formula."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous
from percogrid.engine.formats.writers.tsv import as_text, write_lines


def spreadsheet_lines(tables: Iterable[pa.Table], quotes: bool = False) -> Iterator[bytes]:
    """The header comes from the first table. With `quotes`, a field that holds one is quoted, as R expects."""
    for number, table in enumerate(tables):
        lines = io.BytesIO()
        if number == 0:
            lines.write(("\t".join(inert(pa.array(table.column_names), quotes).to_pylist()) + "\n").encode())
        write_lines(lines, [inert(contiguous(column), quotes) for column in table.columns])
        yield lines.getvalue()


def inert(column: pa.Array, quotes: bool = False) -> pa.Array:
    """A column as text. What would begin a formula gets a leading apostrophe, unless the column is of numbers."""
    if not (pa.types.is_string(column.type) or pa.types.is_list(column.type)):
        return as_text(column)
    text = pc.replace_substring_regex(as_text(column), r'^(\s*[=+\-@"])', r"'\1")
    if quotes and (has_quote := pc.match_substring(text, '"')).true_count:
        return pc.if_else(has_quote, pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', ""), text)
    return text
