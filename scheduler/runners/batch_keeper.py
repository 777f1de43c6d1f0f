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
from typing import Any, TypedDict

from percogrid.engine.errors import ClusterError
from percogrid.nodes.store.disk import storage_errors
from percogrid.scheduler.runners.batch_job import BatchJob, listed_jobs, logging_lines
from percogrid.scheduler.runners.batch_system import BatchSystem
from percogrid.scheduler.runners.wall_time import WallTime

log = logging.getLogger("percogrid")

_ROUND_SECONDS = 0.5
_COMMAND_SECONDS = 120
_REMIND_SECONDS = 60
_LIST_SECONDS = 2, 30  # the least and the most between two questions to the batch system
_LIST_LAGS_SECONDS = 15  # a new job may be missing from the list for so long
_FIRST_PAUSE = 1
_LONGEST_PAUSE = 900
_FAILURES_BORNE = 5  # in a row
_RESTART_SECONDS = 30  # within which a nanny has started its worker again
_SURPLUS_SECONDS = 30  # so that no job is given back between two steps
_YOUNG_SECONDS = 60
_RUNNING_OUT = 0.8  # of the wall time; workers retire soon after


class BatchState(TypedDict):
    queued: int
    queued_since: float | None
    running: int
    failures: int  # in a row
    failure: str | None  # the last of them
    is_failing: bool  # so often that waiting is unlikely to help


