"""The queue: starts jobs in their order, and deletes them.

Small and large jobs wait in lanes of their own, and the tasks of a smaller job go first among those
of equal priority. So a small job never waits for a huge one.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress

from percogrid.engine import statuses
from percogrid.engine.errors import StorageError, UsageError
from percogrid.scheduler.runners.tasks import Cancelled
from percogrid.scheduler.service.database import JobDatabase, WatchedFile
from percogrid.scheduler.service.deletion import Deleter
from percogrid.scheduler.service.disk_space import DiskSpace
from percogrid.scheduler.service.housekeeping import Housekeeper, Retention
from percogrid.scheduler.service.intake import Intake
from percogrid.scheduler.service.outcome import JobExit
from percogrid.scheduler.service.pool import Pool
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.records import CANCELLED, DONE, ENDED, FAILED, QUEUED, RUNNING, Record
from percogrid.scheduler.service.running_job import RunningJob, plan_again, record_published
from percogrid.scheduler.service.status_line import status_line
from percogrid.scheduler.service.uploads import Uploads
from percogrid.scheduler.service.users import User
from percogrid.scheduler.service.workspace import Workspace

log = logging.getLogger("percogrid")

_SMALL_BYTES = 128 * 2**20  # of inputs, up to which a job is in the lane of small ones
_FAR_LARGER = 4  # a running job of so many times the bytes does not hold a waiting one back
_LARGE_LOOKED_AT = 50  # of the large jobs that wait, so many are considered in each round
_LARGE_AT_ONCE = 4
_MAX_SMALL_AT_ONCE = 256
_LOOK_SECONDS = 1
_STOP_SECONDS = 60


class JobQueue:
    """Takes jobs in, starts each in a thread when its turn comes, and cancels, retries and deletes them."""

    def __init__(self, workspace: Workspace, database: JobDatabase, pool: Pool, retention: Retention) -> None:
        self.workspace = workspace
        self.database = database
        self.pool = pool
        self.disk_space = DiskSpace(workspace.folder, database)
        self.uploads = Uploads(workspace, database)
        self.housekeeper = Housekeeper(workspace, database, self.uploads, retention, self._expire)
        self._intake = Intake(workspace, database, self.uploads)
        self._retention = retention
        self._deleter = Deleter(workspace, database, self.uploads)
        self._active: dict[int, RunningJob] = {}
        self._deleting: set[int] = set()
        self._starting = threading.Lock()  # so that no job starts between being stopped and being deleted
        self._changed = threading.Event()
        self._closing = False
        self.seconds_without_worker = 0.0  # while there has been work

    @contextmanager
    def running(self) -> Iterator[None]:
        self._mend_records()
        dispatcher = threading.Thread(target=self._dispatch, name="percogrid-queue", daemon=True)
        dispatcher.start()
        try:
            with self.housekeeper.running():
                yield
        finally:
            self._closing = True
            self._changed.set()
            dispatcher.join()
            stopping = list(self._active.values())
            for active in stopping:
                active.stop()
            for active in stopping:
                active.ended.wait()

    def _mend_records(self) -> None:
        """Bring the database in line with the disk, where the last server was killed between the two."""
        try:
            self._deleter.finish_interrupted()
            for job in self.database.jobs(EVERYTHING, [CANCELLED]):
                record_published(job, self.workspace, self.database)
        except StorageError as error:
            log.warning("Cannot finish what the last server had begun: %s", error)

    def submit(
        self,
        request: Record,
        user: User,
        watched: Sequence[WatchedFile] = (),
        absent: Sequence[str] = (),
        renamed: Collection[str] = (),
    ) -> int:
        """Check a job, queue it and give its number. `JobDatabase.add` and `Intake.submit` explain the rest."""
        self.disk_space.require()
        job = self._intake.submit(request, user, watched, absent, renamed)
        self._changed.set()
        return job

    def cancel(self, job: int, actor: str) -> None:
        if not self.database.move(job, [QUEUED, RUNNING], CANCELLED, "cancelled", actor=actor):
            raise UsageError(f"job {job} has ended, so it cannot be cancelled")
        self.disk_space.forget(job)
        active = self._active.get(job)
        if active:
            active.stop()

    def retry(self, job: int, actor: str) -> None:
        """Queue a failed or cancelled job again. One that could not start with its files as they are is refused."""
        found = self.database.required_job(job, EVERYTHING)
        if found["state"] in (FAILED, CANCELLED):
            plan_again(found, self.workspace, self.database)
        with self._starting:
            sources = [] if job in self._deleting else [FAILED, CANCELLED]
            is_queued = self.database.move(job, sources, QUEUED, "retried", actor=actor)
        if not is_queued:
            raise UsageError(f"job {job} has neither failed nor been cancelled, so it cannot be retried")
        self._changed.set()

    def delete(self, job: Record, actor: str) -> None:
        with self._starting:
            self._deleting.add(job["id"])
        self._delete(job, actor, job["description"])

    def _expire(self, number: int, before: str) -> None:
        """Delete a job that ended before a time, unless it has since been retried or added to."""
        with self._starting:
            job = self.database.job(number, EVERYTHING)
            if not (job and job["state"] in ENDED and job["finished"] < before) or number in self.database.in_use():
                return
            self._deleting.add(number)
        self._delete(job, "", f"expired: {job['description']}".removesuffix(": "))

    def _delete(self, job: Record, actor: str, detail: str) -> None:
        number = job["id"]
        try:
            with suppress(StorageError):
                self.database.move(number, [QUEUED, RUNNING], CANCELLED, "cancelled", actor=actor)
            active = self._active.get(number)
            if active:
                active.stop()
                active.ended.wait(_STOP_SECONDS)
            self._deleter.delete(job, actor, detail)
            self.disk_space.forget(number)
        finally:
            self._deleting.discard(number)
            self.housekeeper.wake()

    def described(self, job: Record, with_batch_jobs: bool) -> Record:
        """A stored job with its progress and what it waits for, as the API gives it.

        `state` is as stored. `phase` is "waiting" whenever the job gets no work done, whatever its state.
        """
        active = self._active.get(job["id"]) if job["state"] == RUNNING else None
        waiting_for = self._waiting_for(job, active) if job["state"] in (QUEUED, RUNNING) else None
        described = {
            **job,
            "output": str(self.workspace.results(job["id"])),
            "phase": job["state"],
            "waiting_for": waiting_for,
            "expires": self._retention.expiry(job["finished"]),
            "progress": [],
            "share_done": None,
            "seconds_left": None,
        }
        if active:
            described.update(active.progress.described())
        if waiting_for:
            described.update(phase="waiting", progress=[], seconds_left=None)
        batch_jobs = self.pool.batch_jobs() if with_batch_jobs else None  # whose logs may name any job's files
        described["status"] = status_line(described, self.disk_space.problem, batch_jobs)
        return described

    def jobs_at_work(self) -> set[int]:
        return set(self._active) if self.pool.has_worker else set()

    def _waiting_for(self, job: Record, active: RunningJob | None) -> str | None:
        if self.disk_space.holds(job["id"]) or (self.disk_space.refusal and not active):
            return "room"
        if not self.pool.has_worker:
            return "room" if self.disk_space.refusal else "worker"
        return "turn" if job["state"] == QUEUED else None

    def _dispatch(self) -> None:
        looked = time.monotonic() - _LOOK_SECONDS
        while not self._closing:
            try:
                passed = time.monotonic() - looked
                if passed >= _LOOK_SECONDS:
                    looked += passed
                    self._check_disk_and_workers(passed)
                if not self.disk_space.refusal:
                    self._start_jobs()
            except Exception as error:  # the queue must outlive it
                log.warning("Cannot start a job: %s", error)
            self._changed.wait(_LOOK_SECONDS)
            self._changed.clear()

    def _check_disk_and_workers(self, seconds_passed: float) -> None:
        self.disk_space.review()
        self.pool.keep_up(can_write=not self.disk_space.refusal)
        if self.disk_space.problem:
            self.housekeeper.wake()
        is_starved = not self.pool.has_worker and bool(self._active or self.database.numbers(QUEUED))
        self.seconds_without_worker = self.seconds_without_worker + seconds_passed if is_starved else 0
        if is_starved:
            for active in list(self._active.values()):
                active.progress.stood_still(seconds_passed)

    def _start_jobs(self) -> None:
        # A job that a kill, a stop or a full disk has cut short goes on from its finished stages.
        for job in self.database.numbers(RUNNING):
            if job not in self._active and job not in self._deleting and not self.disk_space.holds(job):
                self.database.move(job, [RUNNING], QUEUED, "resumed")
        if self.pool.can_take_work:
            small_at_once = min(self.pool.slots + 2, _MAX_SMALL_AT_ONCE)
            self._fill_lane(0, _SMALL_BYTES, places=small_at_once, candidates=small_at_once)
            self._fill_lane(_SMALL_BYTES + 1, 2**62, places=_LARGE_AT_ONCE, candidates=_LARGE_LOOKED_AT)

    def _fill_lane(self, min_bytes: int, max_bytes: int, *, places: int, candidates: int) -> None:
        """Start the waiting jobs of a range of sizes for which there is a place."""
        lane = [active.job for active in list(self._active.values()) if min_bytes <= active.job["bytes"] <= max_bytes]
        for job in self.database.ready(min_bytes, max_bytes, candidates):
            # A job needs no free place among those of lower priority, nor among far larger ones.
            rivals = sum(
                other["priority"] >= job["priority"] and other["bytes"] <= _FAR_LARGER * job["bytes"] for other in lane
            )
            if rivals < places and self._start(job):
                lane.append(job)

    def _start(self, job: Record) -> bool:
        with self._starting:
            if job["id"] in self._active or job["id"] in self._deleting or self._closing:
                return False
            active = RunningJob(job, self.workspace, self.database, self.pool)
            self._active[job["id"]] = active
            is_started = False
            try:
                is_started = self.database.move(job["id"], [QUEUED], RUNNING, "started")
            finally:
                if is_started:
                    threading.Thread(target=self._run, args=[active], name="percogrid-job", daemon=True).start()
                else:
                    self._end(active)
        return is_started

    def _run(self, active: RunningJob) -> None:
        number = active.job["id"]
        try:
            try:
                job_exit = active.run()
            except StorageError as failure:
                if self.disk_space.explains(failure):
                    raise
                job_exit = JobExit(statuses.FAILED, str(failure))
            state = DONE if job_exit.exit_status == statuses.DONE else FAILED
            self.database.move(number, [RUNNING], state, state, job_exit.error, exit_status=job_exit.exit_status)
        except Cancelled:
            pass  # it is marked as cancelled, or stays running so that the next start resumes it
        except StorageError as failure:
            log.warning("Job %d was cut short, and will be resumed: %s", number, failure)
            if self.disk_space.explains(failure) and not active.is_stopped:
                self.disk_space.hold(number)
        finally:
            self._end(active)
            self.housekeeper.wake()

    def _end(self, active: RunningJob) -> None:
        del self._active[active.job["id"]]
        active.ended.set()
        self._changed.set()
