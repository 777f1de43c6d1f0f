"""Discoveries and true error rates of the rescoring."""

from __future__ import annotations

import gzip
import sys
from pathlib import Path
from typing import Any

import numpy as np
from harness import Bench

import percogrid
from percogrid import Settings

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from support import noisy_copies, true_errors

# Peptides at q ≤ 0.01 by the best of Percolator 3.08, mokapot 0.10 and ristretto 0.4.
BEST_PEER = {
    "yeast_entrapment.pin": 958,
    "phospho_rep1.pin.gz": 19_732,
    "scope2_FP97AA.pin.gz": 2860,
    "scope2_FP97AB.pin.gz": 2351,
}
_BARE = {"retention": False, "recalibration": False, "peptide_features": False}
_STEPS: dict[str, dict[str, Any]] = {
    "classic": {"preset": "classic"},
    "competition in training": {**_BARE, "splits": 1},
    "+ several splits": _BARE,
    "+ retention": {"recalibration": False, "peptide_features": False},
    "+ recalibration": {"peptide_features": False},
    "+ peptide features": {},
}


def _result(bench: Bench, inputs: Any, **settings: Any) -> percogrid.Result:
    job = percogrid.run(inputs, bench.work / "accuracy", name="x", settings=Settings(**settings), overwrite=True)
    return job.datasets["x"]


def ideas(bench: Bench) -> None:
    """Peptides at q ≤ 0.01, the mean of three seeds, as each idea of the sensitive preset is added."""
    counts = {
        file: [
            [
                len(_result(bench, bench.data / "pin" / file, seed=seed, proteins=None, **step).peptides(0.01))
                for seed in (1, 2, 3)
            ]
            for step in _STEPS.values()
        ]
        for file in BEST_PEER
    }
    table, peers = np.array(list(counts.values())), np.array(list(BEST_PEER.values()))
    for at, name in enumerate(_STEPS):
        means = table[:, at].mean(axis=1)
        print(f"  {name}: {means.round().tolist()}, {100 * (means / peers - 1).mean():+.1f}% on the best peers")
    gains = 100 * (table[:, -1].mean(axis=1) / peers - 1)
    bench.report("least gain, %", gains.min(), least=0)
    bench.report("mean gain, %", gains.mean(), least=5)
    bench.report(
        "widest gap between seeds, %", 100 * (table[:, -1].max(axis=1) / table[:, -1].min(axis=1) - 1).max(), most=3
    )


def entrapment(bench: Bench) -> None:
    """True error in %, on yeast_entrapment, on eight noisy copies of it pooled, and on 100 simulated runs."""
    yeast = bench.data / "pin" / "yeast_entrapment.pin"
    for name, inputs in (("yeast", yeast), ("eight copies", noisy_copies(yeast, bench.fresh("copies"), 8))):
        for preset in ("classic", "sensitive"):
            levels = _result(bench, inputs, preset=preset, entrapment="mimic", entrapment_ratio=9).summary[
                "entrapment"
            ]["levels"]
            for level, found in levels.items():
                for q, most in (("0.01", 1.5), ("0.05", 6)):
                    limit = None if level == "proteins" else most
                    bench.report(f"{name}, {preset}, {level} at {q}", 100 * found["at"][q]["error"], most=limit)
    runs = percogrid.simulate(bench.fresh("study"), percogrid.Simulation(runs=100, spectra=2000, proteins=20_000))
    for preset in ("classic", "sensitive"):
        for (level, q), error in true_errors(_result(bench, runs, preset=preset), runs[0].parent).items():
            bench.report(
                f"simulated, {preset}, {level} at {q}", 100 * error, most=150 * q if preset == "sensitive" else None
            )


def small_runs(bench: Bench) -> None:
    """Peptides at q ≤ 0.01 with one model for all runs and with one for each, when a file is dealt into 12 runs."""
    for file in ("phospho_rep1.pin.gz", "scope2_FP97AA.pin.gz"):
        header, *lines = gzip.decompress((bench.data / "pin" / file).read_bytes()).decode().splitlines(keepends=True)
        (folder := bench.fresh("dealt")).mkdir()
        for number in range(12):
            own = (line for line in lines if int(line.split("\t", 3)[2]) % 12 == number)
            (folder / f"{number}.pin").write_text(header + "".join(own))
        for scope in ("dataset", "run"):
            bench.report(
                f"{file}, a model per {scope}",
                len(_result(bench, folder, model_per=scope, proteins=None).peptides(0.01)),
            )


BENCHMARKS = (ideas, entrapment, small_runs)
