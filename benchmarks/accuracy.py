"""Discoveries and true error rates of the rescoring."""

from __future__ import annotations

import gzip
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import comet
import numpy as np
from few_peaks import SETS, searched_again
from harness import Bench
from hidden_decoys import DECOY_RATIO, count_hidden, hide_decoys, hide_maxquant_decoys

import percogrid
from percogrid import Settings
from percogrid.engine.chemistry.masses import ISOTOPE

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from support import noisy_copies, true_errors

# Peptides at q ≤ 0.01 by the best of Percolator 3.08, mokapot 0.10 and ristretto 0.4.
BEST_PEER = {
    "yeast_entrapment.pin": 958,
    "phospho_rep1.pin.gz": 19_732,
    "scope2_FP97AA.pin.gz": 2860,
    "scope2_FP97AB.pin.gz": 2351,
}
# The same by ristretto 0.4 with two features from DeepLC 4.5, the mean of three seeds.
WITH_DEEPLC = dict(zip(BEST_PEER, (1121, 20_551, 3257, 2698), strict=True))
_SEEDS = (1, 2, 3)
_DEAMIDATION = 0.984016
_BARE = {"retention": False, "recalibration": False, "peptide_features": False}
_STEPS: dict[str, dict[str, Any]] = {
    "classic": {"preset": "classic"},
    "competition in training": {**_BARE, "splits": 1},
    "+ several splits": _BARE,
    "+ retention": {"recalibration": False, "peptide_features": False, "predictor": "none"},
    "+ recalibration": {"peptide_features": False, "predictor": "none"},
    "+ peptide features": {"predictor": "none"},
    "+ predictor": {},
}


def result_of(bench: Bench, inputs: Any, spectra: Path | None = None, **settings: Any) -> percogrid.Result:
    """Rescore the inputs as one dataset."""
    options = {"name": "x", "spectra": spectra, "settings": Settings(**settings), "overwrite": True}
    job = percogrid.run(inputs, bench.work / "accuracy", strict=False, **options)  # unsound ones are measured too
    return job.datasets["x"]


def _accepted_peptides(bench: Bench, inputs: Path, **settings: Any) -> int:
    return len(result_of(bench, inputs, proteins=None, **settings).peptides(0.01))


def ideas(bench: Bench) -> None:
    """Peptides at q ≤ 0.01, the mean of three seeds, as each idea of the sensitive preset is added."""
    counts = np.zeros((len(BEST_PEER), len(_STEPS), len(_SEEDS)))
    for row, file in enumerate(BEST_PEER):
        path = bench.data / "pin" / file
        for column, step in enumerate(_STEPS.values()):
            counts[row, column] = [_accepted_peptides(bench, path, seed=seed, **step) for seed in _SEEDS]
    peers = np.array(list(BEST_PEER.values()))
    for column, name in enumerate(_STEPS):
        means = counts[:, column].mean(axis=1)
        print(f"  {name}: {means.round().tolist()}, {100 * (means / peers - 1).mean():+.1f}% on the best peers")
    with_all_ideas = counts[:, -1]
    gains = 100 * (with_all_ideas.mean(axis=1) / peers - 1)
    gaps = 100 * (with_all_ideas.max(axis=1) / with_all_ideas.min(axis=1) - 1)
    bench.report("least gain, %", gains.min(), least=0)
    bench.report("mean gain, %", gains.mean(), least=5)
    bench.report("widest gap between seeds, %", gaps.max(), most=3)


def predictors(bench: Bench) -> None:
    """Peptides at q ≤ 0.01 over three seeds with each predictor, beside ristretto with DeepLC."""
    for predictor, least_mean in (("builtin", 0), ("deeplc", 2)):
        if predictor == "deeplc" and not find_spec("deeplc"):
            print("  deeplc is not installed, so it is not measured")
            continue
        gains = []
        gaps = []
        for file, peer in WITH_DEEPLC.items():
            path = bench.data / "pin" / file
            counts = [_accepted_peptides(bench, path, seed=seed, predictor=predictor) for seed in _SEEDS]
            gains.append(100 * (np.mean(counts) / peer - 1))
            gaps.append(100 * (max(counts) / min(counts) - 1))
            print(f"  {predictor}, {file}: {counts}, {gains[-1]:+.1f}%", flush=True)
        bench.report(f"{predictor}, least gain, %", min(gains), least=-2)
        bench.report(f"{predictor}, mean gain, %", np.mean(gains), least=least_mean)
        bench.report(f"{predictor}, widest gap between seeds, %", max(gaps), most=2)


def intensities(bench: Bench) -> None:
    """Peptides at q ≤ 0.01, 0.02 and 0.05, the mean of three seeds, without and with learned intensities."""
    spectra = bench.data / "spectra"
    sets = {name: (spectra / f"{name}.pin.gz", spectra / f"{name}.mgf.gz") for name in SETS}
    sets |= {name: (bench.data / "mascot" / f"{name}.dat", None) for name in ("F015264", "F016528", "example_withhtml")}
    program = comet.program()
    if program:
        sets |= {
            f"{name}, 12 peaks": searched_again(program, bench.data, name, bench.work / "few-peaks") for name in SETS
        }

    def counts(files: tuple[Path, Path | None], seed: int, learned: bool) -> list[int]:
        result = result_of(bench, *files, seed=seed, intensities=learned, proteins=None)
        return [len(result.peptides(q)) for q in (0.01, 0.02, 0.05)]

    for name, files in sets.items():
        before = np.mean([counts(files, seed, learned=False) for seed in _SEEDS], axis=0)
        after = np.mean([counts(files, seed, learned=True) for seed in _SEEDS], axis=0)
        print(f"  {name}: {before.round().tolist()} to {after.round().tolist()}")
        # No peptide can reach 1% until a hundred lead every decoy, so the smallest sets are judged at 5%.
        position, level = (0, "1%") if before[0] >= 100 else (2, "5%")
        gain = 100 * (after[position] / before[position] - 1)
        bench.report(f"{name}, gain at {level}, %", gain, least=5 if "peaks" in name else -5)


