"""Publish: put a result folder together, with its verdict and its report.

The verdict is in `engine/verdict.py`, the entrapment check in `engine/calibration/entrapment.py`, and the report in
`engine/plots/report.py`. `scheduler/publishing/` words the summary, and moves the finished folder into place.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

from percogrid.nodes.tasks.publish import ResultContents, assemble
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps


def publish(steps: Steps, contents: ResultContents) -> Path:
    """The draft of the result, in a scratch folder."""
    task = Task("report", steps.dataset, partial(assemble, steps.store, contents))
    [draft] = steps.run("Writing the report", [task])
    return draft
