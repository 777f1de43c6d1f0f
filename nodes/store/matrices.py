"""The wide matrices of a result folder, made from its tables as they are read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.errors import InputError
from percogrid.engine.formats.writers.spreadsheet import spreadsheet_lines
from percogrid.engine.study.by_run import is_accepted
from percogrid.engine.study.groups import one_row_each
from percogrid.engine.study.matrices import widened
from percogrid.nodes.store.results import table_batches, table_files

TABLES_BY_RUN = {"peptide_runs": "peptides", "protein_runs": "proteins"}  # with the table whose rows each follows
MATRICES = {"peptide_matrix": "peptide_runs", "protein_matrix": "protein_runs"}
_LABELS = {
    "peptides": ["proforma", "sequence", "proteins"],
    "proteins": ["group", "proteins", "gene", "description"],
}


def matrix_pieces(result: Path, matrix: str, runs: Sequence[str], value: str = "n_psms") -> Iterator[pa.Table]:
    """At least one piece, though it may have no rows."""
    counts, level = table_files(result, MATRICES[matrix]), TABLES_BY_RUN[MATRICES[matrix]]
    files = table_files(result, level)
    schema = pq.read_schema(files[0])
    labels = [name for name in _LABELS[level] if name in schema.names]

    def accepted() -> Iterator[pa.Table]:
        yield schema.empty_table().select(labels)
        columns = [*labels, "q_value", "is_decoy"]
        if level == "proteins":
            rows = pq.read_table(files[0], columns=columns)
            yield one_row_each(rows.filter(is_accepted(rows))).select(labels)
        for batch in table_batches(files, columns) if level == "peptides" else ():
            yield pa.table(batch.filter(is_accepted(batch))).select(labels)

    try:
        yield from widened(accepted(), table_batches(counts), runs, value)
    except ValueError as error:
        raise InputError.at(result, f"{error}; one of its tables was changed") from error


def matrix_lines(result: Path, matrix: str, runs: Sequence[str]) -> Iterator[bytes]:
    return spreadsheet_lines(matrix_pieces(result, matrix, runs), quotes=True)
