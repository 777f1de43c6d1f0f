"""Tell a task that no batch job lasts long enough for from one that merely began late in its job."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import SchedulerPlugin

# A try had a whole batch job if it took this share of its worker's life, and at least this share of the wall time.
_MOST_OF_A_LIFE = 0.8
_LEAST_OF_THE_WALL_TIME = 0.25
# A task is given up after so many such tries, or once its tries have lost so many wall times in all.
_WHOLE_TRIES = 2
_WALL_TIMES_LOST = 4
_REMEMBERED = 10_000


@dataclass(frozen=True)
class Cut:
    """One try of a task, which the end of a batch job's time cut short."""

    seconds: float
    had_whole_job: bool


class WallTime(SchedulerPlugin):
    """A plugin of the scheduler that notes the tasks which the end of a batch job cuts short.

    Dask itself hands the tasks of a retired worker on without end, and blames those of a killed one.
    """

    def __init__(self, seconds: float, is_running_out: Callable[[str], bool]) -> None:
        """The function `is_running_out` says of a worker's name whether its batch job is at the end of its time."""
        self._seconds = seconds
        self._is_running_out = is_running_out
        self._workers: dict[str, tuple[Any, float]] = {}
        self._timed_out: deque[str] = deque(maxlen=_REMEMBERED)
        self.cuts: dict[Hashable, list[Cut]] = {}  # by Dask's key, until the task's runner takes them

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._workers[worker] = scheduler.workers[worker], time.monotonic()

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        state, joined = self._workers.pop(worker)
        if not self._is_running_out(str(state.name)):
            return
        self._timed_out.append(str(state.name))
        for key in [key for key in list(self.cuts) if key not in scheduler.tasks]:
            self.cuts.pop(key, None)
        enough = max(_MOST_OF_A_LIFE * (time.monotonic() - joined), _LEAST_OF_THE_WALL_TIME * self._seconds)
        for task, at_last_heartbeat in state.executing.items():
            seconds = at_last_heartbeat + time.time() - state.last_seen
            self.cuts[task.key] = [*self.cuts.get(task.key, ()), Cut(seconds, seconds >= enough)]

    def has_ended(self, worker_name: object) -> bool:
        """Whether a worker left because its batch job had used its time."""
        return str(worker_name) in self._timed_out

    def is_outlasted(self, cuts: Sequence[Cut]) -> bool:
        """Whether a task that was cut short in these ways is too long for any batch job.

        Among workers of all ages a task may never get a whole job, so the time that it has lost counts too.
        """
        lost = sum(cut.seconds for cut in cuts)
        return sum(cut.had_whole_job for cut in cuts) >= _WHOLE_TRIES or lost >= _WALL_TIMES_LOST * self._seconds
