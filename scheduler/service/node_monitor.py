"""What the server hears from its Dask scheduler: who joins, who leaves, who is out, and how far tasks are."""

from __future__ import annotations

import time
from dataclasses import asdict, dataclass
from typing import Any

from distributed import SchedulerPlugin, get_worker

from percogrid.nodes.process.node import OUT_TOPIC
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.steps.dispatch import OnProgress, Progress

_PROGRESS_TOPIC = "percogrid-progress"
_SHOWN_SECONDS = 120  # a node that is out says so again and again; one that has stopped is forgotten


def node_of(worker_name: object) -> str:
    return str(worker_name).rsplit("/", 2)[0]


@dataclass
class ProgressRelay:
    """A callback that goes to a worker with a task, and sends its progress to the listener of that name."""

    listener: str
    last_sent: float = 0

    def __call__(self, progress: Progress) -> None:
        if progress.done == 0 or time.time() - self.last_sent > 1:
            self.last_sent = time.time()
            get_worker().log_event(_PROGRESS_TOPIC, {"listener": self.listener, "progress": asdict(progress)})


class NodeMonitor(SchedulerPlugin):
    """A plugin of the scheduler that logs the workers' comings and goings, and passes their progress on."""

    def __init__(self, database: JobDatabase) -> None:
        self._database = database
        self._names = dict[str, str]()
        self._out: dict[str, tuple[str, float]] = {}
        self.listeners: dict[str, OnProgress] = {}

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._names[worker] = str(scheduler.workers[worker].name)
        self._out.pop(node_of(self._names[worker]), None)
        self._database.note("node", self._names[worker], "joined", worker)

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._database.note("node", self._names.pop(worker, worker), "left", worker)

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == OUT_TOPIC:
            self.mark_out(msg["node"], msg["problem"])
        elif topic == _PROGRESS_TOPIC:
            listener = self.listeners.get(msg["listener"])
            if listener:
                listener(Progress(**msg["progress"]))

    def mark_out(self, node: str, problem: str) -> None:
        known = self.out()
        self._out = {name: self._out[name] for name in known} | {node: (problem, time.monotonic())}
        if node not in known:
            self._database.note("node", node, "taken out", problem)

    def out(self) -> dict[str, str]:
        """The nodes that are out, each with its problem."""
        recent = time.monotonic() - _SHOWN_SECONDS
        return {node: problem for node, (problem, reported) in list(self._out.items()) if reported > recent}
