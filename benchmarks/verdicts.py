"""Small searches, unfair decoys, and how often a verdict is wrong."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import comet
import numpy as np
from accuracy import result_of
from harness import Bench

import percogrid
from percogrid import Simulation

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from unfair import KINDS, search

from support import slices, wrong_among

# With the mark of entrapment and the wrong matches that each such match stands for, if the search has any.
_RUNS = {
    "pin/phospho_rep1.pin.gz": None,
    "pin/scope2_FP97AA.pin.gz": None,
    "pin/msfragger_trailing_tabs.pin": None,
    "study/W_S1_01.pin.gz": None,
    "pin/yeast_entrapment.pin": ("mimic", 10 / 9),
    "pyrococcus/comet_entrapment9.pin.gz": ("entrapment_", 10 / 9),
}
_SLICES = [200] * 6 + [300] * 6 + [500] * 4 + [800] * 3 + [1500] * 2
_SIZES = [300] * 10 + [600] * 4 + [1000] * 3 + [3000]
_LEVELS = ("0.01", "0.05")


def _is_alarmed(result: percogrid.Result) -> bool:
    """Whether a leak or unfair decoys were found in any run."""
    return any(run["leaks"] or "unfair_decoys" in run for run in result.summary["runs"])


def small_searches(bench: Bench) -> None:
    """PSMs in slices of 200 to 1,500 spectra of six real runs, and on pure noise."""
    found = np.zeros((3, len(_LEVELS)))  # by the default preset, the classic one and the engine
    trapped = np.zeros((2, len(_LEVELS)))  # the wrong and the accepted PSMs
    verdicts = Counter[str]()
    for file, truth in _RUNS.items():
        for path in slices(bench.data / file, bench.work / "slices", _SLICES):
            classic = result_of(bench, path, preset="classic", proteins=None).summary["psms"]
            result = result_of(bench, path, proteins=None)
            psms = result.summary["psms"]
            found += [[score["accepted"][q] for q in _LEVELS] for score in (psms, classic, psms["raw_score"])]
            verdicts.update(alarms=_is_alarmed(result), doubted=not result.trusted)
            if truth:
                lists = [result.psms(float(q)) for q in _LEVELS]
                mark, per_hit = truth
                trapped[0] += [wrong_among(accepted, mark) * per_hit for accepted in lists]
                trapped[1] += [len(accepted) for accepted in lists]
    print(f"  {len(_RUNS) * len(_SLICES)} slices, {dict(verdicts)}; default, classic, engine: {found.tolist()}")
    for at, q in enumerate(_LEVELS):
        bench.report(f"default over the better of the two at {q}", found[0, at] / found[1:, at].max(), least=1)
        bench.report(f"entrapment error at {q}, %", 100 * trapped[0, at] / trapped[1, at], most=(1.5, 6)[at])
    noise = percogrid.simulate(bench.fresh("noise"), Simulation(runs=100, spectra=500, correct=0))
    in_noise = sum(len(result_of(bench, run).psms(0.05)) for run in noise)
    bench.report("PSMs at 0.05 in 100 runs of noise", in_noise, most=0)


def _tally(bench: Bench, what: str, paths: Iterable[Path], mark: str, per_hit: float) -> None:
    tally = Counter[str]()
    for path in paths:
        result = result_of(bench, path, proteins=None)
        accepted = result.psms(0.05)
        wrong = wrong_among(accepted, mark) * per_hit
        tally.update(searches=1, named=_is_alarmed(result), doubted=not result.trusted)
        tally.update(trusted_and_wrong=bool(result.trusted and wrong > 0.1 * len(accepted)))
    print(f"  {what}: {dict(tally)}")
    bench.report(f"{what}, trusted at over 10% for 5%", tally["trusted_and_wrong"], most=0)


def unfair_decoys(bench: Bench) -> None:
    """Searches of 300 to 3,000 spectra whose decoys are unfair: simulated, and of real spectra by Comet."""
    for what, handicap in (("simulated, engine unaffected", 0), ("simulated, engine affected", 0.7)):
        cases = [
            (kind, size, seed, 1 + 2 * (seed % 3 == 2)) for kind in list(KINDS)[1:] for seed, size in enumerate(_SIZES)
        ]
        paths = (search(bench.work / "unfair.pin", *case, handicap) for case in cases)
        _tally(bench, what, paths, mark="wrong", per_hit=1)
    program = comet.program()
    if not program:
        return
    for kind in comet.UNFAIR:
        write = partial(comet.with_unfair_decoys, bench.data, kind)
        pin = comet.pyrococcus(program, bench.data, bench.work / "comet" / f"{kind}.pin", write)
        _tally(bench, kind, slices(pin, bench.work / "slices", _SIZES), "entrapment_", 1 + 1 / comet.UNFAIR_RATIO)


def false_verdicts(bench: Bench) -> None:
    """Fair simulated searches of 300 to 3,000 spectra, and 1,000 simulated runs in one job."""
    paths = (search(bench.work / "fair.pin", "fair", size, seed, 1 + seed % 3) for seed, size in enumerate(_SIZES * 12))
    verdicts = Counter[str]()
    for path in paths:
        result = result_of(bench, path, proteins=None)
        verdicts.update(searches=1, alarms=_is_alarmed(result), doubted=not result.trusted)
    bench.report(f"of {verdicts['searches']} searches, with a feature left out", verdicts["alarms"])
    bench.report(f"of {verdicts['searches']} searches, not trusted", verdicts["doubted"], most=0)
    runs = percogrid.simulate(bench.fresh("thousand"), Simulation(runs=1000, spectra=500))
    for scope in ("dataset", "run"):
        result = result_of(bench, runs, proteins=None, model_per=scope, splits=1)
        alarms = len(result.summary["doubts"]) + _is_alarmed(result)
        bench.report(f"1,000 runs, a model per {scope}, alarms", alarms, most=0)


def false_failures(bench: Bench) -> None:
    """Default jobs on fair searches of 50 to 3,000 spectra: slices of six real runs, and simulated ones."""
    sizes = [size for size in (50, 100, 200, 500, 1000, 3000) for _ in range(5)]
    real = (path for file in _RUNS for path in slices(bench.data / file, bench.work / "slices", sizes))
    made = (search(bench.work / "fair.pin", "fair", size, seed, 1 + seed % 3) for seed, size in enumerate(sizes * 4))
    for kind, paths in (("real", real), ("simulated", made)):
        outcomes = Counter[str]()
        for path in paths:
            try:
                result = result_of(bench, path)
            except percogrid.InputError:
                outcomes["refused"] += 1
            else:
                outcomes[" ".join(finding["code"] for finding in result.verdict.findings) or "sound"] += 1
        print(f"  {kind}: {dict(outcomes)}")
        bench.report(f"of {outcomes.total()} {kind} searches, failed", outcomes.total() - outcomes["sound"], most=0)


def own_entrapment(bench: Bench) -> None:
    """True error in % of Comet's searches of Pyrococcus against `database --entrapment 9`, with six seeds."""
    program = comet.program()
    if not program:
        return
    errors = []
    doubted = 0
    for seed in range(1, 7):
        write = partial(comet.with_entrapment, bench.data, seed)
        pin = comet.pyrococcus(program, bench.data, bench.work / "comet" / f"seed {seed}.pin", write)
        result = result_of(bench, pin, entrapment="entrapment_", entrapment_ratio=9)
        levels = result.summary["entrapment"]["levels"].values()
        errors.append([[round(100 * level["at"][q]["error"], 1) for q in _LEVELS] for level in levels])
        doubted += not result.trusted
        print(f"  seed {seed}, PSMs, peptides and groups at 1% and 5%: {errors[-1]}", flush=True)
    print(f"  mean: {np.mean(errors, axis=0).round(2).tolist()}")
    bench.report("not trusted", doubted, most=0)


BENCHMARKS = (small_searches, unfair_decoys, false_verdicts, false_failures, own_entrapment)
