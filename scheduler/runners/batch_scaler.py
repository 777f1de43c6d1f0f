"""Keep as many batch jobs as the work needs, whatever ends one.

Dask's own scaling never replaces a job of several workers, nor one that ends before its workers have joined.
"""

from __future__ import annotations

import asyncio
import logging
import math
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from percogrid.engine.errors import ClusterError
from percogrid.nodes.store.disk import storage_errors
from percogrid.scheduler.runners.batch_job import BatchJob, listed_jobs, logging_lines
from percogrid.scheduler.runners.batch_state import BatchState, FailureStreak, waiting_words
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.runners.wall_time import WallTime

log = logging.getLogger("percogrid")

_ROUND_SECONDS = 0.5
_COMMAND_SECONDS = 120
_REMIND_SECONDS = 60
_LEAST_LIST_SECONDS = 2  # between two questions to the batch system
_MOST_LIST_SECONDS = 30
_LIST_LAGS_SECONDS = 15  # a new job may be missing from the list for so long
_RESTART_SECONDS = 30  # within which a nanny has started its worker again
_SURPLUS_SECONDS = 30  # so that no job is given back between two steps
_YOUNG_SECONDS = 60  # a job that ends sooner, without having had a task, has failed
_RUNNING_OUT = 0.8  # of the wall time; workers retire soon after


