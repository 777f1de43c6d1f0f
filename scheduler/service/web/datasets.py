"""A finished dataset, as the API and the pages read it."""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from starlette.exceptions import HTTPException

from percogrid.engine.arrays import contiguous
from percogrid.engine.confidence.table import CURVE_Q
from percogrid.engine.formats.writers.tsv import as_text, write_lines
from percogrid.nodes.store.results import read_summary, table_files
from percogrid.scheduler.planning.datasets import name_problem
from percogrid.scheduler.service.web.browse import Browser, Query
from percogrid.scheduler.service.workspace import Workspace

Level = Literal["psms", "peptides", "proteins"]


class ServedDataset:
    def __init__(self, workspace: Workspace, job: int, name: str) -> None:
        self.folder: Path = workspace.results(job) / name
        if name_problem(name) or (summary := read_summary(self.folder)) is None:
            raise HTTPException(404, "there is no such dataset")
        self.summary: dict[str, Any] = dict(summary)

    def browser(self, level: Level, query: Query) -> Browser:
        if level not in self.summary["counts"]:
            raise HTTPException(404, f"this dataset has no {level}")
        return Browser(table_files(self.folder, level), query)

    def total(self, level: Level, query: Query) -> int | None:
        """The matching rows, where the summary tells it without a scan."""
        own = self.summary[level]
        if query.search or (query.decoys and query.q < 1):
            return None
        if query.q >= 1:
            return int(own["targets"] + own["decoys"] * query.decoys)
        return dict[float, int](zip(CURVE_Q.tolist(), own["curve"], strict=True)).get(query.q)

    def page(self, level: Level, query: Query, offset: int, limit: int) -> dict[str, Any]:
        rows, more = self.browser(level, query).page(offset, limit)
        # JSON has no NaN or infinity.
        rows = [{k: None if isinstance(v, float) and v - v != 0 else v for k, v in row.items()} for row in rows]
        total = offset + len(rows) if not more and (rows or not offset) else self.total(level, query)
        return {"rows": rows, "offset": offset, "more": more, "total": total}


def for_spreadsheets(browser: Browser) -> Iterator[bytes]:
    """Tab-separated text in which no name can be taken for a formula: such a one gets a leading apostrophe."""
    yield ("\t".join(browser.schema.names) + "\n").encode()
    for table in browser.filtered():
        columns = [as_text(contiguous(column)) for column in table.columns]
        is_text = [pa.types.is_string(field.type) or pa.types.is_list(field.type) for field in table.schema]
        safe = [
            pc.replace_substring_regex(c, r'^(\s*[=+\-@"])', r"'\1") if text else c
            for c, text in zip(columns, is_text, strict=True)
        ]
        write_lines(buffer := io.BytesIO(), safe)
        yield buffer.getvalue()


class _Outlet(io.BytesIO):
    """Takes what Parquet writes and hands it on, while still telling how much went through."""

    sent = 0

    def tell(self) -> int:
        return self.sent + super().tell()

    def drained(self) -> bytes:
        content = self.getvalue()
        self.sent += len(content)
        self.seek(0)
        self.truncate()
        return content


def as_parquet(browser: Browser) -> Iterator[bytes]:
    """The matching rows as one Parquet file, in pieces to be sent as they come."""
    outlet = _Outlet()
    with pq.ParquetWriter(outlet, browser.schema) as writer:
        for table in browser.filtered():
            writer.write_table(table)
            yield outlet.drained()
    yield outlet.drained()
