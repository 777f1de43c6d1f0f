"""The queue: takes jobs in, and runs them through the same code as `percogrid run`.

Small and large jobs wait in lanes of their own, and the tasks of a smaller job go first among those
of equal priority. So a small job never waits for a huge one.
"""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

from percogrid.engine.errors import PercogridError, UsageError
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.job import run_job
from percogrid.scheduler.planning.plan import Plan, unpacked_bytes
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.runners.tasks import Cancelled, Runner
from percogrid.scheduler.service.database import CANCELLED, DONE, FAILED, QUEUED, RUNNING, JobDatabase, Record
from percogrid.scheduler.service.pool import Pool
from percogrid.scheduler.service.requests import plan_of
from percogrid.scheduler.service.workspace import Workspace
from percogrid.scheduler.steps.dispatch import Progress

log = logging.getLogger("percogrid")

_SMALL_BYTES = 128 * 2**20
_FAR_LARGER, _LARGE_LOOKED_AT = 4, 50
_LARGE_AT_ONCE, _MAX_SMALL_AT_ONCE = 4, 256
_SIZE_CLASSES = 100  # more than the bits of any size, so that priority always outranks size


@dataclass
class _Active:
    """A running job. It is also the job's executor."""

    job: Record
    pool: Pool
    progress: dict[str | None, Progress] = field(default_factory=dict)
    runner: Runner | None = None
    is_stopped: bool = False

    @contextmanager
    def started(self, shared_file: Path) -> Iterator[tuple[Runner, Budget]]:
        while not (self.pool.can_take_work or self.is_stopped):
            time.sleep(0.2)
        priority = self.job["priority"] * _SIZE_CLASSES - self.job["bytes"].bit_length()
        self.runner, budget = self.pool.runner(shared_file, priority)
        if self.is_stopped:
            self.runner.cancel()
        yield self.runner, budget

    def stop(self) -> None:
        self.is_stopped = True
        if self.runner:
            self.runner.cancel()

    def note(self, progress: Progress) -> None:
        self.progress[progress.dataset] = progress
        if progress.step in ("Done", "Failed"):
            del self.progress[progress.dataset]


class JobQueue:
    def __init__(self, workspace: Workspace, database: JobDatabase, pool: Pool) -> None:
        self.workspace, self.database, self.pool = workspace, database, pool
        self._active: dict[int, _Active] = {}
        self._changed, self._closing = threading.Event(), False

    @contextmanager
    def running(self) -> Iterator[None]:
        dispatcher = threading.Thread(target=self._dispatch, name="percogrid-queue", daemon=True)
        dispatcher.start()
        try:
            yield
        finally:
            self._closing = True
            self._changed.set()
            dispatcher.join()
            for active in list(self._active.values()):
                active.stop()
            while self._active:
                self._changed.clear()
                self._changed.wait(0.2)

    def submit(self, request: Record) -> int:
        plan = plan_of(request, self.workspace, self.workspace.folder / "results" / uuid.uuid4().hex)
        runs = {(dataset.name, run.name): unpacked_bytes(run) for dataset in plan.datasets for run in dataset.runs}
        job = self.database.add(request, sum(runs.values()), list(runs))
        self._changed.set()
        return job

    def cancel(self, job: int) -> None:
        if not self.database.move(job, [QUEUED, RUNNING], CANCELLED, "cancelled"):
            raise UsageError(f"job {job} has ended, so it cannot be cancelled")
        if active := self._active.get(job):
            active.stop()

    def retry(self, job: int) -> None:
        if not self.database.move(job, [FAILED, CANCELLED], QUEUED, "retried"):
            raise UsageError(f"job {job} has neither failed nor been cancelled, so it cannot be retried")
        self._changed.set()

    def described(self, job: Record) -> Record:
        active = self._active.get(job["id"]) if job["state"] == RUNNING else None
        steps = (
            [asdict(step) for step in list(active.progress.values()) if step.dataset or step.total > 1]
            if active
            else []
        )
        return {**job, "output": str(self.workspace.results(job["id"])), "progress": steps}

    def _dispatch(self) -> None:
        while not self._closing:
            self._changed.wait(1)
            self._changed.clear()
            try:
                # A job that a kill, a stop or a full disk has cut short goes on from its finished stages.
                for job in self.database.jobs(RUNNING):
                    if job["id"] not in self._active:
                        self.database.move(job["id"], [RUNNING], QUEUED, "resumed")
                self._start_waiting(0, _SMALL_BYTES, min(self.pool.slots + 2, _MAX_SMALL_AT_ONCE))
                self._start_waiting(_SMALL_BYTES + 1, 2**62, _LARGE_AT_ONCE)
            except Exception as error:  # such as a full disk; the queue must outlive it
                log.warning("Cannot start a job: %s", error)

    def _start_waiting(self, least: int, most: int, places: int) -> None:
        lane = [active.job for active in list(self._active.values()) if least <= active.job["bytes"] <= most]
        for job in self.database.waiting(least, most, _LARGE_LOOKED_AT if least else places):
            # A job needs no free place among those of lower priority, nor among far larger ones.
            rivals = (
                other["priority"] >= job["priority"] and other["bytes"] <= _FAR_LARGER * job["bytes"] for other in lane
            )
            has_place = sum(rivals) < places
            if has_place and job["id"] not in self._active and not self._closing:
                self._active[job["id"]] = active = _Active(job, self.pool)
                is_started = False
                try:
                    is_started = self.database.move(job["id"], [QUEUED], RUNNING, "started")
                finally:
                    if not is_started:
                        del self._active[job["id"]]
                if is_started:
                    lane.append(job)
                    threading.Thread(target=self._run, args=[active], name="percogrid-job", daemon=True).start()

    def _run(self, active: _Active) -> None:
        number, error = active.job["id"], None
        try:
            try:
                plan = plan_of(active.job["request"], self.workspace, self.workspace.results(number))
                run_job(plan, active, active.note, partial(self._record, number, plan), is_shared=True)
                runs = self.database.runs(number)
                if errors := [run["error"] for run in runs if run["error"]]:
                    error = f"{len(errors)} of {len(runs)} run(s) failed. The first: {errors[0]}"
            except Cancelled:
                return  # it is marked as cancelled, or stays running so that the next start resumes it
            except Exception as failure:
                log.debug("Job %d failed", number, exc_info=True)
                error = str(failure) if isinstance(failure, PercogridError) else f"unexpected {failure!r}"
            self.database.move(number, [RUNNING], FAILED if error else DONE, FAILED if error else DONE, error)
        finally:
            del self._active[number]
            self._changed.set()

    def _record(self, number: int, plan: Plan, done: Outcome) -> None:
        summary = None if done.error else read_summary(plan.output / done.dataset)
        counts = {level: accepted["0.01"] for level, accepted in summary["counts"].items()} if summary else {}
        record = {
            "name": done.dataset,
            "error": done.error,
            "complete": bool(summary and summary["complete"]),
            "counts": counts,
        }
        runs = next(dataset.runs for dataset in plan.datasets if dataset.name == done.dataset)
        self.database.record_dataset(
            number, record, {run.name: done.failed_runs.get(run.name) or done.error for run in runs}
        )
