"""Whether the workspace's disk has room, and which jobs wait until it has more."""

from __future__ import annotations

import logging
import shutil
import time
from pathlib import Path

from percogrid.engine.errors import DiskFull, StorageError
from percogrid.nodes.store.disk import write_refusal
from percogrid.scheduler.service.database import JobDatabase

log = logging.getLogger("percogrid")

_LEAST_FREE = 2**20
_TRY_AGAIN_SECONDS = 300  # a quota that was raised does not show as free space


class DiskSpace:
    """The free space of the workspace's disk, and the jobs that are held until there is more."""

    def __init__(self, folder: Path, database: JobDatabase) -> None:
        self._folder = folder
        self._database = database
        self._held: dict[int, tuple[int, float]] = {}  # for each job, the free bytes and the time when it stopped
        self._logged_problem: str | None = None
        self.refusal: str | None = None  # why nothing at all can be written, as of the last look

    def _free(self) -> int:
        return self.size()["free_bytes"]

    def size(self) -> dict[str, int]:
        try:
            disk = shutil.disk_usage(self._folder)
        except OSError:  # the mount is lost
            return {"total_bytes": 0, "free_bytes": 0}
        return {"total_bytes": disk.total, "free_bytes": disk.free}

    def look(self) -> str | None:
        """Try to write now, and give the reason if nothing can be written."""
        cause = write_refusal(self._folder)
        size = self.size()
        if size["total_bytes"] and size["free_bytes"] < _LEAST_FREE:
            self.refusal = "the workspace's disk is full"
        else:
            self.refusal = cause and f"the workspace cannot be written to ({cause})"
        return self.refusal

    @property
    def problem(self) -> str | None:
        return self.refusal or ("the workspace's disk is too full for a job to go on" if self._held else None)

    def require(self) -> None:
        refusal = self.look()
        if refusal:
            raise DiskFull(f"{refusal}: {self._folder}. Delete jobs or run `percogrid clean` there, then try again")

    def explains(self, failure: StorageError) -> bool:
        """Whether a full or unwritable disk is the cause of a failure."""
        return isinstance(failure, DiskFull) or bool(self.look())

    def hold(self, job: int) -> None:
        """Hold a job that found no room until more is free than now, when it has just removed its drafts."""
        free = 0 if self.look() else self._free()
        self._held[job] = (free, time.monotonic())
        self._log_change()

    def forget(self, job: int) -> None:
        self._held.pop(job, None)

    def holds(self, job: int) -> bool:
        return job in self._held

    def review(self) -> None:
        """Let the held jobs go when there is more room, and log each change."""
        if not self.look():
            free = self._free()
            for job, (free_then, since) in list(self._held.items()):
                if free >= free_then + _LEAST_FREE or time.monotonic() - since > _TRY_AGAIN_SECONDS:
                    self.forget(job)
            self._database.catch_up()
        self._log_change()

    def _log_change(self) -> None:
        problem = self.problem
        if problem != self._logged_problem:
            self._logged_problem = problem
            log.warning("%s: %s", self._folder, f"jobs wait, because {problem}" if problem else "there is room again")
            self._database.note("disk", "", "out of room" if problem else "has room again", problem or "")
