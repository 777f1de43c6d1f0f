"""The states of a job, and the records that the database and the API give."""

from __future__ import annotations

from typing import Any, TypedDict

from percogrid.engine.findings import Finding

QUEUED = "queued"
RUNNING = "running"
DONE = "done"
FAILED = "failed"
CANCELLED = "cancelled"
STATES = (QUEUED, RUNNING, DONE, FAILED, CANCELLED)
ENDED = (DONE, FAILED, CANCELLED)

Record = dict[str, Any]  # a row of the database, or a JSON object


class DatasetRecord(TypedDict):
    """A dataset of a job that has ended, as it is stored."""

    name: str
    error: str | None
    counts: dict[str, int]  # the targets at q <= 0.01, by level; empty if there is no result
    counts_q05: dict[str, int]
    outliers: dict[str, list[str]]  # for each run that stands out, in what
    findings: list[Finding]


class ActionRecord(TypedDict):
    """A line of the log of actions."""

    id: int
    time: str
    kind: str  # of its subject, such as job, run, node, token or login
    job: int | None
    name: str  # of its subject, unless that is a job
    action: str
    detail: str
    actor: str  # the name of the token that asked for it, if any did
    project: str | None
