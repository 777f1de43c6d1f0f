"""Write tables as tab-separated text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, text_bytes
from percogrid.engine.formats.text.formulas import FORMULA_START, guarded
from percogrid.engine.verdict import VERDICT_COLUMN, Verdict

# A spreadsheet may also split at commas and semicolons, and must not find a formula behind one.
_NEEDS_QUOTES = rf'["\t\r\n]|[,;]{FORMULA_START}'
_NEEDS_CARE = f"^{FORMULA_START}|{_NEEDS_QUOTES}"


def tsv_lines(
    schema: pa.Schema,
    tables: Iterable[pa.Table | pa.RecordBatch],
    verdict: Verdict | None,
    verdict_at: int | None = None,
) -> Iterator[bytes]:
    """The header and the rows of any table that percogrid words itself, in pieces.

    Cells are quoted as in CSV where they need it, lists are joined with `;`, and a null is an empty cell. The tables
    have the columns of `schema`, in its order. If the verdict is unsound, every row gets its label in a column at
    position `verdict_at`, by default the last. `verdict` is None for a table that is of no single result.
    """
    label = verdict.label if verdict else ""
    position = len(schema) if verdict_at is None else verdict_at
    names = list(schema.names)
    if label:
        names.insert(position, VERDICT_COLUMN)
    yield ("\t".join(_cells(pa.array(names, pa.string())).to_pylist()) + "\n").encode()
    for table in filter(len, tables):
        columns = [_cells(contiguous(column)) for column in table.columns]
        if label:
            columns.insert(position, pa.repeat(label, len(table)))
        yield bytes(_lines(columns))


def _cells(column: pa.Array) -> pa.Array:
    if pa.types.is_primitive(column.type):
        return column.cast(pa.string())
    text = joined(column)
    if not pc.match_substring_regex(text, _NEEDS_CARE).true_count:
        return text
    text = guarded(text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, _NEEDS_QUOTES), quoted, text)


def joined(column: pa.Array) -> pa.Array:
    """A column as text, with `;` between the items of a list."""
    if pa.types.is_list(column.type):
        return pc.binary_join(column.cast(pa.list_(pa.string())), ";")
    return column.cast(pa.string())


def write_lines(handle: IO[bytes], columns: Sequence[pa.Array]) -> None:
    """Write columns of text as they are, one line a row. This is for the formats of others, which know no quotes."""
    handle.write(_lines(columns))


def as_text(column: pa.Array) -> pa.Array:
    """A column as text for `write_lines`, which holds no tab and no line end."""
    if pa.types.is_primitive(column.type):
        return column.cast(pa.string())
    return pc.replace_substring_regex(joined(column), "[\t\r\n]", " ")


def _lines(columns: Sequence[pa.Array]) -> memoryview:
    lines = pc.binary_join_element_wise(*columns, "\t", null_handling="replace")
    ended = pc.binary_join_element_wise(lines, "", "\n")
    padded_bytes = text_bytes(ended)[0]
    return padded_bytes[:-8].data  # without the eight zeros that `text_bytes` adds