def deamidation(bench: Bench) -> None:
    """The accepted deamidated peptides whose precursor fits the ¹³C peak of the plain peptide better."""
    for file in ("scope2_FP97AA.pin.gz", "scope2_FP97AB.pin.gz"):
        found = result_of(bench, bench.data / "pin" / file, proteins=None).peptides(0.01)
        measured = found["precursor_mass"].to_numpy()
        calculated = found["calculated_mass"].to_numpy()
        is_deamidated = np.array(["[0.98]" in peptide for peptide in found["peptide"].to_pylist()])
        gaps = measured - calculated + np.array([[0], [_DEAMIDATION]])
        errors = (gaps - np.rint(gaps / ISOTOPE) * ISOTOPE) / measured
        as_given, as_plain = np.abs(errors - np.median(errors[0, ~is_deamidated]))[:, is_deamidated]
        bench.report(f"{file}, of {is_deamidated.sum()}, %", 100 * (as_plain < as_given).mean(), most=25)


def hidden_decoys(bench: Bench) -> None:
    """Hidden decoy peptides for each visible one at q ≤ 0.05, summed over files and over draws of the hidden half."""
    large = [(bench.data / "pin" / file, None) for file in BEST_PEER]
    small = [(bench.data / "spectra" / f"{name}.pin.gz", bench.data / "spectra" / f"{name}.mgf.gz") for name in SETS]
    options = {"decoy_ratio": DECOY_RATIO, "proteins": None}
    for name, files, draws, leak in (
        ("large", large, 4, 0),
        ("with spectra", small, 30, 0),
        ("planted", large, 1, 0.5),
    ):
        counts = []
        for source, spectra in files:
            for draw in range(draws):
                copy = hide_decoys(source, bench.work / "hidden.pin", draw, leak)
                counts.append(count_hidden(result_of(bench, copy, spectra, leak_guard=not leak, **options), 0.05))
        hidden, visible = np.sum(counts, axis=0)
        limit = {"least": 1.1} if leak else {"most": 1.1}  # the planted leak shows that this test can fail
        bench.report(f"{name}, {hidden} for {visible}", hidden / visible, **limit)


def listed_ions(bench: Bench) -> None:
    """Peptides at q ≤ 0.01 with the ions that msms.txt lists, and hidden decoys for each visible one at q ≤ 0.05."""
    source = bench.data / "maxquant" / "hela_msms.txt.gz"
    counts = [_accepted_peptides(bench, source, seed=seed) for seed in _SEEDS]
    bench.report(f"peptides, the mean of {counts}", np.mean(counts), least=7000)
    copies = (hide_maxquant_decoys(source, bench.work / "hidden_msms.txt", draw) for draw in range(8))
    found = [count_hidden(result_of(bench, copy, decoy_ratio=DECOY_RATIO, proteins=None), 0.05) for copy in copies]
    hidden, visible = np.sum(found, axis=0)
    bench.report(f"{hidden} hidden for {visible} visible", hidden / visible, most=1.1)


def entrapment(bench: Bench) -> None:
    """True error in %, on yeast_entrapment, on eight noisy copies of it pooled, and on 100 simulated runs."""
    yeast = bench.data / "pin" / "yeast_entrapment.pin"
    for name, inputs in (("yeast", yeast), ("eight copies", noisy_copies(yeast, bench.fresh("copies"), 8))):
        for preset in ("classic", "sensitive"):
            result = result_of(bench, inputs, preset=preset, entrapment="mimic", entrapment_ratio=9)
            levels = result.summary["entrapment"]["levels"]
            for level, found in levels.items():
                for q, most in (("0.01", 1.5), ("0.05", 6)):
                    limit = None if level == "proteins" else most
                    bench.report(f"{name}, {preset}, {level} at {q}", 100 * found["at"][q]["error"], most=limit)
    runs = percogrid.simulate(bench.fresh("known"), percogrid.Simulation(runs=100, spectra=2000, proteins=20_000))
    for preset in ("classic", "sensitive"):
        for (level, q), error in true_errors(result_of(bench, runs, preset=preset), runs[0].parent).items():
            most = 150 * q if preset == "sensitive" else None
            bench.report(f"simulated, {preset}, {level} at {q}", 100 * error, most=most)


def small_runs(bench: Bench) -> None:
    """Peptides at q ≤ 0.01 with one model for all runs and with one for each, when a file is dealt into 12 runs."""
    for file in ("phospho_rep1.pin.gz", "scope2_FP97AA.pin.gz"):
        header, *lines = gzip.decompress((bench.data / "pin" / file).read_bytes()).decode().splitlines(keepends=True)
        folder = bench.fresh("dealt")
        folder.mkdir()
        for number in range(12):
            dealt = (line for line in lines if int(line.split("\t", 3)[2]) % 12 == number)
            (folder / f"{number}.pin").write_text(header + "".join(dealt))
        for scope in ("dataset", "run"):
            bench.report(f"{file}, a model per {scope}", _accepted_peptides(bench, folder, model_per=scope))


BENCHMARKS = (ideas, predictors, intensities, deamidation, hidden_decoys, listed_ions, entrapment, small_runs)
