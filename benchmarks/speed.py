"""Whole commands, beside the peers."""

from __future__ import annotations

import gzip
import re
import time
from collections import Counter
from pathlib import Path
from statistics import median

from harness import PERCOGRID, Bench, measure, two_at_a_time

import percogrid

CLASSIC = ("--preset", "classic")


def _tables(bench: Bench, name: str) -> list[object]:
    """A peer's flags for the four tables that percogrid's two hold."""
    return [part for flag in "mMrB" for part in (f"-{flag}", bench.work / f"peer-{name}.{flag}.{flag.isupper()}")]


def _plain_phospho(bench: Bench) -> object:
    (plain := bench.work / "phospho.pin").write_bytes(
        gzip.decompress((bench.data / "pin/phospho_rep1.pin.gz").read_bytes())
    )
    return plain


def single(bench: Bench) -> None:
    """phospho_rep1, with start-up, proteins and report; Percolator without proteins. The median of three."""
    packed, plain, peer = bench.data / "pin/phospho_rep1.pin.gz", _plain_phospho(bench), bench.peer("percolator")
    rounds = [
        (
            bench.run(packed, *CLASSIC),
            bench.run(packed),
            *([measure(*peer, *_tables(bench, "one"), plain)] if peer else []),
        )
        for _ in range(3)
    ]
    classic, sensitive, *theirs = (median(one.seconds for one in column) for column in zip(*rounds, strict=True))
    bench.report("classic, s", classic)
    bench.report("sensitive, s", sensitive)
    for seconds in theirs:
        bench.report("Percolator, s", seconds)
        bench.report("classic, times faster", seconds / classic, least=4)
        bench.report("sensitive, times faster", seconds / sensitive, least=3)


def grid(bench: Bench) -> None:
    """The whole `proteins --grid full` command over its 2,448 points, against Percolator's search alone over its 45."""
    bench.run(bench.data / "pin/phospho_rep1.pin.gz", *CLASSIC, "--no-proteins", output="scored")
    ours = bench.run(bench.work / "scored" / "phospho_rep1", "--grid", "full", command="proteins").seconds / 2448
    bench.report("ms a point", 1000 * ours)
    if peer := bench.peer("percolator-fido"):
        log = measure(*peer, "-A", "-d", 2, "-P", "decoy_", "-p", 1, "-n", 3, _plain_phospho(bench)).log
        theirs = float(re.findall(r"Estimating the parameters took\D*([\d.]+)", log)[0]) / 45
        bench.report("Percolator, ms a point", 1000 * theirs)
        bench.report("times faster", theirs / ours, least=100)


def each(bench: Bench) -> None:
    """30 runs as separate datasets, classic and without proteins. Peers take two runs at a time."""
    runs = bench.replicas(30)
    searched = bench.run(*runs, "--each", *CLASSIC, "--no-proteins").seconds / 30
    bench.report("s a run", searched)
    if peer := bench.peer("percolator"):
        some = runs[: bench.peer_runs]
        theirs = two_at_a_time([[*peer, "--num-threads", 1, *_tables(bench, run.stem), run] for run in some]) / len(
            some
        )
        bench.report(f"Percolator over {len(some)} runs, s a run", theirs)
        bench.report("times its throughput", theirs / searched, least=10)
    ours, rust, peer = [], [], bench.peer("percolator-rs")
    for _ in range(2):
        ours.append(bench.run(*runs, "--each", *CLASSIC, "--no-proteins", "--cpos", 1, "--cneg", 4).seconds / 30)
        if peer:
            rust.append(
                two_at_a_time([[*peer, "--num-threads", 1, *_tables(bench, run.stem), run] for run in runs]) / 30
            )
    bench.report("fixed costs, s a run", min(ours))
    if rust:
        bench.report("percolator-rs, s a run", min(rust))
        bench.report("times the throughput of percolator-rs", min(rust) / min(ours), least=1)


def pooled(bench: Bench) -> None:
    """30 runs as one dataset, with proteins; Percolator with -N 500000 and without proteins."""
    runs = bench.replicas(30)
    ours = {preset: bench.run(*runs, "--preset", preset).seconds for preset in ("classic", "sensitive")}
    for preset, seconds in ours.items():
        bench.report(f"{preset}, s", seconds)
    if peer := bench.peer("percolator"):
        theirs = measure(*peer, "-N", 500_000, *_tables(bench, "pooled"), *runs)
        bench.report("Percolator, s", theirs.seconds)
        for preset, seconds in ours.items():
            bench.report(f"{preset}, times faster", theirs.seconds / seconds, least=10)


def workers(bench: Bench) -> None:
    """30 runs as separate datasets: the gain of a second worker and of a second command. The median of three."""
    runs = bench.replicas(30)

    def independent(name: str) -> list[object]:
        one_thread = ("--memory-limit", "700MB")
        return [*PERCOGRID, "run", *runs[:10], "--each", *one_thread, "-o", bench.fresh(name)]

    by_workers, by_processes = [], []
    for _ in range(3):
        one, two = (bench.run(*runs, "--each", "--workers", count).seconds for count in (1, 2))
        alone = measure(*independent("out")).seconds
        by_workers.append(one / two)
        by_processes.append(2 * alone / two_at_a_time([independent("out"), independent("other")]))
        print(f"  one worker {one:.1f} s, two {two:.1f} s; two processes gain {by_processes[-1]:.2f}", flush=True)
    bench.report("gain of two workers", median(by_workers))
    bench.report("gain of two processes", median(by_processes))
    bench.report("share of that gain", median(by_workers) / median(by_processes), least=0.85)


def scale(bench: Bench) -> None:
    """37 and 370 runs (20 million PSMs) as one dataset, with the default preset and proteins."""
    runs = bench.replicas(370)
    small, large = bench.run(*runs[:37]), bench.run(*runs, output="large")
    bench.report("37 runs, s", small.seconds)
    bench.report("370 runs, s", large.seconds)
    bench.report("times as long", large.seconds / small.seconds, most=11)
    bench.report("peak memory, MiB", large.peak_mib, most=2048)


def serial(bench: Bench) -> None:
    """The time outside steps of several tasks, for 37 and 370 pooled runs. No number of workers shortens it."""
    for count in (37, 370):
        total, spread = _timed_steps(bench.replicas(count), bench.fresh())
        bench.report(f"{count} runs, whole job, s", total)
        for (step, tasks), seconds in spread.items():
            bench.report(f"  {step}, {tasks} tasks, s", seconds)
        bench.report(f"{count} runs, serial, s", total - spread.total())


def _timed_steps(runs: list[Path], output: Path) -> tuple[float, Counter[tuple[str, int]]]:
    """The seconds of the whole job, and of each step that has several tasks."""
    spread: Counter[tuple[str, int]] = Counter()
    began: dict[str, float] = {}

    def note(progress: percogrid.Progress) -> None:
        if progress.dataset and progress.done == 0:
            began[progress.step] = time.perf_counter()
        elif progress.dataset and progress.done == progress.total > 1 and progress.step in began:
            spread[progress.step, progress.total] += time.perf_counter() - began[progress.step]

    start = time.perf_counter()
    percogrid.run(runs, output, on_progress=note)
    return time.perf_counter() - start, spread


BENCHMARKS = (single, grid, each, pooled, workers, scale, serial)
