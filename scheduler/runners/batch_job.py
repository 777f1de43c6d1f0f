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
from typing import Any, Literal

from percogrid.nodes.store.fresh import fresh

Listed = Literal["queued", "running", "ended"]

_LAST_WORDS = "percogrid: the batch job ended with status"
_TAIL_BYTES = 4096
_TAIL_LINES = 6
_LISTING_SECONDS = 30
# Each system's command, the column of a job's state, and the states of a job that runs and of one that is over.
_LISTINGS = {
    "slurm": ("squeue --noheader --all --format='%i %t' --user={user}", 1, "R", "CG CD CA F TO NF PR OOM BF DL"),
    "lsf": ("bjobs -w", 2, "RUN", "DONE EXIT ZOMBI"),
    "pbs": ("qstat", 4, "R", "C E F"),
    "sge": ("qstat", 4, "r", "Eqw dr dt"),
}


def logging_lines(log: Path, is_kept: bool) -> list[str]:
    """The start of a job's script. A log that is not kept is copied into the batch system's own at the end."""
    path = shlex.quote(str(log))
    copy = "" if is_kept else "; cat <&4 >&3"
    return [
        f"if true >>{path}; then",
        f"    exec 3>&2 2>>{path} 4<{path}",
        f"""    trap 'echo "{_LAST_WORDS} $?" >&2{copy}' EXIT""",
        "fi",
    ]


def listed_jobs(system: str) -> dict[str, Listed] | None:
    """By their numbers. None if the batch system does not answer."""
    command, column, running, ended = _LISTINGS[system]
    try:
        words = shlex.split(command.format(user=shlex.quote(getpass.getuser())))
        done = subprocess.run(
            words, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL, timeout=_LISTING_SECONDS
        )
    except (OSError, KeyError, subprocess.TimeoutExpired):
        return None
    if done.returncode and "No unfinished job" not in done.stdout + done.stderr:  # which is LSF's empty list
        return None
    states: dict[str, Listed] = {running: "running", **dict.fromkeys(ended.split(), "ended")}
    rows = (row for row in map(str.split, done.stdout.splitlines()) if len(row) > column)
    return {number[0]: states.get(row[column], "queued") for row in rows if (number := re.match(r"\d+", row[0]))}


@dataclass
class BatchJob:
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
        """By its log, which also shows that it has started."""
        tail = self._tail()
        if tail is not None:
            self.note_start()
        return _LAST_WORDS in (tail or "")

    def last_words(self) -> str:
        tail = self._tail()
        if tail is None:
            return f"it wrote no log to {self.log.parent}, so it never started or cannot write there"
        lines = [line.strip() for line in tail.splitlines() if line.strip()][-_TAIL_LINES:]
        return "its log ends:\n  " + "\n  ".join(lines) if lines else "its log is empty"

    def _tail(self) -> str | None:
        try:
            with fresh(self.log).open("rb") as handle:
                handle.seek(max(handle.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
                return handle.read().decode(errors="replace")
        except OSError:
            return None
