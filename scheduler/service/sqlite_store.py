"""The SQLite file behind the server: how it is opened and written."""

from __future__ import annotations

import sqlite3
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from percogrid.engine.errors import DiskFull, InputError, StorageError
from percogrid.scheduler.service.migrations import SCHEMA_VERSION, migrate
from percogrid.scheduler.service.records import Record

_BUSY_SECONDS = 30  # for a backup or a script that is reading the file
_MAX_DEFERRED = 10_000


def time_text(moment: datetime) -> str:
    """A time in the stored form, in which times can be compared as text."""
    return moment.astimezone(UTC).isoformat(timespec="seconds")


def now() -> str:
    return time_text(datetime.now(UTC))


def storable(text: str | None) -> str | None:
    """The text as valid Unicode. A file's name may hold bytes that are not."""
    return text and text.encode(errors="replace").decode()


class SqliteStore:
    """One connection, with a rollback journal: SQLite's WAL mode needs shared memory, which network storage lacks."""

    def __init__(self, path: Path, results: Path) -> None:
        """Open the file. That of an older release is upgraded, and completed from the folder of `results`."""
        self._path = path
        self._lock = threading.RLock()
        self._deferred: deque[tuple[str, Sequence[object]]] = deque(maxlen=_MAX_DEFERRED)
        try:
            with self._storage_errors():
                self._db = sqlite3.connect(path, _BUSY_SECONDS, check_same_thread=False)
                self._db.row_factory = sqlite3.Row
                with ExitStack() as on_failure:
                    on_failure.callback(self._db.close)
                    self._open(results)
                    on_failure.pop_all()
        except sqlite3.DatabaseError as error:
            raise InputError.at(path, f"cannot be opened as a job database: {error}") from error

    def _open(self, results: Path) -> None:
        # Under an exclusive lock, the WAL file of the first release is read without shared memory.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        [version] = self._db.execute("PRAGMA user_version").fetchone()
        if version > SCHEMA_VERSION:
            raise InputError.at(self._path, "was written by a newer percogrid; upgrade to open it")
        self._db.executescript("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL")
        migrate(self._db, version, results)
        self._db.executescript("PRAGMA locking_mode = NORMAL; SELECT 1 FROM jobs LIMIT 1")  # a read lets the lock go
        self._path.with_name(f"{self._path.name}-shm").unlink(missing_ok=True)

    def close(self) -> None:
        with self._lock:
            self.catch_up()
            self._db.close()

    @contextmanager
    def _storage_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_FULL:
                raise DiskFull(f"the workspace's disk is full: cannot write to {self._path}") from error
            raise StorageError(f"the job database {self._path} cannot be used: {error}") from error

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._storage_errors():
            with self._db:
                for statement in self._deferred:
                    self._db.execute(*statement)
                yield self._db
            self._deferred.clear()

    def write_soon(self, statement: str, *values: object) -> None:
        """Write now or, on a full disk, with the next write that succeeds. Users must still be able to log in then."""
        with self._lock:
            self._deferred.append((statement, values))
            self.catch_up()

    def catch_up(self) -> None:
        """Try again the writes that a full disk has held back."""
        if self._deferred:
            with suppress(StorageError), self.transaction():
                pass

    def select(self, query: str, *values: object) -> list[Record]:
        with self._lock, self._storage_errors():
            return [dict(row) for row in self._db.execute(query, values)]
