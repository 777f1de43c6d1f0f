"""Time commands, watch their memory, and print figures beside their targets."""

from __future__ import annotations

import os
import re
import resource
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import psutil

PERCOGRID = [sys.executable, "-m", "percogrid"]


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_mib: float  # of the largest process
    log: str


def _most_memory(process: psutil.Process) -> int:
    """The most bytes that a process has held so far. Forked workers are not in the figure that `wait4` gives."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def measure(*command: object) -> Measured:
    """Run a command, and take its wall time and its peak memory. A failure ends the benchmarks."""
    peak = 0
    ended = threading.Event()
    start = time.perf_counter()
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)

    def watch() -> None:
        nonlocal peak
        while not ended.wait(0.25):
            with suppress(psutil.Error, OSError):
                peak = max(peak, *map(_most_memory, [process, *process.children(recursive=True)]))

    threading.Thread(target=watch, daemon=True).start()
    log = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    ended.set()
    if status:
        raise SystemExit(f"{command} failed:\n{log[-2000:]}")
    # A child inherits this process's high-water mark, so the kernel's exact figure is the child's only above that.
    exact = usage.ru_maxrss if usage.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss else 0
    return Measured(seconds, max(peak / 2**20, exact / 2**10), log)


def median_seconds(rounds: Sequence[Sequence[Measured]]) -> list[float]:
    """The median time of each command, over rounds in which the commands took turns."""
    return [median(measured.seconds for measured in repeats) for repeats in zip(*rounds, strict=True)]


def two_at_a_time(commands: Sequence[Sequence[object]]) -> float:
    """The seconds that the commands take, two side by side."""
    start = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda command: measure(*command), commands))
    return time.perf_counter() - start


@dataclass
class Bench:
    """What each benchmark is given: the data, a scratch folder, and the other programs by their names."""

    data: Path
    work: Path
    peers: dict[str, Path | None]
    peer_runs: int
    missed: list[str] = field(default_factory=list)

    def fresh(self, name: str = "out") -> Path:
        """An output folder that holds no work to reuse."""
        shutil.rmtree(self.work / name, ignore_errors=True)
        os.sync()
        return self.work / name

    def run(self, *arguments: object, command: str = "run", output: str = "out") -> Measured:
        """Measure a command of percogrid that writes into a fresh folder."""
        return measure(*PERCOGRID, command, *arguments, "-o", self.fresh(output))

    def program(self, name: str) -> Path | None:
        """The path of another program. If it is missing, that is said."""
        if not self.peers[name]:
            print(f"  {name} was not found, so nothing is compared with it; give --{name}")
        return self.peers[name]

    def peer(self, name: str) -> list[object] | None:
        """The start of the command by which a version of Percolator does the work of `percogrid run`."""
        path = self.program(name)
        if not path:
            return None
        return [path] if name == "percolator-rs" else [path, "--no-analytics", "-Y"]

    def replicas(self, count: int) -> list[Path]:
        """Noisy copies of phospho_rep1."""
        folder = self.work / "replicas"
        if len(list(folder.glob("*.pin"))) < count:
            tool = self.data.parent / "tools" / "replicate_runs.py"
            measure(sys.executable, tool, self.data / "pin" / "phospho_rep1.pin.gz", folder, count)
        return sorted(folder.glob("*.pin"))[:count]

    def report(self, what: str, value: float, least: float | None = None, most: float | None = None) -> None:
        """Print a figure, and note it if it misses its target."""
        is_met = (least is None or value >= least) and (most is None or value <= most)
        line = f"  {what}: {value:,.0f}" if value >= 1000 else f"  {what}: {value:.4g}"
        if least is not None or most is not None:
            target = f"at most {most:g}" if least is None else f"at least {least:g}"
            line += f"  ({target}: {'met' if is_met else 'MISSED'})"
        print(line, flush=True)
        if not is_met:
            self.missed.append(what)
