"""The tables of a result as text, which `--tsv` adds."""

from __future__ import annotations

from pathlib import Path

from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.summary import Summary
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.abundance_matrices import QUANTITATIVE_TABLES, SAMPLES_TABLE, AbundanceMatrices
from percogrid.nodes.store.matrices import MATRICES, Matrices
from percogrid.nodes.store.results import has_table, table_batches, table_files, table_schema


def write_text_tables(result: Path, summary: Summary) -> None:
    """Write each table and each matrix as TSV, beside the Parquet files."""
    known = (*summary["counts"], *MATRICES.values(), *QUANTITATIVE_TABLES)
    tables = [name for name in known if has_table(result, name)]
    for name in tables:
        parts = table_files(result, name)
        with (result / f"{name}.tsv").open("wb") as handle:
            handle.writelines(tsv_lines(table_schema(parts), table_batches(parts), Verdict.of(summary)))
    for matrix in (name for name, table in MATRICES.items() if table in tables):
        with (result / f"{matrix}.tsv").open("wb") as handle:
            handle.writelines(Matrices.of(result, summary).lines(matrix))
    if "quantification" in summary:
        abundances = AbundanceMatrices.of(result, summary)
        for name in (*abundances.names, SAMPLES_TABLE):
            with (result / f"{name}.tsv").open("wb") as handle:
                handle.writelines(abundances.lines(name))