class BatchScaler:
    """A thread that submits batch jobs as tasks come, replaces those that end, and cancels the idle ones."""

    def __init__(self, batch_system: BatchSystem, cluster: Any, least: int, scratch: Path) -> None:
        """The jobs write their logs into the shared folder `scratch`, unless the batch system has a `log_folder`."""
        self.batch_system = batch_system
        self._cluster = cluster
        self._least = least
        self._logs = Path(batch_system.log_folder).absolute() if batch_system.log_folder else scratch
        self._jobs: dict[str, BatchJob] = {}
        self._failures = FailureStreak()
        self._listed_at = 0.0  # when the batch system was last asked
        self._needed_at = 0.0  # when all the jobs were last needed
        self._reminded_at = 0.0
        self._is_listed = False  # whether the system's list shows these jobs at all, as it may not in a federation
        self._closing = threading.Event()
        self.wall_time = WallTime(batch_system.seconds, self._is_running_out)
        cluster.scheduler.add_plugin(self.wall_time)

    @contextmanager
    def running(self, at_once: int = 0) -> Iterator[BatchScaler]:
        """Start the thread. `at_once` jobs are submitted before that, so that the caller hears of a refusal."""
        thread = threading.Thread(target=self._keep, name="percogrid-batch-jobs", daemon=True)
        with storage_errors(self._logs):
            self._logs.mkdir(parents=True, exist_ok=True)
        try:
            for _ in range(at_once):
                self._submit()
            self._ask_system()
            thread.start()
            yield self
        finally:
            self._closing.set()
            if thread.is_alive():
                thread.join()
            self._cancel(list(self._jobs.values()))

    def state(self) -> BatchState:
        jobs = list(self._jobs.values())
        queued = [job.submitted for job in jobs if job.started is None]
        return {
            "queued": len(queued),
            "queued_since": min(queued, default=None),
            "running": len(jobs) - len(queued),
            "failures": self._failures.count,
            "failure": self._failures.last_message,
            "is_failing": self._failures.is_hopeless and not self._cluster.scheduler.workers,
        }

    def check(self) -> None:
        """Raise ClusterError once batch jobs only fail. A server does not ask, since its jobs wait on."""
        if not self._jobs and self.state()["is_failing"]:
            raise ClusterError(
                f"{self._failures.without_worker} batch jobs in a row gave no worker. {self._failures.last_message}\n"
                "Put that right and run the same command again; finished work is kept."
            )

    def dismiss(self, worker_name: object, fault: str) -> None:
        """End the job of a worker that cannot do its work."""
        job = self._jobs.get(_job_of(worker_name))
        if job:
            job.fault = fault

    def _keep(self) -> None:
        while not self._closing.wait(_ROUND_SECONDS):
            try:
                self._round()
            except Exception as error:  # the scaler must outlive it
                log.warning("Cannot look after the batch jobs: %r", error)
                self._closing.wait(_MOST_LIST_SECONDS)

    def _round(self) -> None:
        self._ask_system()
        workers, target = self._cluster.sync(self._look)
        for job in list(self._jobs.values()):
            job.had_tasks |= workers.get(job.name, False)
            self._review(job, job.name in workers)
        wanted = min(max(math.ceil(target / self.batch_system.cores), self._least), self.batch_system.max_jobs)
        if wanted >= len(self._jobs):
            self._needed_at = time.time()
            self._grow(wanted)
            self._ask_system()
        elif time.time() - self._needed_at > _SURPLUS_SECONDS:
            idle = [job for job in reversed(self._jobs.values()) if not workers.get(job.name)]
            queued_first = sorted(idle, key=lambda job: job.started is not None)
            self._cancel(queued_first[: len(self._jobs) - wanted])
        if wanted and not workers and time.time() - self._reminded_at > _REMIND_SECONDS and self.state()["queued"]:
            self._reminded_at = time.time()
            log.info("Waiting for a worker: %s", waiting_words(self.state()))

    async def _look(self) -> tuple[dict[str, bool], int]:
        """Whether any worker is busy, for each job that has workers; and how many workers the tasks could use."""
        busy: dict[str, bool] = {}
        for worker in self._cluster.scheduler.workers.values():
            name = _job_of(worker.name)
            busy[name] = busy.get(name, False) or bool(worker.processing or worker.has_what)
        return busy, self._cluster.scheduler.adaptive_target()

    def _ask_system(self) -> None:
        """Read the batch system's list of jobs: often while jobs are new, and else seldom, since sites mind."""
        youngest = min((time.time() - job.submitted for job in self._jobs.values()), default=0)
        pause = min(max(youngest / 5, _LEAST_LIST_SECONDS), _MOST_LIST_SECONDS)
        if not self._jobs or time.time() - self._listed_at < pause:
            return
        listed = listed_jobs(self.batch_system.system)
        self._listed_at = time.time()
        if listed is None:
            return
        self._is_listed |= any(job.number in listed for job in self._jobs.values())
        for job in self._jobs.values():
            job.was_listed |= job.number in listed
            is_due = job.was_listed or (self._is_listed and time.time() - job.submitted > _LIST_LAGS_SECONDS)
            job.is_gone = is_due and listed.get(job.number, "ended") == "ended"
            if listed.get(job.number) == "running":
                job.note_start()

    def _review(self, job: BatchJob, has_worker: bool) -> None:
        """Note a job's workers. If the job is over, say why, count it if it has failed, and cancel it."""
        is_young = job.age < min(_YOUNG_SECONDS, self.batch_system.seconds / 2)
        if has_worker:
            job.note_start()
            job.last_worker = time.time()
            if job.submitted > self._failures.last_time:
                self._failures.without_worker = 0
                if not is_young:
                    self._failures.end()
        if not (job.is_gone or job.fault or (not has_worker and self._is_over(job))):
            return
        if job.fault:
            self._failures.add(f"Batch job {job.number} was ended, because its node {job.fault}", job)
        elif job.last_worker is None:
            self._failures.add(f"Batch job {job.number} ended before any worker joined; {job.log_excerpt()}", job)
        elif is_young and not job.had_tasks:
            self._failures.add(f"Batch job {job.number} ended after {job.age:.0f} s; {job.log_excerpt()}", job)
        else:
            self._failures.end()
            cause = "has used its wall time" if self._is_running_out(job.name) else "was ended early"
            log.info("Batch job %s %s", job.number, cause)
        self._cancel([job])

    def _is_over(self, job: BatchJob) -> bool:
        """Whether a job that has no worker now will not get one any more."""
        if job.has_exited():
            return True
        if job.last_worker is None:
            return job.age > self.batch_system.seconds + _RESTART_SECONDS
        return self._is_running_out(job.name) or time.time() - job.last_worker > _RESTART_SECONDS

    def _is_running_out(self, name: str) -> bool:
        job = self._jobs.get(_job_of(name))
        return bool(job and job.age >= _RUNNING_OUT * self.batch_system.seconds)

    def _grow(self, wanted: int) -> None:
        """Submit the jobs that are lacking. After a failure, one at a time tries whether the cause has gone."""
        while len(self._jobs) < wanted and not self._closing.is_set():
            is_being_tried = any(job.last_worker is None for job in self._jobs.values())
            if self._failures.is_pausing or (is_being_tried and self._failures.without_worker):
                return
            try:
                self._submit()
            except ClusterError as refusal:
                self._failures.add(f"At the last try, {refusal}")

    def _submit(self) -> None:
        name = f"percogrid-{uuid.uuid4().hex[:8]}"
        path = self._logs / f"{name}.log"
        spec = self._cluster.new_spec
        prologue = [*logging_lines(path, bool(self.batch_system.log_folder)), *spec["options"]["job_script_prologue"]]

        async def submit() -> Any:
            options = {**spec["options"], "job_script_prologue": prologue}
            handle = spec["cls"](self._cluster.scheduler.address, name=name, **options)
            await handle.start()
            return handle

        try:
            self._jobs[name] = BatchJob(name, self._cluster.sync(submit, callback_timeout=_COMMAND_SECONDS), path)
        except (OSError, RuntimeError, ValueError) as error:
            raise ClusterError(f"the batch system did not take the job: {str(error).strip()}") from error
        self._listed_at = 0  # to ask before the job can end

    def _cancel(self, jobs: Sequence[BatchJob]) -> None:
        names = {job.name for job in jobs}
        scheduler = self._cluster.scheduler

        async def cancel() -> None:
            leaving = [worker for worker in scheduler.workers.values() if _job_of(worker.name) in names]
            for worker in leaving:
                await scheduler.remove_worker(worker.address, stimulus_id="percogrid-batch-job", expected=True)
            await asyncio.gather(*(job.handle.close() for job in jobs), return_exceptions=True)

        with suppress(TimeoutError):  # its workers have been told to end, and it ends with them
            self._cluster.sync(cancel, callback_timeout=_COMMAND_SECONDS)
        for job in jobs:
            del self._jobs[job.name]
            if not self.batch_system.log_folder:
                with suppress(OSError):
                    job.log.unlink()


def _job_of(worker_name: object) -> str:
    """The name of a worker's batch job. Dask adds a number to it if the job has several workers."""
    return "-".join(str(worker_name).split("-")[:2])
