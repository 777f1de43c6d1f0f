"""Find the runs that differ from their peers. Where the samples are known, those are the runs of their own kind."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.study.sample_columns import kind_of, traits_of
from percogrid.engine.summary import RunRecord, Summary

_MIN_PEERS = 3
_ROBUST_SIGMAS = 3.5  # Iglewicz and Hoaglin (1993)
_SIGMAS_PER_MAD = 1.4826  # of a normal distribution
_MIN_FACTOR = 1.5  # so that replicates which agree closely do not make a small gap look large
_MIN_LOG_GAP = float(np.log(_MIN_FACTOR))
_MIN_PPM = 3  # the least shift of the mass error, which has no factor
_NEARLY_ALL = 0.75  # of the runs that share a trait
_MIN_PSMS = 100  # a median or a share of fewer says little

Figures = Mapping[str, Any]  # `name`, `spectra`, `identified`, `sample`, and the keys of `RunMeasures` that it has


def figures_of(run: RunRecord) -> Figures:
    """What a run is judged by."""
    return {
        "name": run["name"],
        "spectra": run["spectra"],
        "identified": run["counts"]["psms"]["0.05"],  # at 1%, a few decoys move the count of a small run far
        "sample": run.get("sample", {}),
        **run.get("quality", {}),
    }


def run_figures(summary: Summary) -> list[Figures]:
    return [figures_of(run) for run in summary.get("runs", [])]


def standing_out(datasets: Mapping[str, Sequence[Figures]]) -> dict[str, dict[str, list[str]]]:
    """What sets each run apart, by dataset and run. Only the runs that stand out are named.

    A run is judged beside the others of its dataset; datasets of one run, beside each other.
    """
    singles = [name for name, runs in datasets.items() if len(runs) == 1]
    flags = {name: flag_runs(runs) for name, runs in datasets.items()}
    flags_of_singles = flag_runs([datasets[name][0] for name in singles])
    for name, words in zip(singles, flags_of_singles, strict=True):
        flags[name] = [words]
    return {
        name: {run["name"]: words for run, words in zip(runs, flags[name], strict=True) if words}
        for name, runs in datasets.items()
    }


class _Test(NamedTuple):
    """One measure's side for each run, and the flag of each side that is a fault."""

    sides: Floats
    below: str = ""
    above: str = ""


def flag_runs(runs: Sequence[Figures]) -> list[list[str]]:
    """The flags of each run, which say what sets it apart. Most runs have none."""
    if len(runs) < _MIN_PEERS:
        return [[] for _ in runs]

    def measured(name: str) -> Floats:
        return np.array([run.get(name) if run.get("psms", 0) >= _MIN_PSMS else None for run in runs], np.float64)

    spectra = np.array([run["spectra"] for run in runs], np.float64)
    identified = np.array([run["identified"] for run in runs], np.float64)
    # Ten are added, because counts this small come and go by chance. The other sums do likewise.
    rates = identified / spectra + 10 / np.median(spectra)
    spreads = measured("mass_spread_ppm")
    usual_spread = float(np.nanmedian(spreads)) if np.isfinite(spreads).any() else 0
    peptides = measured("peptides")
    in_common = 1.05 - measured("peptides_alone") / np.where(peptides >= _MIN_PSMS, peptides, np.nan)

    peers = _Peers([run.get("sample", {}) for run in runs])
    shifts = peers.sides(measured("mass_error_ppm"), max(_MIN_PPM, usual_spread), is_of_instrument=True)
    widths = peers.sides(np.log(spreads + 1), _MIN_LOG_GAP, is_of_instrument=True)
    tests = [
        _Test(peers.by_factor(spectra), below="few spectra", above="many spectra"),
        _Test(peers.by_factor(rates), below="low identification rate", above="high identification rate"),
        _Test(shifts, below="shifted mass error", above="shifted mass error"),
        _Test(widths, above="wide mass error"),
        _Test(peers.by_factor(measured("retention_error") + 1), above="irregular retention"),
        _Test(peers.by_factor(measured("missed_cleavage_share") + 0.05), above="many missed cleavages"),
        _Test(peers.by_factor(in_common), below="few peptides in common"),
    ]
    flags: list[list[str]] = [[] for _ in runs]
    for test in tests:
        for run in np.flatnonzero(test.sides):
            flag = test.above if test.sides[run] > 0 else test.below
            if flag:
                flags[run].append(flag)
    return flags


class _Peers:
    """Who is compared with whom. Without samples, all runs are of one kind."""

    def __init__(self, samples: Sequence[Mapping[str, str]]) -> None:
        self._kinds = defaultdict[object, list[int]](list)
        self._sharing = defaultdict[object, list[int]](list)
        self._traits = list(map(traits_of, samples))
        for at, sample in enumerate(samples):
            self._kinds[kind_of(sample)].append(at)
            for trait in self._traits[at]:
                self._sharing[trait].append(at)

    def by_factor(self, values: Floats) -> Floats:
        return self.sides(np.log(values), _MIN_LOG_GAP, is_of_instrument=False)

    def sides(self, values: Floats, least: float, *, is_of_instrument: bool) -> Floats:
        """Each run's side among the runs of its kind, as `_sides` gives it.

        A measure of the instrument should be alike in runs of any kind.
        """
        among_all = _sides(values, least)
        sides = np.zeros(len(values))
        for kind, peers in self._kinds.items():
            if len(peers) >= _MIN_PEERS:
                sides[peers] = _sides(values[peers], least)
            elif is_of_instrument or not kind:
                sides[peers] = among_all[peers]
            else:  # two cannot tell which of them is the odd one, so the other runs do
                gaps = values[peers] - values[peers[::-1]]
                sides[peers] = np.where(among_all[peers] * gaps > least, among_all[peers], 0)
            for run in peers:
                if sides[run]:
                    usual = np.nanmedian(values[peers] if len(peers) >= _MIN_PEERS else values)
                    if self._is_explained(run, values, float(usual), least):
                        sides[run] = 0
        return sides

    def _is_explained(self, at: int, values: Floats, usual: float, least: float) -> bool:
        """Whether the runs that share some trait with this one, such as a tissue, all differ as it does."""
        for trait in self._traits[at]:
            theirs = values[self._sharing[trait]]
            theirs = theirs[np.isfinite(theirs)]
            if len(theirs) >= _MIN_PEERS:
                middle = np.median(theirs)
                are_alike = np.mean(np.abs(theirs - middle) < np.abs(theirs - usual)) >= _NEARLY_ALL
                if are_alike and abs(values[at] - middle) <= min(least, abs(middle - usual)):
                    return True
        return False


def _sides(values: Floats, least: float) -> Floats:
    """The side of each value: 1 far above the median, −1 far below it, and else 0. A missing value is never far.

    Far means |x − median| > max(3.5 · 1.4826 · MAD, `least`), where MAD is the median of |x − median|. The first
    term is the modified z-score of Iglewicz and Hoaglin (1993).
    """
    if np.isfinite(values).sum() < _MIN_PEERS:
        return np.zeros(len(values))
    gaps = values - np.nanmedian(values)
    limit = max(_ROBUST_SIGMAS * _SIGMAS_PER_MAD * np.nanmedian(np.abs(gaps)), least)
    return np.where(np.abs(gaps) > limit, np.sign(gaps), 0)
