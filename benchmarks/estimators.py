"""The estimates of PEP and of protein FDR, against known truth."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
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
    estimate = percogrid.qvality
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
        errors = []
        for seed, size, (right, wrong) in (
            (seed, size, shape) for seed in range(5) for size in (500, 5000, 50_000) for shape in shapes
        ):
            rng = np.random.default_rng(seed)
            false = int(0.6 * size)
            scores = np.concatenate([right.rvs(size - false, rng), wrong.rvs(false, rng)])
            table = percogrid.qvality(scores, wrong.rvs(false, rng), method=method, competition=True)
            x = table["Score"].to_numpy()
            errors.append(np.abs(table["PEP"].to_numpy() - 1 / (1 + right.pdf(x) / wrong.pdf(x) / 1.5)).mean())
        bench.report(f"{method}, mean distance from the true PEP", float(np.mean(errors)))


def _print_lists(
    name: str, result: percogrid.Result, is_wrong: Callable[[pa.ChunkedArray], np.ndarray], only: str = ""
) -> None:
    table = result.proteins(1)
    wrong = is_wrong(table["proteins"])
    for column in (column for column in table.column_names if column.startswith(f"q_value_{only}")):
        accepted = [table[column].to_numpy() <= q for q in (0.01, 0.05)]
        print(f"  {name}, {column[8:]}: " + ", ".join(f"{rows.sum()} ({wrong[rows].sum()})" for rows in accepted))


def proteins(bench: Bench) -> None:
    """Groups at q ≤ 0.01 and at 0.05 by each estimate, and in brackets how many of them are known to be absent."""
    data = bench.data / "proteins"
    fido = percogrid.ProteinSettings(method="fido", decoy_free=True)
    kinds = ((fido, ""), (replace(fido, method="picked"), "picked"))
    for settings, only in kinds:
        yeast = bench.data / "pin/yeast_entrapment.pin"
        [result] = percogrid.run(
            yeast, bench.fresh(), settings=percogrid.Settings(proteins=settings), strict=False
        ).datasets.values()
        _print_lists(f"yeast entrapment, --method {settings.method}", result, GroundTruth("mimic").is_wrong, only)
    for sample, pools in (("A", ("_poolA", "_poolB")), ("B", ("_poolB",))):
        tables = sorted(data.glob(f"iprg2016_{sample}.*.psms"))
        names = [
            line[1:].strip() for line in (data / "iprg2016.fasta").read_text().splitlines() if line.endswith(pools)
        ]
        for settings, only in (*kinds, (replace(fido, method="picked", min_peptides=2), "picked")):
            result = percogrid.infer_proteins(
                tables, bench.fresh(), fasta=data / "iprg2016.fasta", settings=settings, strict=False
            )
            _print_lists(
                f"iPRG2016 {sample}, --method {settings.method} --min-peptides {settings.min_peptides}",
                result,
                GroundTruth(present=tuple(names)).is_wrong,
                only,
            )
    for name, listed in (("18mix", "18mix_reference.csv"), ("Sigma49", "Sigma_49_reference.csv")):
        result = percogrid.infer_proteins(
            data / f"{name}.identification.tsv", bench.fresh(), settings=kinds[1][0], strict=False
        )
        # The 18mix list misspells these two.
        _print_lists(name, result, GroundTruth(present=(*read_present(data / listed), "P62894", "P02188")).is_wrong)


BENCHMARKS = (timing, peps, proteins)
