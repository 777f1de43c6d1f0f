"""Find the runs that differ from their peers. Where the samples are known, those are the runs of their own kind."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.study.sample_columns import kind_of, traits_of

Figures = Mapping[str, Any]  # what `run_figures` gives

_MIN_PEERS = 3
_ROBUST_SIGMAS = 3.5  # Iglewicz and Hoaglin (1993)
_MIN_FACTOR = 1.5  # so that replicates which agree closely do not make a small gap look large
_MIN_PPM = 3
_NEARLY_ALL = 0.75
_BY_FACTOR = float(np.log(_MIN_FACTOR))
_MIN_PSMS = 100  # a median or a share of fewer says little


def run_figures(summary: Mapping[str, Any]) -> list[Figures]:
    """What each run is judged by, from a summary of any release."""
    return [
        {
            "name": run["name"],
            "spectra": run["spectra"],
            "identified": run["counts"]["psms"]["0.05"],  # at 1%, a few decoys move the count of a small run far
            "sample": run.get("sample", {}),
            **run.get("quality", {}),
        }
        for run in summary.get("runs", [])
    ]


def standing_out(datasets: Mapping[str, Sequence[Figures]]) -> dict[str, dict[str, list[str]]]:
    """By dataset and run, what sets it apart. Only the runs that stand out are named.

    A run is judged beside the others of its dataset; datasets of one run, beside each other.
    """
    singles = [name for name, runs in datasets.items() if len(runs) == 1]
    flags = {name: flag_runs(runs) for name, runs in datasets.items()}
    flags |= {name: [own] for name, own in zip(singles, flag_runs([datasets[n][0] for n in singles]), strict=True)}
    return {
        name: {run["name"]: words for run, words in zip(runs, flags[name], strict=True) if words}
        for name, runs in datasets.items()
    }


def flag_runs(runs: Sequence[Figures]) -> list[list[str]]:
    """For each run, what sets it apart; empty for most."""
    if len(runs) < _MIN_PEERS:
        return [[] for _ in runs]

    def measured(name: str) -> Floats:
        return np.array([run.get(name) if run.get("psms", 0) >= _MIN_PSMS else None for run in runs], np.float64)

    sizes, identified = (np.array([run[name] for run in runs], np.float64) for name in ("spectra", "identified"))
    # Ten are added, because counts this small come and go by chance. The other sums do likewise.
    rates = identified / sizes + 10 / np.median(sizes)
    spreads = measured("mass_spread_ppm")
    usual_spread = float(np.nanmedian(spreads)) if np.isfinite(spreads).any() else 0
    held = measured("peptides")
    shared = 1.05 - measured("peptides_alone") / np.where(held >= _MIN_PSMS, held, np.nan)
    peers = _Peers([run.get("sample", {}) for run in runs])
    sides = {
        ("few spectra", "many spectra"): peers.by_factor(sizes),
        ("low identification rate", "high identification rate"): peers.by_factor(rates),
        ("shifted mass error",) * 2: peers.sides(measured("mass_error_ppm"), max(_MIN_PPM, usual_spread), True),
        ("", "wide mass error"): peers.sides(np.log(spreads + 1), _BY_FACTOR, True),
        ("", "irregular retention"): peers.by_factor(measured("retention_error") + 1),
        ("", "many missed cleavages"): peers.by_factor(measured("missed_cleavage_share") + 0.05),
        ("few peptides in common", ""): peers.by_factor(shared),
    }
    return [
        [word for words, side in sides.items() if side[at] and (word := words[int(side[at] > 0)])]
        for at in range(len(runs))
    ]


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
        return self.sides(np.log(values), _BY_FACTOR, False)

    def sides(self, values: Floats, least: float, is_of_instrument: bool) -> Floats:
        """As `_sides` gives them. A measure of the instrument should be alike in runs of any kind."""
        among_all = _sides(values, least)
        sides = np.zeros(len(values))
        for kind, own in self._kinds.items():
            if len(own) >= _MIN_PEERS:
                sides[own] = _sides(values[own], least)
            elif is_of_instrument or not kind:
                sides[own] = among_all[own]
            else:  # two cannot tell which of them is the odd one, so the other runs do
                sides[own] = np.where(among_all[own] * (values[own] - values[own[::-1]]) > least, among_all[own], 0)
            for at in (at for at in own if sides[at]):
                usual = np.nanmedian(values[own] if len(own) >= _MIN_PEERS else values)
                sides[at] *= not self._is_explained(at, values, float(usual), least)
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
    """1 far above the median, −1 far below it, and else 0. A missing value is never far."""
    if np.isfinite(values).sum() < _MIN_PEERS:
        return np.zeros(len(values))
    gaps = values - np.nanmedian(values)
    limit = max(_ROBUST_SIGMAS * 1.4826 * np.nanmedian(np.abs(gaps)), least)
    return np.where(np.abs(gaps) > limit, np.sign(gaps), 0)
