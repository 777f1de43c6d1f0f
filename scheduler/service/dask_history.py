"""Keep Dask's scheduler from remembering every task. It is made for a session, and a server runs for a year."""

from __future__ import annotations

from typing import Any

from distributed.diagnostics.progress import GroupTiming
from distributed.spans import SpansSchedulerExtension

SHORT_MEMORY = {
    "distributed.scheduler.dashboard.tasks.task-stream-length": 1000,
    "distributed.scheduler.events-cleanup-delay": "1 minute",  # of a worker that has left
    "distributed.diagnostics.computations.max-history": 0,
    "distributed.admin.log-length": 1000,
}
_LONGEST_TIMING = 10_000


class _NoSpans(SpansSchedulerExtension):
    """Keeps no spans. Dask has no setting for that, and would keep every group of tasks in a span for ever."""

    def observe_tasks(self, *_: Any, **__: Any) -> dict[Any, Any]:
        return {}

    def heartbeat(self, *_: Any, **__: Any) -> None:
        """Ignore a worker's report. Workers send these, so the extension cannot simply be left out."""


def keep_no_spans(scheduler: Any) -> None:
    scheduler.extensions["spans"] = _NoSpans(scheduler)


def drop_long_timing(scheduler: Any) -> None:
    """Drop the timings that Dask records without end once its page of groups was opened. The page starts anew."""
    timing = scheduler.plugins.get(GroupTiming.name)
    if timing and len(timing.time) > _LONGEST_TIMING:
        scheduler.loop.add_callback(scheduler.plugins.pop, GroupTiming.name, None)
