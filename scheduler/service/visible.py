"""What a user may see of the server. Routes learn of jobs, nodes and the disk only through this."""

from __future__ import annotations

from collections.abc import Sequence

from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.records import RUNNING, STATES, ActionRecord, Record
from percogrid.scheduler.service.users import User

_LOAD = ("tasks", "jobs", "cpu_percent", "memory")  # of a worker, which is that of everyone's jobs


class VisibleJobs:
    """The jobs visible to a user, and what the user may know of the nodes and the disk.

    To a token with projects, a job of another project looks like one that never existed.
    """

    def __init__(self, queue: JobQueue, user: User) -> None:
        self.workspace = queue.workspace
        self.user = user
        self.projects = user.projects
        self._queue = queue
        self._database = queue.database

    def has(self, job: int) -> bool:
        return self.projects is None or self.found(job) is not None

    def found(self, job: int) -> Record | None:
        """A job as it is stored, if it is visible."""
        return self._database.job(job, self.projects)

    def stored(self, job: int) -> Record:
        """A job as it is stored. Raises NoSuchJob."""
        return self._database.required_job(job, self.projects)

    def job(self, job: int) -> Record:
        """A job with its progress and its runs. Raises NoSuchJob."""
        return {**self._described(self.stored(job)), "runs": self._database.runs(job)}

    def jobs(
        self,
        states: Sequence[str] = STATES,
        *,
        owner: str | None = None,
        limit: int = -1,
        offset: int = 0,
        search: str = "",
    ) -> list[Record]:
        found = self._database.jobs(self.projects, states, owner=owner, limit=limit, offset=offset, search=search)
        return list(map(self._described, found))

    def unfinished(self, limit: int, offset: int) -> list[Record]:
        """Running jobs from the oldest, then waiting ones in their order."""
        running = self._database.jobs(self.projects, [RUNNING])[::-1]
        shown = running[offset : offset + limit]
        waiting = self._database.waiting(self.projects, limit - len(shown), max(offset - len(running), 0))
        return list(map(self._described, [*shown, *waiting]))

    def counts(self) -> dict[str, int]:
        return self._database.counts(self.projects)

    def jobs_at_work(self) -> int:
        return len(self._queue.jobs_at_work() & self._database.numbers(RUNNING, projects=self.projects))

    def actions(self, job: int | None = None, limit: int = 100, offset: int = 0) -> list[ActionRecord]:
        return self._database.actions(self.projects, job, limit, offset)

    def workers(self) -> list[Record]:
        workers = self._queue.pool.workers()
        return workers if self.projects is None else list(map(_without_load, workers))

    def nodes_out(self) -> list[Record]:
        """The nodes that are out. A token with projects is not told why, since the reason may name any job's file."""
        nodes = self._queue.pool.nodes_out()
        if self.projects is None:
            return nodes
        return [_without_load(node) | {"problem": "has lost its storage"} for node in nodes]

    def disk(self) -> Record:
        disk_space = self._queue.disk_space
        housekeeper = self._queue.housekeeper
        if self.projects is None:
            return {**disk_space.size(), **housekeeper.totals(), "problem": disk_space.problem}
        jobs = self._database.numbers(*STATES, projects=self.projects)
        uploads = self._database.uploads(self.projects)
        return {**dict.fromkeys(disk_space.size()), **housekeeper.totals(jobs, uploads), "problem": disk_space.problem}

    def _described(self, job: Record) -> Record:
        return self._queue.described(job, with_batch_jobs=self.projects is None)


def _without_load(worker: Record) -> Record:
    return worker | dict.fromkeys(_LOAD) | {"address": ""}
