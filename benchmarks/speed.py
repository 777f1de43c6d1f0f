"""Whole commands, beside the peers."""

from __future__ import annotations

import gzip
import sys
from collections import defaultdict
from pathlib import Path
from statistics import median

from harness import PERCOGRID, Bench, measure, median_seconds, two_at_a_time
from study import unpacked

CLASSIC = ("--preset", "classic")
_WITHOUT_KERNELS = "from percogrid import cli; from percogrid.engine import kernels; kernels.library = None; cli.main()"


def _tables(bench: Bench, name: str) -> list[object]:
    """A peer's flags for the four tables that percogrid's two hold."""
    return [part for flag in "mMrB" for part in (f"-{flag}", bench.work / f"peer-{name}.{flag}.{flag.isupper()}")]


def _plain_phospho(bench: Bench) -> Path:
    plain = bench.work / "phospho.pin"
    plain.write_bytes(gzip.decompress((bench.data / "pin/phospho_rep1.pin.gz").read_bytes()))
    return plain


def single(bench: Bench) -> None:
    """phospho_rep1, with start-up, proteins and report; Percolator without proteins. The median of three."""
    packed = bench.data / "pin/phospho_rep1.pin.gz"
    plain = _plain_phospho(bench)
    peer = bench.peer("percolator")
    rounds = []
    for _ in range(3):
        turns = [bench.run(packed, *CLASSIC), bench.run(packed)]
        if peer:
            turns.append(measure(*peer, *_tables(bench, "one"), plain))
        rounds.append(turns)
    classic, sensitive, *theirs = median_seconds(rounds)
    for preset in ("classic", "sensitive"):
        command = (sys.executable, "-c", _WITHOUT_KERNELS, "run", packed, "--preset", preset, "-o")
        seconds = median(measure(*command, bench.fresh()).seconds for _ in range(3))
        bench.report(f"{preset}, without the kernels, s", seconds)
    bench.report("classic, s", classic)
    bench.report("sensitive, s", sensitive)
    for seconds in theirs:
        bench.report("Percolator, s", seconds)
        bench.report("classic, times faster", seconds / classic, least=8)
        bench.report("sensitive, times faster", seconds / sensitive, least=6)


def each(bench: Bench) -> None:
    """30 runs as separate datasets, classic and without proteins. Peers take two runs at a time."""
    runs = bench.replicas(30)
    executors = {"threads": (), "workers": ("--workers", 2)}

    def ours(*flags: object) -> float:
        return bench.run(*runs, "--each", *CLASSIC, "--no-proteins", *flags).seconds / len(runs)

    def theirs(peer: list[object], some: list[Path]) -> float:
        return two_at_a_time([[*peer, "--num-threads", 1, *_tables(bench, run.stem), run] for run in some]) / len(some)

    for name, flags, count, rounds, least in (
        ("percolator", (), bench.peer_runs, 1, 25),
        ("percolator-rs", ("--cpos", 1, "--cneg", 4), len(runs), 3, 1.1),
    ):
        peer = bench.peer(name)
        label = "fixed costs" if flags else "searched costs"
        peer_label = f"{name} over {count} runs"
        seconds = defaultdict(list)
        for _ in range(rounds):
            for executor, executor_flags in executors.items():
                seconds[executor].append(ours(*flags, *executor_flags))
            if peer:
                seconds[peer_label].append(theirs(peer, runs[:count]))
        medians = {who: median(values) for who, values in seconds.items()}
        for who, value in medians.items():
            bench.report(f"{label}, {who}, s a run", value)
        if peer:
            for executor in executors:
                speed_up = medians[peer_label] / medians[executor]
                bench.report(f"{executor}, times the throughput of {name}", speed_up, least=least)


def beside_release(bench: Bench) -> None:
    """The study, and 37 copies pooled, on two workers with each version's default settings. The median of three."""
    python = bench.program("release-python")
    if not python:
        return
    for name, inputs in (("the study", [unpacked(bench)]), ("37 copies", bench.replicas(37))):
        arguments = ("-m", "percogrid", "run", *inputs, "--workers", 2, "-o")
        pythons = (sys.executable, python)
        rounds = [[measure(program, *arguments, bench.fresh()) for program in pythons] for _ in range(3)]
        now, then = median_seconds(rounds)
        bench.report(f"{name}, this version, s", now)
        bench.report(f"{name}, the release, s", then)
        bench.report(f"{name}, times its speed", then / now, least=1.4)


def pooled(bench: Bench) -> None:
    """30 runs as one dataset, with proteins; Percolator with -N 500000 and without proteins."""
    runs = bench.replicas(30)
    ours = {preset: bench.run(*runs, "--preset", preset).seconds for preset in ("classic", "sensitive")}
    for preset, seconds in ours.items():
        bench.report(f"{preset}, s", seconds)
    peer = bench.peer("percolator")
    if peer:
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

    by_workers = []
    by_processes = []
    for _ in range(3):
        one_worker = bench.run(*runs, "--each", "--workers", 1).seconds
        two_workers = bench.run(*runs, "--each", "--workers", 2).seconds
        alone = measure(*independent("out")).seconds
        by_workers.append(one_worker / two_workers)
        by_processes.append(2 * alone / two_at_a_time([independent("out"), independent("other")]))
        times = f"one worker {one_worker:.1f} s, two {two_workers:.1f} s"
        print(f"  {times}; two processes gain {by_processes[-1]:.2f}", flush=True)
    bench.report("gain of two workers", median(by_workers))
    bench.report("gain of two processes", median(by_processes))
    bench.report("share of that gain", median(by_workers) / median(by_processes), least=0.85)


BENCHMARKS = (single, each, beside_release, pooled, workers)
