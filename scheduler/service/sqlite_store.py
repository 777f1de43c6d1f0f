"""The SQLite file behind the server: its schema, and how it is opened and written."""

from __future__ import annotations

import sqlite3
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from percogrid.engine.errors import DiskFull, InputError, StorageError

Record = dict[str, Any]

_BUSY_SECONDS = 30  # for a backup or a script that is reading the file
_MAX_DEFERRED = 10_000

# The schema's version is the number of these that have been applied. Add to the list; never edit it.
_MIGRATIONS = [
    """
    CREATE TABLE jobs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, state TEXT NOT NULL, owner TEXT NOT NULL, description TEXT NOT NULL,
        priority INTEGER NOT NULL, bytes INTEGER NOT NULL, key TEXT UNIQUE, request TEXT NOT NULL,
        submitted TEXT NOT NULL, started TEXT, finished TEXT, attempts INTEGER NOT NULL DEFAULT 0, error TEXT,
        datasets TEXT NOT NULL DEFAULT '[]'
    );
    CREATE INDEX jobs_by_state ON jobs (state, priority DESC, id);
    CREATE TABLE runs (
        job INTEGER NOT NULL REFERENCES jobs, dataset TEXT NOT NULL, run TEXT NOT NULL, state TEXT NOT NULL,
        error TEXT, PRIMARY KEY (job, dataset, run)
    );
    CREATE TABLE actions (
        id INTEGER PRIMARY KEY, time TEXT NOT NULL, kind TEXT NOT NULL, job INTEGER REFERENCES jobs,
        name TEXT NOT NULL, action TEXT NOT NULL, detail TEXT NOT NULL
    );
    CREATE INDEX actions_by_job ON actions (job);
    """,
    """
    ALTER TABLE jobs ADD COLUMN submitter TEXT NOT NULL DEFAULT 'admin';
    ALTER TABLE actions ADD COLUMN actor TEXT NOT NULL DEFAULT '';
    CREATE TABLE tokens (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, role TEXT NOT NULL, hash TEXT NOT NULL UNIQUE,
        created TEXT NOT NULL, revoked TEXT
    );
    CREATE UNIQUE INDEX tokens_in_force ON tokens (name) WHERE revoked IS NULL;
    CREATE TABLE sessions (hash TEXT PRIMARY KEY, token INTEGER REFERENCES tokens, expires REAL NOT NULL);
    """,
    """
    ALTER TABLE jobs ADD COLUMN project TEXT;
    ALTER TABLE actions ADD COLUMN project TEXT;
    ALTER TABLE tokens ADD COLUMN projects TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE tokens ADD COLUMN expires TEXT;
    CREATE INDEX jobs_by_project ON jobs (project);
    CREATE INDEX actions_by_project ON actions (project);
    """,
    """
    ALTER TABLE jobs ADD COLUMN added_to INTEGER;
    ALTER TABLE jobs ADD COLUMN family INTEGER;
    ALTER TABLE jobs ADD COLUMN warnings TEXT NOT NULL DEFAULT '[]';
    CREATE TABLE holdings (job INTEGER PRIMARY KEY REFERENCES jobs, record TEXT NOT NULL);
    CREATE TABLE watched (
        path TEXT PRIMARY KEY, study TEXT NOT NULL, stamp TEXT NOT NULL, sha256 TEXT NOT NULL, job INTEGER NOT NULL
    );
    CREATE TABLE notices (
        id INTEGER PRIMARY KEY AUTOINCREMENT, job TEXT NOT NULL, tries INTEGER NOT NULL DEFAULT 0,
        due REAL NOT NULL DEFAULT 0
    );
    """,
]


def time_text(moment: datetime) -> str:
    """As times are stored, so that they can be compared as text."""
    return moment.astimezone(UTC).isoformat(timespec="seconds")


def now() -> str:
    return time_text(datetime.now(UTC))


class SqliteStore:
    """One connection, with a rollback journal: SQLite's WAL mode needs shared memory, which network storage lacks."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.RLock()
        self._deferred: deque[tuple[str, Sequence[object]]] = deque(maxlen=_MAX_DEFERRED)
        try:
            with self._storage_errors():
                self._db = sqlite3.connect(path, _BUSY_SECONDS, check_same_thread=False)
                self._db.row_factory = sqlite3.Row
                self._open()
        except sqlite3.DatabaseError as error:
            raise InputError.at(path, f"cannot be opened as a job database: {error}") from error

    def _open(self) -> None:
        # Under an exclusive lock, the WAL file of the first release is read without shared memory.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        [version] = self._db.execute("PRAGMA user_version").fetchone()
        if version > len(_MIGRATIONS):
            self._db.close()
            raise InputError.at(self._path, "was written by a newer percogrid; upgrade to open it")
        self._db.executescript("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL")
        for number, script in enumerate(_MIGRATIONS[version:], version + 1):
            self._db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")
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
        """Now or, on a full disk, with the next write that succeeds. People must still be able to log in then."""
        with self._lock:
            self._deferred.append((statement, values))
            self.catch_up()

    def catch_up(self) -> None:
        if self._deferred:
            with suppress(StorageError), self.transaction():
                pass

    def select(self, query: str, *values: object) -> list[Record]:
        with self._lock, self._storage_errors():
            return [dict(row) for row in self._db.execute(query, values)]
