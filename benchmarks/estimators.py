"""The estimates of PEP and of protein FDR, against known truth."""

from __future__ import annotations

import time
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from harness import Bench
from scipy import stats

import percogrid
from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.formats.tables.protein_lists import read_present

METHODS = ("spline", "klr", "isotonic")


def timing(bench: Bench) -> None:
    """Kernel PEPs of 130,000 + 130,000 scores, and the whole `proteins` command with 10,000 permutations."""
    rng = np.random.default_rng(0)
    targets = rng.standard_normal(130_000) + 3 * (rng.random(130_000) < 0.4)
    null = rng.standard_normal(130_000)
    estimate = percogrid.qvality  # which loads it, before the clock starts
    start = time.perf_counter()
    estimate(targets, null, method="klr")
    bench.report("kernel PEPs, s", time.perf_counter() - start, most=1)
    done = bench.run(bench.data / "proteins/Yeast.identification.tsv.gz", command="proteins")
    bench.report("permutations, s", done.seconds, most=10)


def peps(bench: Bench) -> None:
    """Each PEP method on qvality's data, and its mean distance from the true PEP on simulated scores."""
    targets, null = (np.loadtxt(bench.data / f"qvality/{name}.xcorr") for name in ("target", "null"))
    reference = np.loadtxt(bench.data.parent / "reference/qvality.tsv", skiprows=1)[:, 1]
    shapes = [(stats.norm(3), stats.norm()), (stats.gamma(4, scale=1.5), stats.gumbel_r(0, 0.7))]
    for method in METHODS:
        _, found, q = (column.to_numpy() for column in percogrid.qvality(targets, null, method=method).columns)
        summed = np.cumsum(found) / np.arange(1, len(found) + 1)
        bench.report(f"{method}, mean distance from qvality", np.abs(found - reference).mean(), most=0.02)
        gap = np.sqrt(np.mean((summed - q)[q <= 0.1] ** 2))
        bench.report(f"{method}, RMS gap to counted q", gap, most=0.011 if method == "spline" else 0.01)
        errors = [
            _distance_from_truth(method, seed, size, shape)
            for seed, size, shape in product(range(5), (500, 5000, 50_000), shapes)
        ]
        bench.report(f"{method}, mean distance from the true PEP", float(np.mean(errors)))


def _distance_from_truth(method: str, seed: int, size: int, shape: tuple[Any, Any]) -> float:
    """The mean error of the PEPs of simulated targets, of which 60% are wrong.

    `shape` has the distributions of right and of wrong scores. The true PEP is 0.6 wrong / (0.6 wrong + 0.4 right).
    """
    right, wrong = shape
    rng = np.random.default_rng(seed)
    false = int(0.6 * size)
    targets = np.concatenate([right.rvs(size - false, rng), wrong.rvs(false, rng)])
    table = percogrid.qvality(targets, wrong.rvs(false, rng), method=method, competition=True)
    scores = table["Score"].to_numpy()
    true_peps = 1 / (1 + right.pdf(scores) / wrong.pdf(scores) / 1.5)
    return np.abs(table["PEP"].to_numpy() - true_peps).mean()


def _print_lists(name: str, result: percogrid.Result, truth: GroundTruth, only: str = "") -> None:
    """Print the accepted and the absent groups by each estimate whose name begins with `only`."""
    table = result.proteins(1)
    is_wrong = truth.is_wrong(table["proteins"])
    for column in table.column_names:
        if column.startswith(f"q_value_{only}"):
            accepted = [table[column].to_numpy() <= q for q in (0.01, 0.05)]
            counts = ", ".join(f"{rows.sum()} ({is_wrong[rows].sum()})" for rows in accepted)
            print(f"  {name}, {column.removeprefix('q_value_')}: {counts}")


def proteins(bench: Bench) -> None:
    """Groups at q ≤ 0.01 and at 0.05 by each estimate, and in brackets how many of them are known to be absent."""
    data = bench.data / "proteins"
    fido = percogrid.ProteinSettings(method="fido", decoy_free=True)
    picked = replace(fido, method="picked")
    kinds = ((fido, ""), (picked, "picked"))
    yeast = bench.data / "pin/yeast_entrapment.pin"
    for settings, only in kinds:
        job = percogrid.run(yeast, bench.fresh(), settings=percogrid.Settings(proteins=settings), strict=False)
        [result] = job.datasets.values()
        _print_lists(f"yeast entrapment, --method {settings.method}", result, GroundTruth("mimic"), only)
    fasta = data / "iprg2016.fasta"
    for sample, pools in (("A", ("_poolA", "_poolB")), ("B", ("_poolB",))):
        tables = sorted(data.glob(f"iprg2016_{sample}.*.psms"))
        present = tuple(line[1:].strip() for line in fasta.read_text().splitlines() if line.endswith(pools))
        for settings, only in (*kinds, (replace(picked, min_peptides=2), "picked")):
            result = percogrid.infer_proteins(tables, bench.fresh(), fasta=fasta, settings=settings, strict=False)
            name = f"iPRG2016 {sample}, --method {settings.method} --min-peptides {settings.min_peptides}"
            _print_lists(name, result, GroundTruth(present=present), only)
    for name, listed in (("18mix", "18mix_reference.csv"), ("Sigma49", "Sigma_49_reference.csv")):
        table = data / f"{name}.identification.tsv"
        result = percogrid.infer_proteins(table, bench.fresh(), settings=picked, strict=False)
        present = (*read_present(data / listed), "P62894", "P02188")  # the 18mix list misspells these two
        _print_lists(name, result, GroundTruth(present=present))


BENCHMARKS = (timing, peps, proteins)
