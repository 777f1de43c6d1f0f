"""Filter, sort, count and page one table of a result, whatever its size."""

from __future__ import annotations

import glob
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import contiguous
from percogrid.engine.errors import UsageError
from percogrid.nodes.store.table_file import TableFile
from percogrid.scheduler.service.web.tables.conditions import ALWAYS, Condition, all_of, column
from percogrid.scheduler.service.web.tables.duck import cursor

DEEPEST_ROW = 1_000_000
_ROWS_AT_ONCE = 2**16
_PLACE = "file_index, file_row_number"  # where a row is stored, which also settles ties

Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Query:
    """Which rows of a table are wanted, and in what order."""

    q: float = 1.0
    decoys: bool = False
    search: str = ""
    sort: str | None = None  # by default the best rows come first
    descending: bool = False
    run: str = ""  # only what this run holds
    protein: str = ""  # an accession, which stands for its group
    peptide: str = ""  # in ProForma
    gene_group: int | None = None  # its number in the table of genes, which stands for its proteins
    site: int | None = None  # its number in the table of sites, which stands for the peptides that carry it
    shared_with: str = ""  # another dataset, as JOB/NAME, that accepts the row too
    absent_from: str = ""  # one that does not


class Browser:
    """The rows of a table that are within a query's q-value and meet some conditions, in the query's order.

    `exact_hits` come before the other rows, unless the query sorts by a column.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        scratch: Path,
        query: Query,
        conditions: Sequence[Condition] = (),
        exact_hits: Condition = ALWAYS,
    ) -> None:
        self._paths = paths
        self._scratch = scratch
        self._first_file = TableFile(paths[0])
        self.schema = self._first_file.schema
        within = [Condition("q_value <= ?", (query.q,))] if query.q < 1 else []
        targets = [] if query.decoys else [Condition("NOT is_decoy")]
        self._where = all_of([*within, *targets, *conditions])
        self._is_narrowed = bool(conditions)
        self._exact_hits = ALWAYS if query.sort else exact_hits
        if query.sort:
            self._sort = query.sort
            self._direction = "DESC" if query.descending else "ASC"
        elif "score" in self.schema.names:
            self._sort = "score"
            self._direction = "DESC"
        else:
            self._sort = "q_value"
            self._direction = "ASC"
        if self._sort not in self.schema.names:
            raise UsageError(f"there is no column {self._sort!r} to sort by")

    def page(self, offset: int, limit: int, columns: Sequence[str] | None = None) -> tuple[list[Row], int]:
        """Some of the rows, and how many there are in all."""
        if offset + limit > DEEPEST_ROW:
            raise UsageError(f"pages end at row {DEEPEST_ROW:,}; narrow the search, or download the table")
        # Text is read once for both answers. Numbers alone are quicker read twice than held.
        kept = "MATERIALIZED" if self._is_narrowed or self._first_file.is_upgraded else "NOT MATERIALIZED"
        sql = (
            f"WITH hits AS {kept} ({self._keyed(_PLACE)}), page AS (FROM hits {self._order} LIMIT ? OFFSET ?) "
            f"SELECT (SELECT count(*) FROM hits), (SELECT list([{_PLACE}] {self._order}) FROM page)"
        )
        with self._executed(sql, *self._exact_hits.values, *self._where.values, limit, offset) as answer:
            [(total, places)] = answer.fetchall()
        return self._fetch(places or [], columns), total

    def count(self) -> int:
        with self._executed(f"SELECT count(*) FROM stored WHERE {self._where.sql}", *self._where.values) as answer:
            return int(answer.fetchall()[0][0])

    def has_rows(self) -> bool:
        """Whether there is any row. The table is read only up to the first."""
        with self._executed(f"SELECT 1 FROM stored WHERE {self._where.sql} LIMIT 1", *self._where.values) as answer:
            return bool(answer.fetchall())

    def distinct(self, expression: Condition) -> pa.Array:
        """The values that an expression has in the rows."""
        sql = f"SELECT DISTINCT {expression.sql} FROM stored WHERE {self._where.sql}"
        with self._executed(sql, *expression.values, *self._where.values) as answer:
            return contiguous(answer.to_arrow_table().column(0)).drop_null()

    def in_order(self) -> Iterator[pa.Table]:
        """All the rows, a piece at a time."""
        names = ", ".join(column(name).sql for name in self.schema.names)
        sql = f"SELECT {names} FROM ({self._keyed(f'{names}, {_PLACE}')}) {self._order}"
        with self._executed(sql, *self._exact_hits.values, *self._where.values) as answer:
            for batch in answer.to_arrow_reader(_ROWS_AT_ONCE):
                yield pa.table(batch).cast(self.schema)

    def _keyed(self, names: str) -> str:
        """The SQL for some columns of the wanted rows, with the two keys that order them."""
        key = column(self._sort).sql
        return (
            f"SELECT {names}, coalesce({self._exact_hits.sql}, false) AS is_exact, {key} AS sort_key "
            f"FROM stored WHERE {self._where.sql}"
        )

    @property
    def _order(self) -> str:
        exact_first = "" if self._exact_hits is ALWAYS else "is_exact DESC, "
        return f"ORDER BY {exact_first}sort_key {self._direction} NULLS LAST, {_PLACE}"

    @contextmanager
    def _executed(self, sql: str, *values: object) -> Iterator[Any]:
        """Run a query in which the table is called `stored`."""
        tables = {"stored": None, **self._where.tables, **self._exact_hits.tables}
        stored = [name for name, table in tables.items() if table is None]
        with cursor(self._scratch) as connection:
            for name in tables.keys() - stored:
                connection.register(name, tables[name])
            if self._first_file.is_upgraded:
                for name in stored:
                    connection.register(name, self._upgraded_rows())
                yield connection.sql(sql, params=values)
            else:
                files = f"SELECT *, {_PLACE} FROM read_parquet(?, hive_partitioning = false)"
                patterns = [glob.escape(str(path)) for path in self._paths]
                named = ", ".join(f"{name} AS NOT MATERIALIZED ({files})" for name in stored)
                yield connection.sql(f"WITH {named} FROM ({sql})", params=[*[patterns] * len(stored), *values])

    def _upgraded_rows(self) -> pa.RecordBatchReader:
        """The rows of an older format, whose columns DuckDB cannot take straight from the files."""

        def batches() -> Iterator[pa.RecordBatch]:
            for number, path in enumerate(self._paths):
                start = 0
                for batch in TableFile(path).batches():
                    places = [np.full(len(batch), number, np.int64), np.arange(start, start + len(batch))]
                    yield pa.record_batch([*batch.columns, *places], schema)
                    start += len(batch)

        schema = pa.schema([*self.schema, ("file_index", pa.int64()), ("file_row_number", pa.int64())])
        return pa.RecordBatchReader.from_batches(schema, batches())

    def _fetch(self, places: list[list[int]], columns: Sequence[str] | None) -> list[Row]:
        """Read the rows at some places, each a file's number and a row's, in the order given."""
        names = [name for name in self.schema.names if columns is None or name in columns]
        wanted = defaultdict(list)
        for file, row in places:
            wanted[file].append(row)
        found = {
            file: iter(TableFile(self._paths[file]).take(rows, names).to_pylist()) for file, rows in wanted.items()
        }
        return [next(found[file]) for file, _ in places]
