"""The tables of a result as text, for `--tsv`, the exports and the downloads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pyarrow as pa

from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.quantification.abundances import ABUNDANCE_KEYS
from percogrid.engine.study.abundance_matrices import RowIndex
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.summary import Summary
from percogrid.nodes.store.abundance_matrices import LEVEL_OF_TABLE, QUANTITATIVE_TABLES, SAMPLES_TABLE, accepted_labels
from percogrid.nodes.store.matrices import MATRICES
from percogrid.nodes.store.reader import ResultReader

# What the number of a group or a site stands for. A text table is often read without the others.
_NAMES = {
    "proteins": ["proteins", "gene"],
    "genes": ["genes"],
    "sites": ["protein", "position", "residue", "modification", "terminus", "is_ambiguous"],
}


def table_lines(result: ResultReader, table: str, q: float | None = None) -> Iterator[bytes]:
    """A table as TSV, whole or as it is exported at `q`. Links and abundances end with the names of their items."""
    schema = result.schema(table)
    batches = result.within(table, q, by_class=True)
    if table not in LEVEL_OF_TABLE:
        return tsv_lines(schema, batches, result.verdict)
    level = LEVEL_OF_TABLE[table]
    key = ABUNDANCE_KEYS[level]
    labels = accepted_labels(result.path, level, ACCEPTED_Q)
    index = RowIndex(labels[key])
    names = labels.select([name for name in _NAMES[level] if name in labels.column_names])
    named_schema = pa.schema([*schema, *names.schema])
    named = (
        pa.table([*batch.columns, *names.take(index.find(batch[key])).columns], names=named_schema.names)
        for batch in filter(len, batches)
    )
    return tsv_lines(named_schema, named, result.verdict)


def write_text_tables(folder: Path, summary: Summary) -> None:
    """Write each table and each matrix as TSV, beside the Parquet files."""
    for name, lines in text_tables(ResultReader(folder, summary)).items():
        with (folder / name).open("wb") as handle:
            handle.writelines(lines())


def text_tables(result: ResultReader) -> dict[str, Callable[[], Iterator[bytes]]]:
    """The files that `--tsv` gives a result, each with the call that makes its lines."""
    tables = filter(result.has, (*result.lists, *MATRICES.values(), *QUANTITATIVE_TABLES))
    calls = {name: partial(table_lines, result, name) for name in tables}
    for matrix, table in MATRICES.items():
        if result.has(table):
            calls[matrix] = partial(result.matrices().lines, matrix)
    if "quantification" in result.summary:
        abundances = result.abundance_matrices()
        for name in (*abundances.names, SAMPLES_TABLE):
            calls[name] = partial(abundances.lines, name)
    return {f"{name}.tsv": call for name, call in calls.items()}