class BatchKeeper:
    def __init__(self, farm: BatchSystem, cluster: Any, least: int, scratch: Path) -> None:
        """`scratch` is a shared folder for the jobs' logs, unless the farm has a folder in which to keep them."""
        self.farm = farm
        self._cluster = cluster
        self._least = least
        self._logs = Path(farm.log_folder).absolute() if farm.log_folder else scratch
        self._jobs: dict[str, BatchJob] = {}
        self._failure: str | None = None
        self._failures = self._stillborn = 0  # in a row; the second counts those without any worker
        self._failed_at = self._listed_at = self._needed_at = self._reminded_at = 0.0
        self._is_listed = False  # whether the system's list shows these jobs at all, as it may not in a federation
        self._closing = threading.Event()
        self.wall_time = WallTime(farm.seconds, self._is_running_out)
        cluster.scheduler.add_plugin(self.wall_time)

    @contextmanager
    def running(self, at_once: int = 0) -> Iterator[BatchKeeper]:
        """`at_once` jobs are submitted here, so that a refusal by the batch system is heard."""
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
            "failures": self._failures,
            "failure": self._failure,
            "is_failing": self._stillborn >= _FAILURES_BORNE and not self._cluster.scheduler.workers,
        }

    def check(self) -> None:
        """For a job that has no server to wait on. Raises ClusterError once batch jobs only fail."""
        if not self._jobs and self.state()["is_failing"]:
            raise ClusterError(
                f"{self._stillborn} batch jobs in a row gave no worker. {self._failure}\n"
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
            except Exception as error:  # the keeper must outlive it
                log.warning("Cannot look after the batch jobs: %r", error)
                self._closing.wait(_LIST_SECONDS[1])

    def _round(self) -> None:
        self._ask_system()
        workers, target = self._cluster.sync(self._look)
        for job in list(self._jobs.values()):
            job.had_tasks |= workers.get(job.name, False)
            self._review(job, job.name in workers)
        wanted = min(max(math.ceil(target / self.farm.cores), self._least), self.farm.max_jobs)
        if wanted >= len(self._jobs):
            self._needed_at = time.time()
            self._grow(wanted)
            self._ask_system()
        elif time.time() - self._needed_at > _SURPLUS_SECONDS:
            idle = [job for job in reversed(self._jobs.values()) if not workers.get(job.name)]
            self._cancel(sorted(idle, key=lambda job: job.started is not None)[: len(self._jobs) - wanted])
        if wanted and not workers and time.time() - self._reminded_at > _REMIND_SECONDS and self.state()["queued"]:
            self._reminded_at = time.time()
            log.info("Waiting for a worker: %s", waiting_words(self.state()))

    async def _look(self) -> tuple[dict[str, bool], int]:
        """For each job with workers, whether any is busy; and how many workers the tasks could use."""
        busy: dict[str, bool] = {}
        for worker in self._cluster.scheduler.workers.values():
            name = _job_of(worker.name)
            busy[name] = busy.get(name, False) or bool(worker.processing or worker.has_what)
        return busy, self._cluster.scheduler.adaptive_target()

    def _ask_system(self) -> None:
        """Often while jobs are new, and else seldom, since sites mind."""
        youngest = min((time.time() - job.submitted for job in self._jobs.values()), default=0)
        pause = min(max(youngest / 5, _LIST_SECONDS[0]), _LIST_SECONDS[1])
        if not self._jobs or time.time() - self._listed_at < pause:
            return
        listed = listed_jobs(self.farm.system)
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
        is_young = job.age < min(_YOUNG_SECONDS, self.farm.seconds / 2)
        if has_worker:
            job.note_start()
            job.last_worker = time.time()
            if job.submitted > self._failed_at:
                self._stillborn = 0
                if not is_young:
                    self._failures = 0
                    self._failure = None
        if not (job.is_gone or job.fault or (not has_worker and self._is_over(job))):
            return
        if job.fault:
            self._note_failure(f"Batch job {job.number} was ended, because its node {job.fault}", job)
        elif job.last_worker is None:
            self._note_failure(f"Batch job {job.number} ended before any worker joined; {job.last_words()}", job)
        elif is_young and not job.had_tasks:
            self._note_failure(f"Batch job {job.number} ended after {job.age:.0f} s; {job.last_words()}", job)
        else:
            self._failures = 0
            self._failure = None
            self._stillborn = 0
            cause = "has used its wall time" if self._is_running_out(job.name) else "was ended early"
            log.info("Batch job %s %s", job.number, cause)
        self._cancel([job])

    def _is_over(self, job: BatchJob) -> bool:
        """Of a job without a worker."""
        if job.has_exited():
            return True
        if job.last_worker is None:
            return job.age > self.farm.seconds + _RESTART_SECONDS
        return self._is_running_out(job.name) or time.time() - job.last_worker > _RESTART_SECONDS

    def _is_running_out(self, name: str) -> bool:
        job = self._jobs.get(_job_of(name))
        return bool(job and job.age >= _RUNNING_OUT * self.farm.seconds)

    def _note_failure(self, failure: str, job: BatchJob | None = None) -> None:
        """Jobs that were submitted together fail together, and count once."""
        if job is None or job.submitted > self._failed_at:
            self._failures = self._failures + 1
            self._failed_at = time.time()
            self._failure = failure
            self._stillborn += job is None or job.last_worker is None
            log.warning("%s", failure)

    def _grow(self, wanted: int) -> None:
        """After a failure, one job at a time tries whether the cause has gone, and each after a longer pause."""
        while len(self._jobs) < wanted and not self._closing.is_set():
            if self._failures:
                pause = min(_FIRST_PAUSE * 2 ** min(self._failures - 1, 20), _LONGEST_PAUSE)
                is_tried = any(job.last_worker is None for job in self._jobs.values())
                if (is_tried and self._stillborn) or time.time() - self._failed_at < pause:
                    return
            try:
                self._submit()
            except ClusterError as refusal:
                self._note_failure(f"At the last try, {refusal}")

    def _submit(self) -> None:
        name = f"percogrid-{uuid.uuid4().hex[:8]}"
        path = self._logs / f"{name}.log"
        spec = self._cluster.new_spec
        prologue = [*logging_lines(path, bool(self.farm.log_folder)), *spec["options"]["job_script_prologue"]]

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
            for worker in [own for own in scheduler.workers.values() if _job_of(own.name) in names]:
                await scheduler.remove_worker(worker.address, stimulus_id="percogrid-batch-job", expected=True)
            await asyncio.gather(*(job.handle.close() for job in jobs), return_exceptions=True)

        with suppress(TimeoutError):  # its workers have been told to end, and it ends with them
            self._cluster.sync(cancel, callback_timeout=_COMMAND_SECONDS)
        for job in jobs:
            del self._jobs[job.name]
            if not self.farm.log_folder:
                with suppress(OSError):
                    job.log.unlink()


def _job_of(worker_name: object) -> str:
    """Dask numbers the workers of a job that has several."""
    return "-".join(str(worker_name).split("-")[:2])


def waiting_words(state: BatchState) -> str:
    """What a farm without a worker is waiting for."""
    words = []
    if state["queued_since"] is not None:
        since = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(state["queued_since"]))
        words.append(f"{state['queued']} batch job{'s are' if state['queued'] > 1 else ' is'} queued, since {since}")
    if state["running"]:
        words.append(f"{state['running']} batch job{'s are' if state['running'] > 1 else ' is'} starting workers")
    said = " and ".join(words) or "a batch job will be submitted"
    return f"{said}. {state['failures']} failed in a row. {state['failure']}" if state["failures"] else f"{said}."
