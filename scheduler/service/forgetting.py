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
    """Dask keeps every group of tasks in a span, and every span for ever. It has no setting against that."""

    def observe_tasks(self, *_: Any, **__: Any) -> dict[Any, Any]:
        return {}

    def heartbeat(self, *_: Any, **__: Any) -> None:
        """Workers report to this extension, so it cannot simply be left out."""


def keep_no_spans(scheduler: Any) -> None:
    scheduler.extensions["spans"] = _NoSpans(scheduler)


def drop_long_timing(scheduler: Any) -> None:
    """Once the dashboard's page of groups has been opened, Dask records for it without end. Opening it starts anew."""
    timing = scheduler.plugins.get(GroupTiming.name)
    if timing and len(timing.time) > _LONGEST_TIMING:
        scheduler.loop.add_callback(scheduler.plugins.pop, GroupTiming.name, None)
