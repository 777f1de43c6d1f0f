"""The job database: jobs, their runs, and a log of every action."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from percogrid.engine import statuses
from percogrid.engine.errors import InputError, StorageError, UsageError
from percogrid.engine.findings import Finding
from percogrid.nodes.store.fresh import fresh
from percogrid.scheduler.service.holdings import Holdings
from percogrid.scheduler.service.outcome import with_wording
from percogrid.scheduler.service.projects import EVERYTHING, Projects
from percogrid.scheduler.service.sqlite_store import Record as Record
from percogrid.scheduler.service.sqlite_store import SqliteStore, now

QUEUED, RUNNING, DONE, FAILED, CANCELLED = STATES = ("queued", "running", "done", "failed", "cancelled")
ENDED = DONE, FAILED, CANCELLED

_NOTE = "INSERT INTO actions (time, kind, job, name, action, detail, actor, project) VALUES (?,?,?,?,?,?,?,{})"
_UNFINISHED = f"state IN ('{QUEUED}', '{RUNNING}')"
_JOBS = "SELECT *, (SELECT count(DISTINCT dataset) FROM runs WHERE job = jobs.id) AS dataset_count FROM jobs"
_WAITING = f"{_JOBS} WHERE state = '{QUEUED}' AND {{}} ORDER BY priority DESC, id LIMIT ? OFFSET ?"
_RUN_NAMES = "(SELECT group_concat(run, char(10)) FROM runs WHERE job = jobs.id)"
_SEARCHED = f"id, state, owner, submitter, project, description, {_RUN_NAMES}, request, datasets"


class NoSuchJob(UsageError):
    """It never was, it was deleted, or it is another project's."""


class WatchedFile(NamedTuple):
    path: str
    study: str  # its folder, or nothing for a search that stands alone
    stamp: str
    sha256: str


def uploads_of(request: Record) -> list[str]:
    """The folders of uploads that a stored request needs: its own, and those of the jobs that it adds to."""
    return list(filter(None, [request.get("uploads"), *request.get("earlier_uploads", ())]))


def _among(projects: Projects) -> tuple[str, Sequence[str]]:
    """A test of a row's project, with its values."""
    return ("1", ()) if projects is None else (f"project IN ({', '.join('?' * len(projects))})", projects)


def _job(row: Record) -> Record:
    decoded = {name: json.loads(row[name]) for name in ("request", "datasets", "findings")}
    return with_wording({**row, **decoded, "key": decoded["request"]["key"]})


def _has_words(search: str, job: int, state: str, *columns: str) -> bool:
    *texts, request, datasets = columns
    asked = json.loads(request)
    names = [*asked["inputs"], asked["manifest"], asked["name"], *(one["name"] for one in json.loads(datasets))]
    text = "\n".join(filter(None, [state, "waiting" if state == QUEUED else "", *texts, *names])).casefold()
    return all(word == str(job) or word in text for word in search.casefold().split())


def _storable(text: str | None) -> str | None:
    """A file's name may hold bytes that are no text."""
    return text and text.encode(errors="replace").decode()


def unfinished_jobs(path: Path) -> list[int]:
    """For a process other than the server, which only reads."""
    try:
        with closing(sqlite3.connect(fresh(path), timeout=30)) as reader:
            return [job for (job,) in reader.execute("SELECT id FROM jobs WHERE state IN (?,?)", [QUEUED, RUNNING])]
    except sqlite3.DatabaseError as error:
        raise InputError.at(path, f"cannot be opened as a job database: {error}") from error


