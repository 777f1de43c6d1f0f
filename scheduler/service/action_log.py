"""The job database's log of actions on jobs, runs, nodes and tokens."""

from __future__ import annotations

from typing import cast

from percogrid.scheduler.service.projects import Projects, project_condition
from percogrid.scheduler.service.records import ActionRecord
from percogrid.scheduler.service.sqlite_store import SqliteStore, now, storable

_INSERT = "INSERT INTO actions (time, kind, job, name, action, detail, actor, project) VALUES (?,?,?,?,?,?,?,{project})"


class ActionLog(SqliteStore):
    """The table `actions`. `JobDatabase` extends it, so that a change and its line in the log are one transaction."""

    def note(
        self, kind: str, name: str, action: str, detail: str = "", actor: str = "", project: str | None = None
    ) -> None:
        """Log an action that concerns no job."""
        values = (now(), kind, None, storable(name), action, storable(detail), actor, project)
        self.write_soon(_INSERT.format(project="?"), *values)

    def _log_job(self, job: int, action: str, detail: str | None, *, actor: str = "", run: str = "") -> None:
        """Log an action on a job, or on one of its runs, within the transaction that is open."""
        statement = _INSERT.format(project="(SELECT project FROM jobs WHERE id = ?)")
        kind = "run" if run else "job"
        self._db.execute(statement, (now(), kind, job, run, action, storable(detail) or "", actor, job))

    def actions(self, projects: Projects, job: int | None, limit: int, offset: int) -> list[ActionRecord]:
        """The lines of these projects, or only those of one job, the newest first."""
        in_projects, names = project_condition(projects)
        of_job = "job = ?" if job else "? IS NULL"
        query = f"SELECT * FROM actions WHERE {of_job} AND {in_projects} ORDER BY id DESC LIMIT ? OFFSET ?"
        return cast(list[ActionRecord], self.select(query, job, *names, limit, offset))

    def was_deleted(self, job: int, projects: Projects) -> bool:
        in_projects, names = project_condition(projects)
        query = f"SELECT 1 FROM actions WHERE job = ? AND action = 'deleted' AND {in_projects}"
        return bool(self.select(query, job, *names))

    def trim_log(self, before: str, most: int) -> None:
        """Delete the lines before a time, and of those that are about no existing job all but the `most` newest."""
        has_no_job = "coalesce(job, 0) NOT IN (SELECT id FROM jobs)"
        newest_to_go = f"SELECT id FROM actions WHERE {has_no_job} ORDER BY id DESC LIMIT 1 OFFSET ?"
        excess = f"FROM actions WHERE time < ? OR (id <= ({newest_to_go}) AND {has_no_job})"
        if self.select(f"SELECT 1 {excess} LIMIT 1", before, most):
            with self.transaction() as db:
                db.execute(f"DELETE {excess}", [before, most])
