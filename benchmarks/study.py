"""A real study of 48 runs: the whole job, Fido's grid, and Fido's approximation."""

from __future__ import annotations

import gzip
import re
import sys
import time
from pathlib import Path

import gibbs
import numpy as np
from harness import Bench, measure, median_seconds

import percogrid
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.estimates.ranking import probabilities
from percogrid.engine.proteins.fido.model import Fido, Limits
from percogrid.engine.proteins.graph import build_graph

WORKERS = ("--workers", 2)
_SCANS_OF_A_RUN = 1_000_000
_POINTS = ((0.032, 0.001, 0.5), (0.1, 0.01, 0.1), (0.256, 0.001, 0.1), (0.512, 0.01, 0.9))
_FULL_GRID_POINTS = 2448
_EVERY_GAMMA = "0.1,0.3,0.5,0.7,0.9"  # the default values; once they are given, no point is left out
_SWEEPS = 2000


def unpacked(bench: Bench) -> Path:
    folder = bench.work / "study"
    if not folder.exists():
        folder.mkdir()
        for path in (bench.data / "study").glob("*.pin.gz"):
            (folder / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    return folder


def _joined(bench: Bench) -> Path:
    """The study as the one file that Percolator takes, with each run's scan numbers moved apart."""
    path = bench.work / "joined.pin"
    with path.open("w") as joined:
        for number, run in enumerate(sorted(unpacked(bench).glob("*.pin"))):
            header, *lines = run.read_text().splitlines(keepends=True)
            if number == 0:
                joined.write(header)
            for name, label, scan, rest in (line.split("\t", 3) for line in lines):
                joined.write(f"{name}\t{label}\t{int(scan) + number * _SCANS_OF_A_RUN}\t{rest}")
    return path


def _tables(bench: Bench) -> list[object]:
    return [part for flag in "mrl" for part in (f"-{flag}", bench.work / f"peer-study.{flag}")]


def study(bench: Bench) -> None:
    """The default job, with proteins and report, beside Percolator with picked proteins. Ours: the median of three."""
    folder = unpacked(bench)
    kinds = {"two workers": WORKERS, "no proteins": (*WORKERS, "--no-proteins"), "plain command": ()}
    rounds = [[bench.run(folder, *flags) for flags in kinds.values()] for _ in range(3)]
    counts = percogrid.open_result(next((bench.work / "out").glob("*/summary.json")).parent).summary["counts"]
    ours, without, plain = median_seconds(rounds)
    on_workers, _, plain_commands = zip(*rounds, strict=True)
    full = bench.run(folder, *WORKERS, "--grid", "full")
    for name, seconds in zip([*kinds, "--grid full"], (ours, without, plain, full.seconds), strict=True):
        bench.report(f"{name}, s", seconds)
    bench.report("peptides", counts["peptides"]["0.01"], least=109_500)
    bench.report("groups", counts["proteins"]["0.01"], least=6500)
    bench.report("largest process, MiB", max(run.peak_mib for run in (full, *on_workers)), most=1024)
    bench.report("plain command, MiB", max(run.peak_mib for run in plain_commands))
    bench.report("what proteins add", ours / without - 1, most=0.5)
    bench.report("plain command over two workers", plain / ours, most=1.2)
    peer = bench.peer("percolator")
    if peer:
        flags = ("--num-threads", 2, "-N", 500_000, "-f", "auto", "-P", "XXX_")
        theirs = measure(*peer, *flags, *_tables(bench), _joined(bench))
        bench.report("Percolator, s", theirs.seconds)
        bench.report("Percolator, MiB", theirs.peak_mib)
        bench.report("times faster", theirs.seconds / ours, least=9)
        bench.report("--grid full, times faster", theirs.seconds / full.seconds, least=1)


def tls(bench: Bench) -> None:
    """The study on two workers, in turns with a cluster that has no TLS. The median of three."""
    folder = unpacked(bench)
    plain = [sys.executable, Path(__file__).with_name("outside") / "without_tls.py", "run", folder, *WORKERS]
    rounds = [(bench.run(folder, *WORKERS), measure(*plain, "-o", bench.fresh())) for _ in range(3)]
    with_tls, without = median_seconds(rounds)
    bench.report("what TLS adds", with_tls / without - 1, most=0.05)


def one_table(bench: Bench) -> None:
    """The study as 48 files and as one table, both with a column that names the spectrum file. The median of three."""
    folder = bench.fresh("named")
    folder.mkdir()
    table = bench.work / "one-table.pin"
    with table.open("w") as joined:
        for number, run in enumerate(sorted(unpacked(bench).glob("*.pin"))):
            header, *lines = run.read_text().splitlines(keepends=True)
            header = f"FileName\t{header}"
            text = "".join(f"{run.stem}.mzML\t{line}" for line in lines)
            (folder / run.name).write_text(header + text)
            joined.write(header + text if number == 0 else text)
    given = {"files": folder, "table": table}
    rounds = [[bench.run(path, *WORKERS, "--name", "x", output=name) for name, path in given.items()] for _ in range(3)]
    files, whole = median_seconds(rounds)
    bench.report("48 files, s", files)
    bench.report("one table, times as long", whole / files, most=1.5)
    bench.report("one table, MiB", max(of_table.peak_mib for _, of_table in rounds), most=1024)
    results = [percogrid.open_result(bench.work / name / "x") for name in given]
    ids = [set(result.psms(0.01)["psm_id"].to_pylist()) for result in results]
    bench.report("accepted PSMs that only one has", len(ids[0] ^ ids[1]), most=0)


def _scored(bench: Bench) -> Path:
    bench.run(unpacked(bench), *WORKERS, "--no-proteins", "--name", "study", output="scored")
    return bench.work / "scored" / "study"


def grid(bench: Bench) -> None:
    """The whole `proteins --grid full` command on one worker, against Percolator's search alone over 3 points."""
    ours = bench.run(_scored(bench), "--grid", "full", "--workers", 1, command="proteins").seconds / _FULL_GRID_POINTS
    bench.report("ms a point", 1000 * ours)
    peer = bench.peer("percolator-fido")
    if peer:
        flags = ("-A", "-d", 0, "-P", "XXX_", "-p", 1, "-n", 3, "-N", 100_000)
        log = measure(*peer, *flags, *_tables(bench), _joined(bench)).log
        theirs = float(re.findall(r"Estimating the parameters took\D*([\d.]+)", log)[0]) / 3
        bench.report("Percolator, ms a point", 1000 * theirs)
        bench.report("times faster", theirs / ours, least=100)


def search(bench: Bench) -> None:
    """The default search of Fido's grid, which leaves points out, against all 150 points."""
    large = ("phospho_rep1.pin.gz", "scope2_FP97AA.pin.gz", "scope2_FP97AB.pin.gz", "yeast_entrapment.pin")
    inputs = {name: [bench.data / "pin" / name] for name in large}
    inputs["study"] = [unpacked(bench)]
    inputs["pooled copies"] = bench.replicas(37)
    for mixture in "AB":
        inputs[f"iPRG2016 {mixture}"] = sorted((bench.data / "iprg2016_sage").glob(f"{mixture}*.pin.gz"))
    differing = 0
    for name, paths in inputs.items():
        bench.run(*paths, *WORKERS, "--name", "x")
        searched = percogrid.open_result(bench.work / "out" / "x").summary["fido"]
        bench.run(*paths, *WORKERS, "--name", "x", "--gamma", _EVERY_GAMMA)
        whole = percogrid.open_result(bench.work / "out" / "x").summary["fido"]
        bench.report(f"{name}, points evaluated", len(searched["grid"]))
        differing += any(searched[parameter] != whole[parameter] for parameter in ("alpha", "beta", "gamma"))
    bench.report("choices that differ from the whole grid's", differing, most=0)


def _print_gaps(what: str, gaps: np.ndarray) -> None:
    print(
        f"    {what}, {len(gaps):,} groups: mean gap {gaps.mean():.5f}, largest {gaps.max():.3f}, "
        f"over 0.05 in {(gaps > 0.05).sum()}",
        flush=True,
    )


def approximation(bench: Bench) -> None:
    """The posteriors that the command writes, against larger exact tables, Gibbs sampling and the release."""
    scored = _scored(bench)
    python = bench.program("release-python")
    rows = percogrid.open_result(scored).peptides().combine_chunks()
    given = rows["proteins"].chunk(0), rows["is_decoy"].to_numpy(), rows["pep"].to_numpy()
    graph, _ = build_graph(evidence.collect(*given, [DecoyMark("XXX_", "prefix")]))
    largest = Fido.build(graph, True, Limits(exact_clique=2**21, exact_total=2**26))
    forced = Fido.build(graph, True, Limits(exact_clique=2, exact_total=0))
    is_exact = ~largest.is_approximate
    is_rest = largest.is_approximate & np.isin(np.arange(len(is_exact)), largest.groups)

    def written(column: str) -> np.ndarray:
        return percogrid.open_result(bench.work / "out").proteins().sort_by("group")[column].to_numpy()

    for point in _POINTS:
        print(f"  α, β, γ = {point}")
        alpha, beta, gamma = point
        flags = ["--alpha", alpha, "--beta", beta, "--gamma", gamma]
        bench.run(scored, *flags, command="proteins")
        ours = written("probability")
        is_flagged = written("approximate")
        exact = largest.log_odds(np.array([point]))[0]
        _print_gaps("flagged, but exact in larger tables", np.abs(ours - probabilities(exact))[is_flagged & is_exact])
        gaps = np.abs(probabilities(forced.log_odds(np.array([point]))[0]) - probabilities(exact))
        _print_gaps("exact components made to use the approximation", gaps[is_exact & forced.is_approximate])
        start = time.perf_counter()
        chains = gibbs.posteriors(graph.subgraph(is_rest), np.array(point), _SWEEPS)
        halves = chains.reshape(len(chains), 2, -1).mean(axis=2)
        _print_gaps(f"Gibbs ({time.perf_counter() - start:.0f} s)", np.abs(ours[is_rest] - chains.mean(axis=1)))
        _print_gaps("half of its chains against the others", np.abs(halves[:, 0] - halves[:, 1]))
        if python:
            measure(python, "-m", "percogrid", "proteins", scored, *flags, "-o", bench.fresh())
            _print_gaps("the release against Gibbs", np.abs(written("probability")[is_rest] - chains.mean(axis=1)))
            moved = np.abs(ours - written("probability")) > 0.05
            bench.report("  share that moved by over 0.05 from the release", moved.mean(), most=0.01)


BENCHMARKS = (study, tls, one_table, grid, search, approximation)
