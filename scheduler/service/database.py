"""The job database: jobs, their runs, and a log of every action."""

from __future__ import annotations

import json
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from percogrid.engine.errors import InputError

Record = dict[str, Any]

QUEUED, RUNNING, DONE, FAILED, CANCELLED = STATES = ("queued", "running", "done", "failed", "cancelled")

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
    """
]


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _job(row: Record) -> Record:
    return {**row, "request": json.loads(row["request"]), "datasets": json.loads(row["datasets"])}


class JobDatabase:
    """A change and its line in the log are one transaction. Readers do not wait for the writer."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        try:
            self._writer = sqlite3.connect(path, check_same_thread=False)
            [version] = self._writer.execute("PRAGMA user_version").fetchone()
            if version > len(_MIGRATIONS):
                raise InputError.at(path, "was written by a newer percogrid; upgrade to open it")
            self._writer.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
            for number, script in enumerate(_MIGRATIONS[version:], version + 1):
                self._writer.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")
        except sqlite3.DatabaseError as error:
            raise InputError.at(path, f"cannot be opened as a job database: {error}") from error

    def close(self) -> None:
        with self._lock:
            self._writer.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._writer:
            yield self._writer

    def _select(self, query: str, *values: object) -> list[Record]:
        with closing(sqlite3.connect(self._path)) as reader:
            reader.row_factory = sqlite3.Row
            return [dict(row) for row in reader.execute(query, values)]

    def _note(self, kind: str, job: int | None, name: str, action: str, detail: str | None = "") -> None:
        values = (_now(), kind, job, name, action, detail or "")
        self._writer.execute("INSERT INTO actions (time, kind, job, name, action, detail) VALUES (?,?,?,?,?,?)", values)

    def note(self, kind: str, name: str, action: str, detail: str = "") -> None:
        """Log what a node or the server did."""
        with self._transaction():
            self._note(kind, None, name, action, detail)

    def add(self, request: Record, size: int, runs: Sequence[tuple[str, str]]) -> int:
        """A request whose key is known already adds nothing, and gets the earlier job."""
        with self._transaction() as db:
            if known := db.execute("SELECT id FROM jobs WHERE key = ?", [request["key"]]).fetchone():
                return int(known[0])
            values = [
                QUEUED,
                *(request[name] for name in ("owner", "description", "priority", "key")),
                size,
                json.dumps(request),
                _now(),
            ]
            columns = "state, owner, description, priority, key, bytes, request, submitted"
            query = f"INSERT INTO jobs ({columns}) VALUES (?,?,?,?,?,?,?,?)"
            job = int(db.execute(query, values).lastrowid or 0)
            self._note("job", job, "", "submitted", f"{len(runs)} run(s), by {request['owner'] or 'an unnamed owner'}")
            db.executemany("INSERT INTO runs VALUES (?,?,?,?,NULL)", [(job, *run, QUEUED) for run in runs])
        return job

    def move(self, job: int, sources: Sequence[str], state: str, action: str, error: str | None = None) -> bool:
        """Change a job's state, if it is one of `sources` now. Its unfinished runs follow."""
        times = {
            QUEUED: "started = NULL, finished = NULL",
            RUNNING: "started = :now, attempts = attempts + 1, datasets = '[]'",
        }
        timing = times.get(state, "finished = :now")
        with self._transaction() as db:
            found = db.execute("SELECT state FROM jobs WHERE id = ?", [job]).fetchone()
            if not found or found[0] not in sources:
                return False
            values = {"job": job, "state": state, "error": error, "now": _now()}
            db.execute(
                f"UPDATE jobs SET state = :state, error = :error, {timing} WHERE id = :job",
                values,
            )
            open_states = (QUEUED, RUNNING, *((FAILED, CANCELLED) if state == QUEUED else (QUEUED, QUEUED)))
            db.execute(
                "UPDATE runs SET state = ?, error = NULL WHERE job = ? AND state IN (?,?,?,?)",
                [state, job, *open_states],
            )
            self._note("job", job, "", action, error)
        return True

    def record_dataset(self, job: int, dataset: Record, errors: dict[str, str | None]) -> None:
        """A dataset has ended. `errors` has each of its runs, with the reason if it failed."""
        with self._transaction() as db:
            [known] = db.execute("SELECT datasets FROM jobs WHERE id = ?", [job]).fetchone()
            datasets = sorted([*json.loads(known), dataset], key=lambda one: one["name"])
            db.execute("UPDATE jobs SET datasets = ? WHERE id = ?", [json.dumps(datasets), job])
            db.execute("DELETE FROM runs WHERE job = ? AND dataset = ?", [job, dataset["name"]])
            for run, error in errors.items():
                state = FAILED if error else DONE
                db.execute("INSERT INTO runs VALUES (?,?,?,?,?)", [job, dataset["name"], run, state, error])
                self._note("run", job, f"{dataset['name']}/{run}", state, error)

    def job(self, job: int) -> Record | None:
        return next(map(_job, self._select("SELECT * FROM jobs WHERE id = ?", job)), None)

    def jobs(
        self, state: str | None = None, owner: str | None = None, limit: int = -1, offset: int = 0
    ) -> list[Record]:
        """The newest first."""
        wanted = "state = coalesce(?, state) AND owner = coalesce(?, owner)"
        query = f"SELECT * FROM jobs WHERE {wanted} ORDER BY id DESC LIMIT ? OFFSET ?"
        return [_job(row) for row in self._select(query, state, owner, limit, offset)]

    def waiting(self, min_bytes: int, max_bytes: int, limit: int) -> list[Record]:
        """In the order in which they are to start."""
        query = "SELECT * FROM jobs WHERE state = ? AND bytes BETWEEN ? AND ? ORDER BY priority DESC, id LIMIT ?"
        return [_job(row) for row in self._select(query, QUEUED, min_bytes, max_bytes, limit)]

    def counts(self) -> dict[str, int]:
        found = self._select("SELECT state, count(*) AS jobs FROM jobs GROUP BY state")
        return dict.fromkeys(STATES, 0) | {row["state"]: row["jobs"] for row in found}

    def runs(self, job: int) -> list[Record]:
        return self._select("SELECT dataset, run, state, error FROM runs WHERE job = ? ORDER BY dataset, run", job)

    def actions(self, job: int | None = None, limit: int = 100, offset: int = 0) -> list[Record]:
        """The newest first."""
        where = "WHERE job = ?" if job else "WHERE ? IS NULL"
        return self._select(f"SELECT * FROM actions {where} ORDER BY id DESC LIMIT ? OFFSET ?", job, limit, offset)
