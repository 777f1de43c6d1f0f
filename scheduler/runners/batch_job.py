"""One batch job, and the three ways to learn what has become of it: its workers, its log, and the system's list."""

from __future__ import annotations

import getpass
import os
import re
import shlex
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from percogrid.nodes.store import shared

Listed = Literal["queued", "running", "ended"]

_EXIT_LINE = "percogrid: the batch job ended with status"
_TAIL_BYTES = 4096
_TAIL_LINES = 6
_LISTING_SECONDS = 30


class _Listing(NamedTuple):
    """How a batch system lists a user's jobs."""

    command: str
    state_column: int
    running: str  # the state of a job that runs
    ended: str  # the states of a job that is over


_LISTINGS = {
    "slurm": _Listing(
        "squeue --noheader --all --format='%i %t' --user={user}",
        state_column=1,
        running="R",
        ended="CG CD CA F TO NF PR OOM BF DL",
    ),
    "lsf": _Listing("bjobs -w", state_column=2, running="RUN", ended="DONE EXIT ZOMBI"),
    "pbs": _Listing("qstat", state_column=4, running="R", ended="C E F"),
    "sge": _Listing("qstat", state_column=4, running="r", ended="Eqw dr dt"),
}


def logging_lines(log: Path, is_kept: bool) -> list[str]:
    """The start of a job's script. A log that is not kept is copied into the batch system's own at the end."""
    path = shlex.quote(str(log))
    copy = "" if is_kept else "; cat <&4 >&3"
    return [
        f"if true >>{path}; then",
        f"    exec 3>&2 2>>{path} 4<{path}",
        f"""    trap 'echo "{_EXIT_LINE} $?" >&2{copy}' EXIT""",
        "fi",
    ]


def listed_jobs(system: str) -> dict[str, Listed] | None:
    """The states of this user's batch jobs, by their numbers. None if the batch system does not answer."""
    listing = _LISTINGS[system]
    try:
        words = shlex.split(listing.command.format(user=shlex.quote(getpass.getuser())))
        done = subprocess.run(
            words, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL, timeout=_LISTING_SECONDS
        )
    except (OSError, KeyError, subprocess.TimeoutExpired):
        return None
    if done.returncode and "No unfinished job" not in done.stdout + done.stderr:  # which is LSF's empty list
        return None
    states: dict[str, Listed] = {listing.running: "running", **dict.fromkeys(listing.ended.split(), "ended")}
    jobs = {}
    for line in done.stdout.splitlines():
        row = line.split()
        number = re.match(r"\s*(\d+)", line)
        if number and len(row) > listing.state_column:
            jobs[number[1]] = states.get(row[listing.state_column], "queued")
    return jobs


@dataclass
class BatchJob:
    """A batch job that was submitted, and what is known of it."""

    name: str  # with which its workers' names begin
    handle: Any  # dask-jobqueue's
    log: Path
    submitted: float = field(default_factory=time.time)
    started: float | None = None
    last_worker: float | None = None  # when it was last seen to have one
    had_tasks: bool = False
    fault: str | None = None  # for which its workers were sent away
    was_listed: bool = False  # by the batch system
    is_gone: bool = False  # from its list

    @property
    def number(self) -> str:
        return str(self.handle.job_id)

    @property
    def age(self) -> float:
        return 0 if self.started is None else time.time() - self.started

    def note_start(self) -> None:
        self.started = self.started or time.time()

    def has_exited(self) -> bool:
        """Whether its log says that it has exited. Any log also shows that it has started."""
        tail = self._tail()
        if tail is not None:
            self.note_start()
        return _EXIT_LINE in (tail or "")

    def log_excerpt(self) -> str:
        """The end of its log, as a part of a message."""
        tail = self._tail()
        if tail is None:
            return f"it wrote no log to {self.log.parent}, so it never started or cannot write there"
        lines = [line.strip() for line in tail.splitlines() if line.strip()][-_TAIL_LINES:]
        return "its log ends:\n  " + "\n  ".join(lines) if lines else "its log is empty"

    def _tail(self) -> str | None:
        shared.look_up([self.log])
        try:
            with self.log.open("rb") as handle:
                handle.seek(max(handle.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
                return handle.read().decode(errors="replace")
        except OSError:
            return None
