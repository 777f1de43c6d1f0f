"""Whole commands, beside the peers."""

from __future__ import annotations

import gzip
import sys
from pathlib import Path
from statistics import median

from harness import PERCOGRID, Bench, measure, two_at_a_time

CLASSIC = ("--preset", "classic")
_WITHOUT_KERNELS = "from percogrid import cli; from percogrid.engine import kernels; kernels.library = None; cli.main()"


def _tables(bench: Bench, name: str) -> list[object]:
    """A peer's flags for the four tables that percogrid's two hold."""
    return [part for flag in "mMrB" for part in (f"-{flag}", bench.work / f"peer-{name}.{flag}.{flag.isupper()}")]


def _plain_phospho(bench: Bench) -> object:
    plain = bench.work / "phospho.pin"
    plain.write_bytes(gzip.decompress((bench.data / "pin/phospho_rep1.pin.gz").read_bytes()))
    return plain


def single(bench: Bench) -> None:
    """phospho_rep1, with start-up, proteins and report; Percolator without proteins. The median of three."""
    packed = bench.data / "pin/phospho_rep1.pin.gz"
    plain = _plain_phospho(bench)
    peer = bench.peer("percolator")
    rounds = [
        (
            bench.run(packed, *CLASSIC),
            bench.run(packed),
            *([measure(*peer, *_tables(bench, "one"), plain)] if peer else []),
        )
        for _ in range(3)
    ]
    classic, sensitive, *theirs = (median(one.seconds for one in column) for column in zip(*rounds, strict=True))
    for preset in ("classic", "sensitive"):
        command = (sys.executable, "-c", _WITHOUT_KERNELS, "run", packed, "--preset", preset, "-o")
        bench.report(
            f"{preset}, without the kernels, s", median(measure(*command, bench.fresh()).seconds for _ in range(3))
        )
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
        ("percolator-rs", ("--cpos", 1, "--cneg", 4), len(runs), 3, 1.25),
    ):
        peer = bench.peer(name)
        label = "fixed costs" if flags else "searched costs"
        seconds = [
            [*(ours(*flags, *own) for own in executors.values()), *([theirs(peer, runs[:count])] if peer else [])]
            for _ in range(rounds)
        ]
        medians = [median(column) for column in zip(*seconds, strict=True)]
        for who, value in zip([*executors, f"{name} over {count} runs"], medians, strict=False):
            bench.report(f"{label}, {who}, s a run", value)
        for executor, value in zip(executors if peer else (), medians, strict=False):
            bench.report(f"{executor}, times the throughput of {name}", medians[-1] / value, least=least)


def beside_release(bench: Bench) -> None:
    """37 runs as one dataset on two workers, with the default settings of each version. The median of three."""
    python = bench.program("release-python")
    if python:
        arguments = ("-m", "percogrid", "run", *bench.replicas(37), "--workers", 2, "-o")
        rounds = [
            [measure(own, *arguments, bench.fresh()).seconds for own in (sys.executable, python)] for _ in range(3)
        ]
        now, then = map(median, zip(*rounds, strict=True))
        bench.report("this version, s", now)
        bench.report("the release, s", then)
        bench.report("times its speed", then / now, least=1.5)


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
        one, two = (bench.run(*runs, "--each", "--workers", count).seconds for count in (1, 2))
        alone = measure(*independent("out")).seconds
        by_workers.append(one / two)
        by_processes.append(2 * alone / two_at_a_time([independent("out"), independent("other")]))
        print(f"  one worker {one:.1f} s, two {two:.1f} s; two processes gain {by_processes[-1]:.2f}", flush=True)
    bench.report("gain of two workers", median(by_workers))
    bench.report("gain of two processes", median(by_processes))
    bench.report("share of that gain", median(by_workers) / median(by_processes), least=0.85)


BENCHMARKS = (single, each, beside_release, pooled, workers)
