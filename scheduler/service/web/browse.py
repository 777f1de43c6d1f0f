"""Search, sort and page a Parquet table of any size, holding a row group and the rows up to the page."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.errors import UsageError

DEEPEST_ROW = 1_000_000
_SEARCHED = ("peptide", "proteins", "run", "psm_id")
_WITH_STATISTICS = ("score", "q_value", "pep")


@dataclass(frozen=True, kw_only=True)
class Query:
    """Which rows of a table are wanted, and in what order."""

    q: float = 1.0
    decoys: bool = False
    search: str = ""
    sort: str | None = None  # by default the best rows come first
    descending: bool = False


@dataclass(frozen=True)
class _RowGroup:
    path: Path
    metadata: Any
    number: int
    ranges: dict[str, tuple[float, float]]

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        with pq.ParquetFile(self.path, metadata=self.metadata) as file:
            return file.read_row_group(self.number, columns, use_threads=False)


@lru_cache(maxsize=32)
def _row_groups(paths: tuple[Path, ...], _written: int) -> list[_RowGroup]:
    groups = []
    for path in paths:
        metadata = pq.read_metadata(path)
        columns = {name: at for at, name in enumerate(metadata.schema.names) if name in _WITH_STATISTICS}
        for number in range(metadata.num_row_groups):
            statistics = {name: metadata.row_group(number).column(at).statistics for name, at in columns.items()}
            ranges = {name: (known.min, known.max) for name, known in statistics.items() if known and known.has_min_max}
            groups.append(_RowGroup(path, metadata, number, ranges))
    return groups


class Browser:
    """The rows of a table that match a query."""

    def __init__(self, paths: Sequence[Path], query: Query) -> None:
        self._query, self.schema = query, pq.read_schema(paths[0])
        everything = _row_groups(tuple(paths), paths[0].stat().st_ctime_ns)
        self._groups = [group for group in everything if group.ranges.get("q_value", (0, 1))[0] <= query.q]
        has_scores = "score" in self.schema.names
        self._sort = query.sort or ("score" if has_scores else "q_value")
        self._descending = query.descending if query.sort else has_scores
        if self._sort not in self.schema.names:
            raise UsageError(f"there is no column {self._sort!r} to sort by")
        self._searched = [name for name in _SEARCHED if name in self.schema.names and query.search]

    def filtered(self) -> Iterator[pa.Table]:
        """All matching rows, in the order in which they are stored."""
        return (table.filter(self._matches(table)) for table in map(_RowGroup.read, self._groups))

    def page(self, offset: int, limit: int) -> tuple[list[dict[str, Any]], bool]:
        """The rows, and whether more follow. Statistics spare most row groups when the sort column has them."""
        if offset + limit > DEEPEST_ROW:
            raise UsageError(f"pages end at row {DEEPEST_ROW:,}; narrow the search, or download the table")
        wanted, sign = offset + limit + 1, -1 if self._descending else 1
        keys = [
            ("key", "descending" if self._descending else "ascending"),
            ("group", "ascending"),
            ("row", "ascending"),
        ]
        promises = [
            sign * g.ranges[self._sort][self._descending] if self._sort in g.ranges else -np.inf for g in self._groups
        ]
        held: list[pa.Table] = []
        bar = np.inf
        for at in np.argsort(promises, kind="stable").tolist():
            if promises[at] > bar:
                break
            held.append(self._candidates(at, sign, bar))
            if sum(map(len, held)) >= (wanted if bar == np.inf else 2 * wanted):
                joined = pa.concat_tables(held)
                held = [joined.take(pc.select_k_unstable(joined, wanted, keys))]
                bar = sign * held[0]["key"][-1].as_py() if self._sort in _WITH_STATISTICS else np.inf
        best = pa.concat_tables(held).sort_by(keys)[offset:wanted].to_pylist() if held else []
        return self._fetch(best[:limit]), len(best) > limit

    def _candidates(self, at: int, sign: int, bar: float) -> pa.Table:
        """The matching rows of a group that can still reach the page."""
        table = self._groups[at].read(list({self._sort, "q_value", "is_decoy", *self._searched}))
        rows = np.arange(len(table))
        if bar < np.inf:
            rows = rows[sign * to_numpy(table[self._sort]) <= bar]
            table = table.take(rows)
        places = {"group": np.full(len(rows), at), "row": rows}
        return pa.table({"key": _flat(table[self._sort]), **places}).filter(self._matches(table))

    def _matches(self, table: pa.Table) -> pa.ChunkedArray:
        matches = pc.less_equal(table["q_value"], self._query.q)
        matches = matches if self._query.decoys else pc.and_not(matches, table["is_decoy"])
        found = pa.scalar(not self._searched)
        for name in self._searched:
            found = pc.or_(found, pc.match_substring(_flat(table[name]), self._query.search, ignore_case=True))
        return pc.and_(matches, found)

    def _fetch(self, places: list[dict[str, Any]]) -> list[dict[str, Any]]:
        by_group = defaultdict(list)
        for place in places:
            by_group[place["group"]].append(place["row"])
        found = {at: iter(self._groups[at].read().take(rows).to_pylist()) for at, rows in by_group.items()}
        return [next(found[place["group"]]) for place in places]


def _flat(column: pa.ChunkedArray) -> pa.Array:
    return pc.binary_join(contiguous(column), ";") if pa.types.is_list(column.type) else contiguous(column)
