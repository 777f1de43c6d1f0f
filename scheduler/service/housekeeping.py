"""Measure what the workspace holds, and clear the kept work that is over the server's limits."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from percogrid.nodes.store.fresh import fresh
from percogrid.nodes.store.stages import Store
from percogrid.scheduler.publishing.kept_work import Limits, Usage, clear, delete_folder, files_under, measure
from percogrid.scheduler.service.database import QUEUED, RUNNING, STATES, JobDatabase
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.workspace import Workspace

log = logging.getLogger("percogrid")

_LEAST_PAUSE, _LONGEST_PAUSE = 2, 60
_PAUSE_PER_SECOND_WORKED = 20  # so that a workspace of any size costs a twentieth of a core at most


class Housekeeper:
    def __init__(self, workspace: Workspace, database: JobDatabase, limits: Limits) -> None:
        self._workspace, self._database, self._limits = workspace, database, limits
        self._measured: dict[int, tuple[object, Usage]] = {}
        self._upload_bytes: dict[str, int] = {}
        self._changed, self._closing = threading.Event(), threading.Event()

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._keep_house, name="percogrid-housekeeping", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._closing.set()
            self.wake()
            thread.join()

    def wake(self) -> None:
        self._changed.set()

    def totals(self, jobs: set[int] | None = None, uploads: set[str] | None = None) -> dict[str, int]:
        """As of the last round: of everything, or of some jobs and their uploads."""
        folders = [usage for job, (_, usage) in self._measured.items() if jobs is None or job in jobs]
        return {
            "result_bytes": sum(one.result_bytes for one in folders),
            "kept_bytes": sum(one.kept_bytes for one in folders),
            "upload_bytes": sum(
                size for name, size in self._upload_bytes.items() if uploads is None or name in uploads
            ),
        }

    def usage(self, job: int) -> Usage | None:
        return self._measured.get(job, (None, None))[1]

    def _keep_house(self) -> None:
        while not self._closing.is_set():
            self._changed.clear()
            start = time.thread_time()
            try:
                self._round()
            except Exception as error:  # such as lost storage; housekeeping must outlive it
                log.warning("Cannot tidy the workspace: %s", error)
            self._closing.wait(max(_LEAST_PAUSE, _PAUSE_PER_SECOND_WORKED * (time.thread_time() - start)))
            self._changed.wait(_LONGEST_PAUSE)

    def _round(self) -> None:
        folders = self._workspace.result_folders()
        known, unfinished = self._database.numbers(*STATES), self._database.numbers(QUEUED, RUNNING)
        for job in folders.keys() - known:
            if self._database.was_deleted(job, EVERYTHING):  # and a task that was running has written there since
                delete_folder(folders.pop(job))
        self._measure(folders, unfinished)
        spared = [self._workspace.results(job) for job in self._database.numbers(QUEUED, RUNNING)]
        excess = self._limits.excess([usage for _, usage in self._measured.values()], spared)
        if cleared := [one for one in excess if not self._closing.is_set() and clear(one.output)]:
            freed = sum(one.kept_bytes for one in cleared)
            self._database.note("disk", "", "cleared kept work", f"{freed / 2**20:,.1f} MiB of {len(cleared)} job(s)")
            self._measure(folders, unfinished)

    def _measure(self, folders: dict[int, Path], unfinished: set[int]) -> None:
        """A folder is walked again only if a job or a cleaner has been in it."""
        measured = {}
        for job, folder in folders.items():
            if self._closing.is_set():
                return
            stamp, known = None if job in unfinished else _stamp(Store(folder).root), self._measured.get(job)
            measured[job] = known if known and stamp is not None and known[0] == stamp else (stamp, measure(folder))
        self._measured = measured
        self._upload_bytes = {
            folder.name: sum(status.st_size for _, status in files_under(folder))
            for folder in self._workspace.uploads("").glob("*")
        }


def _stamp(folder: Path) -> int:
    try:
        return fresh(folder).stat().st_mtime_ns
    except OSError:
        return 0
