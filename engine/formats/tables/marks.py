"""The verdict that a table carries if it was exported from an unsound result."""

from __future__ import annotations

import csv
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.confinement import open_input
from percogrid.engine.formats.text.compression import is_parquet
from percogrid.engine.formats.text.header import SEPARATORS
from percogrid.engine.formats.text.lines import first_lines
from percogrid.engine.verdict import NOT_TRUSTED, VERDICT_COLUMN

_LINES_OF_A_ROW = 100  # a quoted cell may hold line breaks


def mark_beside(path: Path) -> Path:
    """The file that has the verdict on a table whose format has no room for it."""
    return path.with_name(f"{path.name}.NOT-TRUSTED.txt")


def label_of(schema: pa.Schema) -> str:
    """The verdict's label in a table's metadata. Empty if there is none."""
    verdict: bytes = (schema.metadata or {}).get(VERDICT_COLUMN.encode(), b"")
    return verdict.decode().partition(":")[0]


def verdict_in(path: Path) -> str:
    """The verdict's label, from a file beside the table, its metadata or its first row. Empty if there is none."""
    if mark_beside(path).is_file():
        return NOT_TRUSTED
    if is_parquet(path):
        with open_input(path) as handle:
            return label_of(pq.read_schema(handle))
    lines = list(first_lines(path, _LINES_OF_A_ROW))
    if len(lines) < 2 or VERDICT_COLUMN not in lines[0]:
        return ""
    rows = csv.DictReader(lines, delimiter=max(SEPARATORS, key=lines[0].count))
    return next(rows, {}).get(VERDICT_COLUMN) or ""
