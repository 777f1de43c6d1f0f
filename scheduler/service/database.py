"""The job database: jobs, with their runs and datasets."""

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
from percogrid.nodes.store import shared
from percogrid.scheduler.service.action_log import ActionLog
from percogrid.scheduler.service.inventory import InputInventory
from percogrid.scheduler.service.outcome import with_wording
from percogrid.scheduler.service.projects import EVERYTHING, Projects, project_condition
from percogrid.scheduler.service.records import DONE, ENDED, FAILED, QUEUED, RUNNING, STATES, DatasetRecord, Record
from percogrid.scheduler.service.sqlite_store import now, storable

_UNFINISHED = f"state IN ('{QUEUED}', '{RUNNING}')"
_JOBS = "SELECT *, (SELECT count(DISTINCT dataset) FROM runs WHERE job = jobs.id) AS dataset_count FROM jobs"
_WAITING = f"{_JOBS} WHERE state = '{QUEUED}' AND {{}} ORDER BY priority DESC, id LIMIT ? OFFSET ?"
_RUN_NAMES = "(SELECT group_concat(run, char(10)) FROM runs WHERE job = jobs.id)"
_SEARCHED = f"id, state, owner, submitter, project, description, {_RUN_NAMES}, request, datasets"


class NoSuchJob(UsageError):
    """A job that never existed, was deleted, or belongs to another project."""


class WatchedFile(NamedTuple):
    """A search in a watched folder, as it was when it was submitted."""

    path: str
    study: str  # its folder, or nothing for a search that stands alone
    stamp: str
    sha256: str


def uploads_of(request: Record) -> list[str]:
    """The folders of uploads that a stored request needs: its own, and those of the jobs that it adds to."""
    return list(filter(None, [request.get("uploads"), *request.get("earlier_uploads", ())]))


def _job(row: Record) -> Record:
    """A job from its row, with the columns that hold JSON decoded."""
    decoded = {name: json.loads(row[name]) for name in ("request", "datasets", "findings")}
    return with_wording({**row, **decoded, "key": decoded["request"]["key"]})


def _has_words(search: str, job: int, state: str, *columns: str) -> bool:
    """Whether each word of a search is the job's number, or occurs in the other columns of `_SEARCHED`."""
    *texts, request_json, datasets_json = columns
    request = json.loads(request_json)
    texts += [state, *request["inputs"], request["manifest"], request["name"]]
    texts += [dataset["name"] for dataset in json.loads(datasets_json)]
    if state == QUEUED:
        texts.append("waiting")  # as the pages call it
    text = "\n".join(filter(None, texts)).casefold()
    return all(word == str(job) or word in text for word in search.casefold().split())


def unfinished_jobs(path: Path) -> list[int]:
    """The numbers of the queued and running jobs, for a process other than the server. It only reads."""
    shared.look_up([path])
    try:
        with closing(sqlite3.connect(path, timeout=30)) as reader:
            return [job for (job,) in reader.execute("SELECT id FROM jobs WHERE state IN (?,?)", [QUEUED, RUNNING])]
    except sqlite3.DatabaseError as error:
        raise InputError.at(path, f"cannot be opened as a job database: {error}") from error


