"""A job's state in words. The server makes them, so that the pages and the commands say the same."""

from __future__ import annotations

from percogrid.scheduler.runners.batch_state import BatchState, waiting_words
from percogrid.scheduler.service.records import Record


def status_line(job: Record, disk_problem: str | None, batch_jobs: BatchState | None = None) -> str:
    match job["waiting_for"]:
        case "room":
            return f"Waits for room: {disk_problem}. It goes on by itself when there is some."
        case "worker":
            return f"Waits for a worker: {waiting_words(batch_jobs) if batch_jobs else 'none is ready.'}"
        case "turn":
            return "Waits for its turn."
    if job["share_done"] is None:
        return ""
    left = "" if job["seconds_left"] is None else f", {_rough(job['seconds_left'])} left"
    return f"{min(int(100 * job['share_done']), 99)}% done{left}."


def _rough(seconds: int) -> str:
    if seconds < 55:
        return f"about {max(round(seconds, -1), 5)} s"
    return f"about {round(seconds / 60)} min" if seconds < 5400 else f"about {seconds / 3600:.1f} h"
