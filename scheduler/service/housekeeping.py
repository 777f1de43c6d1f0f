"""Measure what the workspace holds, and delete what is over the server's limits."""

from __future__ import annotations

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from percogrid.nodes.store import shared
from percogrid.nodes.store.stages import Store
from percogrid.scheduler.publishing.cache import Limits, Usage, clear, delete_folder, files_under, measure
from percogrid.scheduler.service.background import in_background
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.records import QUEUED, RUNNING, STATES
from percogrid.scheduler.service.sqlite_store import time_text
from percogrid.scheduler.service.uploads import Uploads
from percogrid.scheduler.service.workspace import Workspace

log = logging.getLogger("percogrid")

_LEAST_PAUSE = 1
_LONGEST_PAUSE = 60
_PAUSE_PER_SECOND_WORKED = 20  # so that a workspace of any size costs a twentieth of a core at most
_MOST_LOOSE_LINES = 100_000  # of the log, about nodes, logins and jobs that are gone
_FOR_EVER = 500 * 365 * 24 * 3600  # longer would leave the calendar


@dataclass(frozen=True)
class Retention:
    """What a server keeps. The ages are in seconds, and None is for ever."""

    cache: Limits
    results: float | None
    log: float | None

    def expiry(self, finished: str | None) -> str | None:
        """When a job that has ended will be deleted."""
        if finished is None or self.results is None:
            return None
        return time_text(datetime.fromisoformat(finished) + timedelta(seconds=min(self.results, _FOR_EVER)))


class Housekeeper:
    """A thread that measures the workspace, and deletes what `Retention` does not keep."""

    def __init__(
        self,
        workspace: Workspace,
        database: JobDatabase,
        uploads: Uploads,
        retention: Retention,
        expire: Callable[[int, str], None],
    ) -> None:
        """The function `expire` deletes a job that ended before a time."""
        self._workspace = workspace
        self._database = database
        self._uploads = uploads
        self._retention = retention
        self._expire = expire
        self._measured: dict[int, tuple[object, Usage]] = {}
        self._upload_bytes: dict[str, int] = {}
        self._changed = threading.Event()
        self._closing = threading.Event()

    def running(self) -> AbstractContextManager[None]:
        return in_background("housekeeping", self._keep_house, self._closing, self._changed)

    def wake(self) -> None:
        self._changed.set()

    def totals(self, jobs: set[int] | None = None, uploads: set[str] | None = None) -> dict[str, int]:
        """The bytes in use at the last round: by everything, or by some jobs and their uploads."""
        folders = [usage for job, (_, usage) in self._measured.items() if jobs is None or job in jobs]
        upload_sizes = [size for name, size in self._upload_bytes.items() if uploads is None or name in uploads]
        return {
            "result_bytes": sum(usage.result_bytes for usage in folders),
            "kept_bytes": sum(usage.kept_bytes for usage in folders),
            "upload_bytes": sum(upload_sizes),
        }

    def usage(self, job: int) -> Usage | None:
        return self._measured.get(job, (None, None))[1]

    def _keep_house(self) -> None:
        ages = [_LONGEST_PAUSE if age is None else age / 2 for age in (self._retention.results, self._retention.log)]
        while not self._closing.is_set():
            self._changed.clear()
            start = time.thread_time()
            with _errors_logged("tidy the workspace"):
                self._round()
            self._closing.wait(max(_LEAST_PAUSE, _PAUSE_PER_SECOND_WORKED * (time.thread_time() - start)))
            self._changed.wait(min(_LONGEST_PAUSE, *ages))

    def _round(self) -> None:
        retention = self._retention
        before = _ago(retention.results)
        for job in self._database.ended_before(before):
            if not self._closing.is_set():
                with _errors_logged(f"delete the expired job {job}"):
                    self._expire(job, before)
        with _errors_logged("sweep the uploads"):
            self._uploads.sweep()
        folders = self._workspace.result_folders()
        for job in folders.keys() - self._database.numbers(*STATES):
            if self._database.was_deleted(job, EVERYTHING):  # and a job that was slow to stop has written there since
                delete_folder(folders.pop(job))
        self._measure(folders)
        spared = map(self._workspace.results, self._database.in_use())
        excess = retention.cache.excess([usage for _, usage in self._measured.values()], spared)
        cleared = [usage for usage in excess if not self._closing.is_set() and clear(usage.output)]
        if cleared:
            freed = sum(usage.kept_bytes for usage in cleared)
            self._database.note("disk", "", "cleared cached work", f"{freed / 2**20:,.1f} MiB of {len(cleared)} job(s)")
            self._measure(folders)
            self.wake()  # what they shared with other jobs now counts with those
        self._database.trim_log(_ago(retention.log), _MOST_LOOSE_LINES)

    def _measure(self, folders: dict[int, Path]) -> None:
        """Measure the jobs' folders.

        A folder is walked again only if a job or a cleaner has been in it, or in one that it shares files with.
        """
        unfinished = self._database.numbers(QUEUED, RUNNING)
        first = self._database.families()
        stamps = defaultdict[int, dict[int, int | None]](dict)
        measured = {}
        for job, folder in folders.items():
            stamps[first.get(job, job)][job] = None if job in unfinished else _stamp(Store(folder).root)
        for job, folder in folders.items():
            if self._closing.is_set():
                return
            stamp = stamps[first.get(job, job)]
            known = self._measured.get(job)
            if known and job not in unfinished and known[0] == stamp:
                measured[job] = known
            else:
                measured[job] = (stamp, measure(folder))
        self._measured = measured
        self._upload_bytes = {
            folder.name: sum(status.st_size for _, status in files_under(folder))
            for folder in self._workspace.uploads("").glob("*")
        }


def _stamp(folder: Path) -> int:
    try:
        return shared.status(folder).st_mtime_ns
    except OSError:
        return 0


def _ago(seconds: float | None) -> str:
    """The time so many seconds ago. For None, it is a text that sorts before every stored time."""
    return "" if seconds is None else time_text(datetime.now(UTC) - timedelta(seconds=min(seconds, _FOR_EVER)))


@contextmanager
def _errors_logged(chore: str) -> Iterator[None]:
    """Log an error, such as lost storage, and go on with the next chore."""
    try:
        yield
    except Exception as error:
        log.warning("Cannot %s: %s", chore, error)
