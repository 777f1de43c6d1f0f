"""Write a table as Parquet in pieces, for a download that begins before the table has been read."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.verdict import Verdict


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


def as_parquet(schema: pa.Schema, tables: Iterable[pa.Table], verdict: Verdict) -> Iterator[bytes]:
    """The rows as one Parquet file, in pieces to be sent as they come."""
    outlet = _Outlet()
    with pq.ParquetWriter(outlet, schema.with_metadata(verdict.metadata or {})) as writer:
        for table in tables:
            writer.write_table(table)
            yield outlet.drained()
    yield outlet.drained()
