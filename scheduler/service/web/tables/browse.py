"""Search, sort and page a Parquet table of any size, holding a row group and the rows up to the page."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Ints, contiguous, to_numpy
from percogrid.engine.errors import UsageError
from percogrid.engine.study.search_index import PartIndex
from percogrid.nodes.store.table_file import TableFile
from percogrid.scheduler.service.web.tables.conditions import Condition, SearchIndex, searched_for

DEEPEST_ROW = 1_000_000
_SHORT = 200  # so few rows are quicker sorted again than another row group is read
_WITH_STATISTICS = ("score", "q_value", "pep")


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
    shared_with: str = ""  # another dataset, as JOB/NAME, that accepts the row too
    absent_from: str = ""  # one that does not


@dataclass(frozen=True)
class _RowGroup:
    file: Callable[[], TableFile]  # which is opened only if one of its rows is read
    number: int
    ranges: dict[str, tuple[float, float]]
    size: int
    possible: Flags | None = None  # the rows that can match, where an index tells
    untested: Sequence[Condition] = ()

    def rows(self) -> Ints:
        return np.arange(self.size) if self.possible is None else np.flatnonzero(self.possible)

    def read(self, columns: Sequence[str] | None, rows: Ints) -> pa.Table:
        """It is unpacked only as far as the last of the rows, and the best ones come first."""
        batch = next(self.file().batches(columns, [self.number], int(rows.max(initial=0)) + 1))
        return pa.Table.from_batches([batch.take(rows)])


def _opener(path: Path) -> Callable[[], TableFile]:
    return cache(partial(TableFile, path))


@lru_cache(maxsize=32)
def _row_groups(paths: tuple[Path, ...], _written: int) -> list[_RowGroup]:
    groups = []
    for path in paths:
        file = _opener(path)
        metadata = file().metadata
        stored = {name: file().stored_name(name) for name in _WITH_STATISTICS if name in file().names}
        columns = {name: metadata.schema.names.index(source) for name, source in stored.items() if source}
        for number in range(metadata.num_row_groups):
            statistics = {name: metadata.row_group(number).column(at).statistics for name, at in columns.items()}
            ranges = {name: (known.min, known.max) for name, known in statistics.items() if known and known.has_min_max}
            if size := metadata.row_group(number).num_rows:
                groups.append(_RowGroup(file, number, ranges, size))
    return groups


def _narrowed(path: Path, part: PartIndex, conditions: list[Condition], query: Query) -> Iterator[_RowGroup]:
    """The row groups of a part in which its index leaves any row, each with the best score that those can have."""
    hits, start = [condition.in_index(part) for condition in conditions], 0
    possible = part.within(query.q, query.decoys)
    for own in hits:
        if own.possible is False:
            return
        possible = possible if own.possible is True else possible & own.possible
    tests = [
        replace(condition, columns=own.columns or condition.columns)
        for condition, own in zip(conditions, hits, strict=True)
    ]
    file = _opener(path)
    for number, size in enumerate(part.group_sizes.tolist()):
        rows, start = slice(start, start + size), start + size
        if size and possible[first := rows.start + int(possible[rows].argmax())]:
            untested = [
                test
                for test, own in zip(tests, hits, strict=True)
                if not (own.sure if isinstance(own.sure, bool) else (own.sure[rows] >= possible[rows]).all())
            ]
            score, q = part.best_from(first)
            ranges = {"score": (-np.inf, score), "q_value": (q, 1.0)}
            yield _RowGroup(file, number, ranges, size, possible[rows], untested)


class Browser:
    """The rows of a table that match a query."""

    def __init__(
        self,
        paths: Sequence[Path],
        query: Query,
        conditions: Sequence[Condition] = (),
        index: SearchIndex | None = None,
        named: pa.Array | None = None,
    ) -> None:
        """`conditions` stand for all of the query that other tables decide. `named` is as for `searched_for`."""
        self._query = query
        self.schema = TableFile(paths[0]).schema
        wanted = [*conditions, *([searched_for(query.search, named, index)] if query.search else [])]
        if index and wanted:
            pairs = zip(paths, index.parts(), strict=True)
            everything = [group for path, part in pairs for group in _narrowed(path, part, wanted, query)]
        else:
            stored = _row_groups(tuple(paths), paths[0].stat().st_ctime_ns)
            everything = [replace(group, untested=wanted) for group in stored] if wanted else stored
        self._groups = [group for group in everything if group.ranges.get("q_value", (0, 1))[0] <= query.q]
        has_scores = "score" in self.schema.names
        self._sort = query.sort or ("score" if has_scores else "q_value")
        self._descending = query.descending if query.sort else has_scores
        if self._sort not in self.schema.names:
            raise UsageError(f"there is no column {self._sort!r} to sort by")

    def filtered(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """All matching rows, in the order in which they are stored, with at least those columns."""
        for group in self._groups:
            table = group.read(columns and self._needed(group, columns), group.rows())
            yield table.filter(self._matches(group, table))

    def page(self, offset: int, limit: int, columns: Sequence[str] | None = None) -> tuple[list[dict[str, Any]], bool]:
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
            if sum(map(len, held)) >= (wanted if bar == np.inf or wanted < _SHORT else 2 * wanted):
                joined = pa.concat_tables(held)
                held = [joined.take(pc.select_k_unstable(joined, wanted, keys))]
                last = held[0]["key"][-1].as_py()
                bar = sign * last if self._sort in _WITH_STATISTICS and last is not None else np.inf
        best = pa.concat_tables(held).sort_by(keys)[offset:wanted].to_pylist() if held else []
        return self._fetch(best[:limit], columns and [name for name in self.schema.names if name in columns]), len(
            best
        ) > limit

    def _candidates(self, at: int, sign: int, bar: float) -> pa.Table:
        """The matching rows of a group that can still reach the page."""
        rows = (group := self._groups[at]).rows()
        if bar < np.inf and group.untested:  # numbers are read far quicker than the text that is to be tested
            rows = rows[sign * to_numpy(group.read([self._sort], rows)[self._sort]) <= bar]
        table = group.read(self._needed(group, [self._sort]), rows)
        is_near = sign * to_numpy(table[self._sort]) <= bar if bar < np.inf else True
        places = {"group": np.full(len(rows), at), "row": rows}
        return pa.table({"key": _flat(table[self._sort]), **places}).filter(is_near & self._matches(group, table))

    def _needed(self, group: _RowGroup, columns: Sequence[str]) -> list[str]:
        wanted = {*columns, "q_value", "is_decoy", *(name for own in group.untested for name in own.columns)}
        return [name for name in self.schema.names if name in wanted]

    def _matches(self, group: _RowGroup, table: pa.Table) -> Flags:
        matches = (to_numpy(table["q_value"]) <= self._query.q) & (self._query.decoys | ~to_numpy(table["is_decoy"]))
        for condition in group.untested if len(table) else ():
            matches &= condition.holds(table)
        return np.asarray(matches)

    def _fetch(self, places: list[dict[str, Any]], columns: Sequence[str] | None) -> list[dict[str, Any]]:
        by_group = defaultdict(list)
        for place in places:
            by_group[place["group"]].append(place["row"])
        found = {at: iter(self._groups[at].read(columns, np.array(rows)).to_pylist()) for at, rows in by_group.items()}
        return [next(found[place["group"]]) for place in places]


def _flat(column: pa.ChunkedArray) -> pa.Array:
    return pc.binary_join(contiguous(column), ";") if pa.types.is_list(column.type) else contiguous(column)