class JobDatabase(SqliteStore):
    """A change and its line in the log are one transaction. An `actor` is the name of the token that asked for it.

    Whatever gives jobs or lines of the log must be told whose `projects` it is for.
    """

    def __init__(self, path: Path, keeps_notices: bool = False, results: Path | None = None) -> None:
        """With `keeps_notices`, each end of a job is noted in the table `notices`, until someone has been told.

        `results` is the folder of the jobs' results, if that is not beside the database.
        """
        super().__init__(path, results or path.with_name("results"))
        self._keeps_notices = keeps_notices
        self._db.create_function("has_words", -1, _has_words)

    def _note(self, kind: str, job: int | None, name: str, action: str, detail: str | None, actor: str = "") -> None:
        statement = _NOTE.format("(SELECT project FROM jobs WHERE id = ?)")
        self._db.execute(statement, (now(), kind, job, name, action, _storable(detail) or "", actor, job))

    def note(
        self, kind: str, name: str, action: str, detail: str = "", actor: str = "", project: str | None = None
    ) -> None:
        """Log what concerns no job."""
        self.write_soon(
            _NOTE.format("?"), now(), kind, None, _storable(name), action, _storable(detail), actor, project
        )

    def add(
        self,
        request: Record,
        size: int,
        runs: Sequence[tuple[str, str]],
        actor: str,
        holdings: Holdings,
        family: int | None,
        watched: Sequence[WatchedFile],
        absent: Sequence[str] = (),
    ) -> int:
        """A request whose key is known already in its project adds nothing, and gets the earlier job.

        `family` is the first of the jobs that it adds to. The `watched` files count as submitted in the same
        transaction, so that no crash can lose one or have it submitted twice. Those that are `absent` from the job
        no longer count so, and are new when they return.
        """
        key = f"{request['project']}/{request['key']}" if request["project"] and request["key"] else request["key"]
        with self.transaction() as db:
            known = db.execute("SELECT id, submitter FROM jobs WHERE key = ?", [key]).fetchone()
            if known:
                if known["submitter"] != actor:
                    raise UsageError("someone else's job has this key; choose another")
                return int(known["id"])
            values = {name: request[name] for name in ("owner", "description", "priority", "project")}
            values |= {"state": QUEUED, "bytes": size, "request": json.dumps(request)}
            values |= {"submitted": now(), "submitter": actor, "key": key}
            values |= {"added_to": request["add_to"], "family": family}
            query = f"INSERT INTO jobs ({', '.join(values)}) VALUES ({', '.join('?' * len(values))})"
            job = int(db.execute(query, list(values.values())).lastrowid or 0)
            detail = f"{len(runs)} run(s), by {request['owner'] or 'an unnamed owner'}"
            detail += f", adding to job {request['add_to']}" if request["add_to"] else ""
            self._note("job", job, "", "submitted", detail, actor)
            db.execute("INSERT INTO holdings VALUES (?,?)", [job, json.dumps(holdings)])
            db.executemany("REPLACE INTO watched VALUES (?,?,?,?,?)", [(*file, job) for file in watched])
            db.executemany("DELETE FROM watched WHERE path = ?", [(path,) for path in absent])
            db.executemany("INSERT INTO runs VALUES (?,?,?,?,NULL)", [(job, *run, QUEUED) for run in runs])
        return job

    def move(
        self,
        job: int,
        sources: Sequence[str],
        state: str,
        action: str,
        error: str | None = None,
        actor: str = "",
        exit_status: int = statuses.FAILED,
    ) -> bool:
        """Change a job's state, if it is one of `sources` now. Its unfinished runs follow.

        `exit_status` is for a state in which the job has ended.
        """
        times = {
            QUEUED: "started = NULL, finished = NULL, exit_status = NULL",
            RUNNING: "started = :now, attempts = attempts + 1",
        }
        timing = times.get(state, "finished = :now, exit_status = :exit_status")
        with self.transaction() as db:
            found = db.execute("SELECT state FROM jobs WHERE id = ?", [job]).fetchone()
            if not found or found[0] not in sources:
                return False
            values = {"job": job, "state": state, "error": _storable(error), "now": now(), "exit_status": exit_status}
            db.execute(f"UPDATE jobs SET state = :state, error = :error, {timing} WHERE id = :job", values)
            open_states = (QUEUED, RUNNING, *((FAILED, CANCELLED) if state == QUEUED else (QUEUED, QUEUED)))
            db.execute(
                "UPDATE runs SET state = ?, error = NULL WHERE job = ? AND state IN (?,?,?,?)",
                [state, job, *open_states],
            )
            self._note("job", job, "", action, error, actor)
            if self._keeps_notices and state in ENDED:
                db.execute("INSERT INTO notices (job) VALUES (?)", [json.dumps(self.job(job, EVERYTHING))])
        return True

    def replan(self, job: int, runs: Sequence[tuple[str, str]]) -> None:
        """A job begins, perhaps again, with these runs by dataset. Datasets that have a result stay as they are."""
        with self.transaction() as db:
            for state, known in db.execute("SELECT state, datasets FROM jobs WHERE id = ?", [job]).fetchall():
                finished = [dataset for dataset in json.loads(known) if dataset["counts"]]
                db.execute("UPDATE jobs SET datasets = ? WHERE id = ?", [json.dumps(finished), job])
                names = {dataset["name"] for dataset in finished}
                is_kept = f"state = '{DONE}' AND dataset IN (SELECT value FROM json_each(?))"
                db.execute(f"DELETE FROM runs WHERE job = ? AND NOT ({is_kept})", [job, json.dumps(sorted(names))])
                to_do = [(job, dataset, run, state) for dataset, run in runs]
                db.executemany("INSERT OR IGNORE INTO runs VALUES (?,?,?,?,NULL)", to_do)

    def record_dataset(self, job: int, dataset: Record, errors: dict[str, str | None]) -> None:
        """A dataset has ended. `errors` has each of its runs, with the reason if it failed."""
        with self.transaction() as db:
            known = db.execute("SELECT datasets FROM jobs WHERE id = ?", [job]).fetchone()
            if not known:
                return
            others = [other for other in json.loads(known[0]) if other["name"] != dataset["name"]]
            datasets = sorted([*others, dataset], key=lambda one: one["name"])
            db.execute("UPDATE jobs SET datasets = ? WHERE id = ?", [json.dumps(datasets), job])
            db.execute("DELETE FROM runs WHERE job = ? AND dataset = ?", [job, dataset["name"]])
            for run, error in errors.items():
                state = FAILED if error else DONE
                db.execute("INSERT INTO runs VALUES (?,?,?,?,?)", [job, dataset["name"], run, state, _storable(error)])
                self._note("run", job, f"{dataset['name']}/{run}", state, error)

    def holdings(self, job: int) -> Holdings | None:
        rows = self.select("SELECT record FROM holdings WHERE job = ?", job)
        return json.loads(rows[0]["record"]) if rows else None

    def note_findings(self, job: int, holdings: Holdings, findings: list[Finding]) -> None:
        """What a running job holds, and the findings that are of no single dataset."""
        with self.transaction() as db:
            text = json.dumps([{**finding, "message": _storable(finding["message"])} for finding in findings])
            if db.execute("UPDATE jobs SET findings = ? WHERE id = ?", [text, job]).rowcount:
                db.execute("REPLACE INTO holdings VALUES (?,?)", [job, json.dumps(holdings)])

    def note_outliers(self, job: int, flags: dict[str, dict[str, list[str]]]) -> None:
        """What sets runs apart, by dataset, where that is known only once all datasets have ended."""
        with self.transaction() as db:
            for (known,) in db.execute("SELECT datasets FROM jobs WHERE id = ?", [job]).fetchall():
                datasets = [
                    one | {"outliers": flags[one["name"]]} if one["name"] in flags else one for one in json.loads(known)
                ]
                db.execute("UPDATE jobs SET datasets = ? WHERE id = ?", [json.dumps(datasets), job])

    def delete(self, job: Record, actor: str, detail: str) -> None:
        """The log keeps what happened to the job, though not to each of its runs. Its number is never used again."""
        with self.transaction() as db:
            if db.execute("SELECT 1 FROM jobs WHERE id = ?", [job["id"]]).fetchone():
                self._note("job", job["id"], "", "deleted", detail, actor)
                db.execute("DELETE FROM jobs WHERE id = ?", [job["id"]])
                db.execute("DELETE FROM runs WHERE job = ?", [job["id"]])
                db.execute("DELETE FROM holdings WHERE job = ?", [job["id"]])
                db.execute("DELETE FROM actions WHERE job = ? AND kind = 'run'", [job["id"]])

    def number_after(self, last: int) -> None:
        """Have new jobs get higher numbers. A database that was restored alone knows nothing of the newest results."""
        if last > max(
            (row["seq"] for row in self.select("SELECT seq FROM sqlite_sequence WHERE name = 'jobs'")), default=0
        ):
            self.write_soon("DELETE FROM sqlite_sequence WHERE name = 'jobs'")
            self.write_soon("INSERT INTO sqlite_sequence VALUES ('jobs', ?)", last)

    def was_deleted(self, job: int, projects: Projects) -> bool:
        test, names = _among(projects)
        return bool(self.select(f"SELECT 1 FROM actions WHERE job = ? AND action = 'deleted' AND {test}", job, *names))

    def job(self, job: int, projects: Projects) -> Record | None:
        test, names = _among(projects)
        return next(map(_job, self.select(f"{_JOBS} WHERE id = ? AND {test}", job, *names)), None)

    def required_job(self, job: int, projects: Projects) -> Record:
        found = self.job(job, projects)
        if found is None:
            raise NoSuchJob(f"job {job} was deleted" if self.was_deleted(job, projects) else f"there is no job {job}")
        return found

    def jobs(
        self,
        projects: Projects,
        states: Sequence[str] = STATES,
        *,
        owner: str | None = None,
        limit: int = -1,
        offset: int = 0,
        search: str = "",
    ) -> list[Record]:
        """The newest first. Each word of `search` must be the job's number, or occur in its names, runs or inputs.

        A job whose number is the search comes before all others.
        """
        test, names = _among(projects)
        in_states = f"state IN ({', '.join('?' * len(states))})"
        tests = {"owner = ?": owner, f"has_words(?, {_SEARCHED})": search or None}
        given = {test: value for test, value in tests.items() if value is not None}
        order = "CAST(id AS TEXT) = ? DESC, id DESC" if search else "id DESC"
        query = f"{_JOBS} WHERE {' AND '.join([test, in_states, *given])} ORDER BY {order} LIMIT ? OFFSET ?"
        sought = [search.strip()] if search else []
        return [_job(row) for row in self.select(query, *names, *states, *given.values(), *sought, limit, offset)]

    def numbers(self, *states: str, projects: Projects = EVERYTHING) -> set[int]:
        test, names = _among(projects)
        query = f"SELECT id FROM jobs WHERE state IN ({', '.join('?' * len(states))}) AND {test}"
        return {row["id"] for row in self.select(query, *states, *names)}

    def waiting(self, projects: Projects, limit: int, offset: int = 0) -> list[Record]:
        """In the order in which they are to start."""
        test, names = _among(projects)
        return [_job(row) for row in self.select(_WAITING.format(test), *names, limit, offset)]

    def ready(self, min_bytes: int, max_bytes: int, limit: int) -> list[Record]:
        """The waiting ones that may start. A job waits for the one that it adds to, whose work it needs."""
        test = f"bytes BETWEEN ? AND ? AND coalesce(added_to, 0) NOT IN (SELECT id FROM jobs WHERE {_UNFINISHED})"
        return [_job(row) for row in self.select(_WAITING.format(test), min_bytes, max_bytes, limit, 0)]

    def in_use(self) -> set[int]:
        """The unfinished jobs, and those that they add to."""
        rows = self.select(f"SELECT id, added_to FROM jobs WHERE {_UNFINISHED}")
        return {job for row in rows for job in row.values() if job}

    def families(self) -> dict[int, int]:
        """For each job that adds to another, the first one of its line."""
        return {row["id"]: row["family"] for row in self.select("SELECT id, family FROM jobs WHERE family")}

    def ended_before(self, time: str) -> list[int]:
        return [row["id"] for row in self.select(f"SELECT id FROM jobs WHERE finished < ? AND NOT {_UNFINISHED}", time)]

    def trim_log(self, before: str, most: int) -> None:
        """Delete the lines before a time, and of those that are about no existing job all but the `most` newest."""
        loose = "coalesce(job, 0) NOT IN (SELECT id FROM jobs)"
        last = f"SELECT id FROM actions WHERE {loose} ORDER BY id DESC LIMIT 1 OFFSET ?"
        excess = f"FROM actions WHERE time < ? OR (id <= ({last}) AND {loose})"
        if self.select(f"SELECT 1 {excess} LIMIT 1", before, most):
            with self.transaction() as db:
                db.execute(f"DELETE {excess}", [before, most])

    def counts(self, projects: Projects) -> dict[str, int]:
        test, names = _among(projects)
        found = self.select(f"SELECT state, count(*) AS jobs FROM jobs WHERE {test} GROUP BY state", *names)
        return dict.fromkeys(STATES, 0) | {row["state"]: row["jobs"] for row in found}

    def uploads(self, projects: Projects, but_for: int | None = None) -> set[str]:
        """The folders of uploads that jobs need."""
        test, names = _among(projects)
        query = f"SELECT request FROM jobs WHERE id IS NOT ? AND instr(request, 'uploads') AND {test}"
        return {name for row in self.select(query, but_for, *names) for name in uploads_of(json.loads(row["request"]))}

    def projects(self) -> set[str]:
        """All that a job or a token has."""
        of_jobs = self.select("SELECT DISTINCT project FROM jobs WHERE project IS NOT NULL")
        of_tokens = self.select("SELECT DISTINCT projects FROM tokens")
        return {row["project"] for row in of_jobs}.union(*(json.loads(row["projects"]) for row in of_tokens))

    def site(self) -> str | None:
        """The address at which staff last reached the server."""
        return next((row["url"] for row in self.select("SELECT url FROM site")), None)

    def note_site(self, url: str) -> None:
        with suppress(StorageError):
            if url != self.site():
                self.write_soon("REPLACE INTO site VALUES (1, ?)", url)

    def runs(self, job: int) -> list[Record]:
        return self.select("SELECT dataset, run, state, error FROM runs WHERE job = ? ORDER BY dataset, run", job)

    def actions(self, projects: Projects, job: int | None, limit: int, offset: int) -> list[Record]:
        """The newest first."""
        test, names = _among(projects)
        where = f"{'job = ?' if job else '? IS NULL'} AND {test}"
        query = f"SELECT * FROM actions WHERE {where} ORDER BY id DESC LIMIT ? OFFSET ?"
        return self.select(query, job, *names, limit, offset)
