"""How a farm's batch jobs are doing: the failures in a row, the pause that follows from them, and both in words."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass
from typing import TypedDict

from percogrid.scheduler.runners.batch_job import BatchJob

log = logging.getLogger("percogrid")

_FIRST_PAUSE = 1  # in seconds; it doubles with each failure
_LONGEST_PAUSE = 900
_MOST_WITHOUT_WORKER = 5  # batch jobs in a row


class BatchState(TypedDict):
    """The batch jobs as the pages, the metrics and the log show them."""

    queued: int
    queued_since: float | None
    running: int
    failures: int  # in a row
    failure: str | None  # the last of them
    is_failing: bool  # so often that waiting is unlikely to help


@dataclass
class FailureStreak:
    """The batch jobs that have failed in a row."""

    count: int = 0
    without_worker: int = 0  # of those, the ones that were refused or from which no worker joined
    last_message: str | None = None
    last_time: float = 0

    def add(self, message: str, job: BatchJob | None = None) -> None:
        """Count a job that has failed or, without one, a refusal. Jobs that were submitted together count once."""
        if job and job.submitted <= self.last_time:
            return
        self.count += 1
        if job is None or job.last_worker is None:
            self.without_worker += 1
        self.last_message = message
        self.last_time = time.time()
        log.warning("%s", message)

    def end(self) -> None:
        self.count = 0
        self.without_worker = 0
        self.last_message = None

    @property
    def is_hopeless(self) -> bool:
        return self.without_worker >= _MOST_WITHOUT_WORKER

    @property
    def is_pausing(self) -> bool:
        """Whether it is too soon after the last failure to submit another job."""
        if not self.count:
            return False
        pause: float = min(_FIRST_PAUSE * 2 ** min(self.count - 1, 20), _LONGEST_PAUSE)
        return time.time() - self.last_time < pause


def waiting_words(state: BatchState) -> str:
    """What a farm without a worker is waiting for."""
    parts = []
    if state["queued_since"] is not None:
        since = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(state["queued_since"]))
        parts.append(f"{_jobs_are(state['queued'])} queued, since {since}")
    if state["running"]:
        parts.append(f"{_jobs_are(state['running'])} starting workers")
    sentence = " and ".join(parts) or "a batch job will be submitted"
    if state["failures"]:
        return f"{sentence}. {state['failures']} failed in a row. {state['failure']}"
    return f"{sentence}."


def _jobs_are(count: int) -> str:
    return "1 batch job is" if count == 1 else f"{count} batch jobs are"
