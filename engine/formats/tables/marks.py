"""The verdict that a table carries if it was exported from an unsound result."""

from __future__ import annotations

import csv
from pathlib import Path

import pyarrow.parquet as pq

from percogrid.engine.formats.text.compression import is_parquet
from percogrid.engine.formats.text.header import SEPARATORS
from percogrid.engine.formats.text.lines import first_lines
from percogrid.engine.verdict import VERDICT_COLUMN

_LINES_OF_A_ROW = 100  # a quoted cell may hold line breaks


def verdict_in(path: Path) -> str:
    """Its label, from a Parquet file's metadata or the first row of a text table. Empty if there is none."""
    if is_parquet(path):
        verdict: bytes = (pq.read_schema(path).metadata or {}).get(VERDICT_COLUMN.encode(), b"")
        return verdict.decode().partition(":")[0]
    lines = list(first_lines(path, _LINES_OF_A_ROW))
    if len(lines) < 2 or VERDICT_COLUMN not in lines[0]:
        return ""
    rows = csv.DictReader(lines, delimiter=max(SEPARATORS, key=lines[0].count))
    return next(rows, {}).get(VERDICT_COLUMN) or ""
