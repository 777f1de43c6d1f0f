"""Write tables as tab-separated text."""

from __future__ import annotations

from collections.abc import Iterable
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, text_bytes


def write_tsv(handle: IO[bytes], names: list[str], batches: Iterable[pa.RecordBatch | pa.Table]) -> None:
    """Lists are joined with `;`, and a null is an empty field. No field is quoted."""
    handle.write(("\t".join(names) + "\n").encode())
    for batch in batches:
        write_lines(handle, [as_text(contiguous(batch[name])) for name in names])


def write_lines(handle: IO[bytes], columns: list[pa.Array]) -> None:
    """Write columns of text, one line a row."""
    lines = pc.binary_join_element_wise(*columns, "\t", null_handling="replace")
    handle.write(text_bytes(pc.binary_join_element_wise(lines, "", "\n"))[0][:-8].data)


def as_text(column: pa.Array) -> pa.Array:
    """A column as text that holds no tab and no line end."""
    if pa.types.is_list(column.type):
        column = pc.binary_join(column, ";")
    if pa.types.is_string(column.type):
        return pc.replace_substring_regex(column, "[\t\r\n]", " ")
    return column.cast(pa.string())
