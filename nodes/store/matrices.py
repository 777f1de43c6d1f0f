"""The wide matrices of a result folder, made from its tables as they are read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.formats.writers.spreadsheet import spreadsheet_lines
from percogrid.engine.study.groups import one_row_each
from percogrid.engine.study.matrices import widened
from percogrid.nodes.store.results import accepted_rows, table_batches, table_files

MATRICES = {"peptide_matrix": "peptide_runs", "protein_matrix": "protein_runs"}  # with the table that each widens
_LABELS = {  # the table whose rows a matrix has, and the columns that it takes from there
    "peptide_matrix": ("peptides", ["proforma", "sequence", "proteins"]),
    "protein_matrix": ("proteins", ["group", "proteins", "gene", "description"]),
}


def matrix_pieces(result: Path, matrix: str, runs: Sequence[str], value: str = "n_psms") -> Iterator[pa.Table]:
    """At least one piece, though it may have no rows."""
    counts, (level, wanted) = table_files(result, MATRICES[matrix]), _LABELS[matrix]
    if value not in (known := pq.read_schema(counts[0]).names[2:]):
        raise UsageError(f"value must be one of {', '.join(known)}, not {value!r}")
    files = table_files(result, level)
    labels = [name for name in wanted if name in pq.read_schema(files[0]).names]
    rows: Iterator[pa.Table] = (piece.select(labels) for path in files for piece in accepted_rows(path, labels))
    if level == "proteins":
        rows = iter([one_row_each(pa.concat_tables(rows))])
    try:
        yield from widened(rows, table_batches(counts), runs, value)
    except ValueError as error:
        raise InputError.at(result, f"{error}; one of its tables was changed") from error


def matrix_lines(result: Path, matrix: str, runs: Sequence[str]) -> Iterator[bytes]:
    return spreadsheet_lines(matrix_pieces(result, matrix, runs), quotes=True)