class JobDatabase(ActionLog):
    """The server's jobs. Each change is logged with its `actor`, the name of the token that asked for it.

    Whatever gives jobs or lines of the log must be told whose `projects` it is for.
    """

    def __init__(self, path: Path, keeps_notices: bool = False, results: Path | None = None) -> None:
        """Open the database. With `keeps_notices`, each end of a job waits in the table `notices` to be posted.

        `results` is the folder of the jobs' results, if that is not beside the database.
        """
        super().__init__(path, results or path.with_name("results"))
        self._keeps_notices = keeps_notices
        self._db.create_function("has_words", -1, _has_words)

    def add(
        self,
        request: Record,
        size: int,
        runs: Sequence[tuple[str, str]],
        actor: str,
        holdings: InputInventory,
        family: int | None,
        watched: Sequence[WatchedFile],
        absent: Sequence[str] = (),
    ) -> int:
        """Queue a job, and give its number. A request whose key its project has already gets the earlier job.

        `family` is the first of the jobs that it adds to. The `watched` files count as submitted in the same
        transaction, so that no crash can lose one or have it submitted twice. Those that are `absent` from the job
        no longer count so, and are new when they return.
        """
        key = request["key"]
        if key and request["project"]:
            key = f"{request['project']}/{key}"
        with self.transaction() as db:
            known = db.execute("SELECT id, submitter FROM jobs WHERE key = ?", [key]).fetchone()
            if known:
                if known["submitter"] != actor:
                    raise UsageError("someone else's job has this key; choose another")
                return int(known["id"])
            values = {
                "state": QUEUED,
                "owner": request["owner"],
                "description": request["description"],
                "priority": request["priority"],
                "project": request["project"],
                "bytes": size,
                "request": json.dumps(request),
                "submitted": now(),
                "submitter": actor,
                "key": key,
                "added_to": request["add_to"],
                "family": family,
            }
            query = f"INSERT INTO jobs ({', '.join(values)}) VALUES ({', '.join('?' * len(values))})"
            job = int(db.execute(query, list(values.values())).lastrowid or 0)
            detail = f"{len(runs)} run(s), by {request['owner'] or 'an unnamed owner'}"
            if request["add_to"]:
                detail += f", adding to job {request['add_to']}"
            self._log_job(job, "submitted", detail, actor=actor)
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
        if state == QUEUED:
            timing = "started = NULL, finished = NULL, exit_status = NULL"
        elif state == RUNNING:
            timing = "started = :now, attempts = attempts + 1"
        else:
            timing = "finished = :now, exit_status = :exit_status"
        # A job that is queued again also repeats its failed and cancelled runs.
        runs_to_move = f"state != '{DONE}'" if state == QUEUED else _UNFINISHED
        with self.transaction() as db:
            found = db.execute("SELECT state FROM jobs WHERE id = ?", [job]).fetchone()
            if not found or found[0] not in sources:
                return False
            values = {"job": job, "state": state, "error": storable(error), "now": now(), "exit_status": exit_status}
            db.execute(f"UPDATE jobs SET state = :state, error = :error, {timing} WHERE id = :job", values)
            db.execute(f"UPDATE runs SET state = ?, error = NULL WHERE job = ? AND {runs_to_move}", [state, job])
            self._log_job(job, action, error, actor=actor)
            if self._keeps_notices and state in ENDED:
                db.execute("INSERT INTO notices (job) VALUES (?)", [json.dumps(self.job(job, EVERYTHING))])
        return True

    def replan(self, job: int, runs: Sequence[tuple[str, str]]) -> None:
        """Store the datasets and runs with which a job begins, perhaps again.

        Those that have a result stay, if they are still among its datasets.
        """
        planned = {dataset for dataset, _ in runs}
        with self.transaction() as db:
            for state, known in db.execute("SELECT state, datasets FROM jobs WHERE id = ?", [job]).fetchall():
                finished = [
                    dataset for dataset in json.loads(known) if dataset["counts"] and dataset["name"] in planned
                ]
                db.execute("UPDATE jobs SET datasets = ? WHERE id = ?", [json.dumps(finished), job])
                names = {dataset["name"] for dataset in finished}
                is_kept = f"state = '{DONE}' AND dataset IN (SELECT value FROM json_each(?))"
                db.execute(f"DELETE FROM runs WHERE job = ? AND NOT ({is_kept})", [job, json.dumps(sorted(names))])
                to_do = [(job, dataset, run, state) for dataset, run in runs]
                db.executemany("INSERT OR IGNORE INTO runs VALUES (?,?,?,?,NULL)", to_do)

    def note_set_aside(self, job: int, places: dict[str, Path]) -> None:
        """Log where the results of datasets that a job no longer has are kept."""
        with self.transaction():
            for name, place in places.items():
                self._log_job(job, "set aside", f"{name} is no longer a dataset of the job; its result is in {place}")

    def record_dataset(self, job: int, dataset: DatasetRecord, errors: dict[str, str | None]) -> None:
        """Store a dataset that has ended. `errors` has each of its runs, with the reason if it failed."""
        with self.transaction() as db:
            known = db.execute("SELECT datasets FROM jobs WHERE id = ?", [job]).fetchone()
            if not known:
                return
            others = [other for other in json.loads(known[0]) if other["name"] != dataset["name"]]
            stored: Record = {**dataset, "error": storable(dataset["error"])}  # as its runs have it
            datasets = sorted([*others, stored], key=lambda record: record["name"])
            db.execute("UPDATE jobs SET datasets = ? WHERE id = ?", [json.dumps(datasets), job])
            db.execute("DELETE FROM runs WHERE job = ? AND dataset = ?", [job, dataset["name"]])
            for run, error in errors.items():
                state = FAILED if error else DONE
                db.execute("INSERT INTO runs VALUES (?,?,?,?,?)", [job, dataset["name"], run, state, storable(error)])
                self._log_job(job, state, error, run=f"{dataset['name']}/{run}")

    def inventory(self, job: int) -> InputInventory | None:
        rows = self.select("SELECT record FROM holdings WHERE job = ?", job)
        return json.loads(rows[0]["record"]) if rows else None

    def note_findings(self, job: int, holdings: InputInventory, findings: list[Finding]) -> None:
        """Store a running job's inventory of inputs, and its findings that are of no single dataset."""
        with self.transaction() as db:
            text = json.dumps([{**finding, "message": storable(finding["message"])} for finding in findings])
            if db.execute("UPDATE jobs SET findings = ? WHERE id = ?", [text, job]).rowcount:
                db.execute("REPLACE INTO holdings VALUES (?,?)", [job, json.dumps(holdings)])

    def note_outliers(self, job: int, flags: dict[str, dict[str, list[str]]]) -> None:
        """Store, by dataset, the runs that stand out beside those of the job's other datasets."""
        with self.transaction() as db:
            for (known,) in db.execute("SELECT datasets FROM jobs WHERE id = ?", [job]).fetchall():
                datasets = json.loads(known)
                for dataset in datasets:
                    if dataset["name"] in flags:
                        dataset["outliers"] = flags[dataset["name"]]
                db.execute("UPDATE jobs SET datasets = ? WHERE id = ?", [json.dumps(datasets), job])

    def delete(self, job: Record, actor: str, detail: str) -> None:
        """Delete a job. Its lines in the log stay, but for those of its runs. Its number is never used again."""
        with self.transaction() as db:
            if db.execute("SELECT 1 FROM jobs WHERE id = ?", [job["id"]]).fetchone():
                self._log_job(job["id"], "deleted", detail, actor=actor)
                db.execute("DELETE FROM jobs WHERE id = ?", [job["id"]])
                db.execute("DELETE FROM runs WHERE job = ?", [job["id"]])
                db.execute("DELETE FROM holdings WHERE job = ?", [job["id"]])
                db.execute("DELETE FROM actions WHERE job = ? AND kind = 'run'", [job["id"]])

    def number_after(self, last: int) -> None:
        """Have new jobs get higher numbers. A database that was restored alone knows nothing of the newest results."""
        counter = self.select("SELECT seq FROM sqlite_sequence WHERE name = 'jobs'")
        if last > max((row["seq"] for row in counter), default=0):
            self.write_soon("DELETE FROM sqlite_sequence WHERE name = 'jobs'")
            self.write_soon("INSERT INTO sqlite_sequence VALUES ('jobs', ?)", last)

    def job(self, job: int, projects: Projects) -> Record | None:
        in_projects, names = project_condition(projects)
        return next(map(_job, self.select(f"{_JOBS} WHERE id = ? AND {in_projects}", job, *names)), None)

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
        """The jobs that fit, the newest first.

        Each word of `search` must be the job's number, or occur in its names, runs or inputs. A job whose number is
        the search comes before all others.
        """
        in_projects, names = project_condition(projects)
        conditions = [in_projects, f"state IN ({', '.join('?' * len(states))})"]
        values = [*names, *states]
        order = "id DESC"
        if owner is not None:
            conditions.append("owner = ?")
            values.append(owner)
        if search:
            conditions.append(f"has_words(?, {_SEARCHED})")
            order = "CAST(id AS TEXT) = ? DESC, id DESC"
            values += [search, search.strip()]
        query = f"{_JOBS} WHERE {' AND '.join(conditions)} ORDER BY {order} LIMIT ? OFFSET ?"
        return [_job(row) for row in self.select(query, *values, limit, offset)]

    def numbers(self, *states: str, projects: Projects = EVERYTHING) -> set[int]:
        in_projects, names = project_condition(projects)
        query = f"SELECT id FROM jobs WHERE state IN ({', '.join('?' * len(states))}) AND {in_projects}"
        return {row["id"] for row in self.select(query, *states, *names)}

    def waiting(self, projects: Projects, limit: int, offset: int = 0) -> list[Record]:
        """The queued jobs, in the order in which they are to start."""
        in_projects, names = project_condition(projects)
        return [_job(row) for row in self.select(_WAITING.format(in_projects), *names, limit, offset)]

    def ready(self, min_bytes: int, max_bytes: int, limit: int) -> list[Record]:
        """The queued jobs that may start. A job waits for the one that it adds to, whose work it needs."""
        unfinished = f"SELECT id FROM jobs WHERE {_UNFINISHED}"
        is_ready = f"bytes BETWEEN ? AND ? AND coalesce(added_to, 0) NOT IN ({unfinished})"
        return [_job(row) for row in self.select(_WAITING.format(is_ready), min_bytes, max_bytes, limit, 0)]

    def in_use(self) -> set[int]:
        """The unfinished jobs, and those that they add to."""
        rows = self.select(f"SELECT id, added_to FROM jobs WHERE {_UNFINISHED}")
        return {job for row in rows for job in row.values() if job}

    def families(self) -> dict[int, int]:
        """The first job of each line of jobs that add to one another, by the numbers of the later ones."""
        return {row["id"]: row["family"] for row in self.select("SELECT id, family FROM jobs WHERE family")}

    def ended_before(self, time: str) -> list[int]:
        return [row["id"] for row in self.select(f"SELECT id FROM jobs WHERE finished < ? AND NOT {_UNFINISHED}", time)]

    def counts(self, projects: Projects) -> dict[str, int]:
        in_projects, names = project_condition(projects)
        found = self.select(f"SELECT state, count(*) AS jobs FROM jobs WHERE {in_projects} GROUP BY state", *names)
        return dict.fromkeys(STATES, 0) | {row["state"]: row["jobs"] for row in found}

    def uploads(self, projects: Projects, but_for: int | None = None) -> set[str]:
        """The folders of uploads that jobs need."""
        in_projects, names = project_condition(projects)
        query = f"SELECT request FROM jobs WHERE id IS NOT ? AND instr(request, 'uploads') AND {in_projects}"
        return {name for row in self.select(query, but_for, *names) for name in uploads_of(json.loads(row["request"]))}

    def projects(self) -> set[str]:
        """Every project that a job or a token has."""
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
