"""How far a running job has come as a whole, and how long the rest may take."""

from __future__ import annotations

import threading
import time
from dataclasses import asdict

from percogrid.scheduler.service.records import Record
from percogrid.scheduler.steps.dispatch import Progress

# The share of a dataset's time that has usually passed when a step begins and ends. Other steps move nothing.
_SPANS = {
    "Reading": (0.0, 0.55),
    "Preparing each spectrum file": (0.3, 0.55),
    "Sampling": (0.55, 0.57),
    "Training": (0.57, 0.65),
    "Scoring": (0.65, 0.7),
    "Finding each peptide's best match": (0.7, 0.72),
    "Writing PSMs": (0.72, 0.82),
    "Writing peptides": (0.82, 0.88),
    "Searching Fido's grid": (0.9, 0.95),
    "Comparing the runs": (0.96, 0.98),
    "Writing the report": (0.98, 0.99),
}
_LEAST_SHARE = 0.03
_LEAST_SECONDS = 1  # before that, a time left would be a guess


class JobProgress:
    """Adds up the progress of a job's datasets, each weighted by its size."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sizes: dict[str, int] = {}
        self._shares: dict[str, float] = {}
        self._steps: dict[str | None, Progress] = {}
        self._since: float | None = None

    def expect(self, sizes: dict[str, int]) -> None:
        """Set the datasets that are to be done, each with the bytes of its inputs."""
        self._sizes = {name: max(size, 1) for name, size in sizes.items()}

    def note(self, progress: Progress) -> None:
        name = progress.dataset
        with self._lock:
            if name is None:
                self._steps[None] = progress
            elif progress.step in ("Done", "Failed"):
                self._shares[name] = 1
                self._steps.pop(name, None)
            elif progress.step != "Working" and self._shares.get(name) != 1:  # a worker's report may come late
                self._steps[name] = progress
                self._since = self._since or time.monotonic()
                start, end = _SPANS.get(progress.step, (0, 0))
                reached = start + (end - start) * progress.done / max(progress.total, 1)
                self._shares[name] = max(self._shares.get(name, 0), reached)

    def stood_still(self, seconds: float) -> None:
        """Leave time without a worker out of the pace."""
        with self._lock:
            self._since = self._since and min(self._since + seconds, time.monotonic())

    def described(self) -> Record:
        with self._lock:
            done = sum(self._sizes.get(name, 0) * share for name, share in self._shares.items())
            share = done / max(sum(self._sizes.values()), 1)
            seconds = time.monotonic() - self._since if self._since else 0
            steps = [asdict(step) for step in self._steps.values() if step.dataset or step.total > 1]
        is_known = share >= _LEAST_SHARE and seconds >= _LEAST_SECONDS
        left = round(seconds * (1 - share) / share) if is_known else None
        return {"progress": steps, "share_done": round(share, 3), "seconds_left": left}
