"""The DuckDB that filters, sorts and counts the rows of results for the pages and the API."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from percogrid.engine.errors import StorageError
from percogrid.nodes.store.disk import delete_tree

MEMORY_LIMIT = "1GB"  # for all requests together; a larger sort goes to the workspace's disk
_MOST_THREADS = 8

_opening = threading.Lock()
_databases: dict[Path, duckdb.DuckDBPyConnection] = {}


@contextmanager
def cursor(scratch: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection for one query. `scratch` is the folder for what does not fit in memory."""
    with _opening:
        if scratch not in _databases:
            _databases[scratch] = _open(scratch)
        connection = _databases[scratch].cursor()
    try:
        yield connection
    except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
        raise StorageError(f"the table cannot be read now: {str(error).splitlines()[0]}") from error
    finally:
        connection.close()


def _open(scratch: Path) -> duckdb.DuckDBPyConnection:
    delete_tree(scratch)  # of a server that was killed
    return duckdb.connect(
        config={
            "memory_limit": MEMORY_LIMIT,
            "threads": min(os.cpu_count() or 1, _MOST_THREADS),
            "temp_directory": str(scratch),
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "enable_external_file_cache": False,  # a retry replaces a result's files under the same names
        }
    )
