"""Find the runs that differ from their peers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from percogrid.engine.arrays import Floats

Figures = Mapping[str, Any]  # what `run_figures` gives

_MIN_PEERS = 3
_ROBUST_SIGMAS = 3.5  # Iglewicz and Hoaglin (1993)
_MIN_FACTOR = 1.5  # so that replicates which agree closely do not make a small gap look large
_MIN_PPM = 3
_MIN_PSMS = 100  # a median or a share of fewer says little


def run_figures(summary: Mapping[str, Any]) -> list[Figures]:
    """What each run is judged by, from a summary of any release."""
    return [
        {
            "name": run["name"],
            "spectra": run["spectra"],
            "identified": run["counts"]["psms"]["0.05"],  # at 1%, a few decoys move the count of a small run far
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
    rates, spreads = identified / sizes + 10 / np.median(sizes), measured("mass_spread_ppm")
    usual_spread = float(np.nanmedian(spreads)) if np.isfinite(spreads).any() else 0
    shifts = _sides(measured("mass_error_ppm"), max(_MIN_PPM, usual_spread))
    held = measured("peptides")
    shared = 1.05 - measured("peptides_alone") / np.where(held >= _MIN_PSMS, held, np.nan)
    sides = {
        ("few spectra", "many spectra"): _by_factor(sizes),
        ("low identification rate", "high identification rate"): _by_factor(rates),
        ("shifted mass error", "shifted mass error"): shifts,
        ("", "wide mass error"): _by_factor(spreads + 1),
        ("", "irregular retention"): _by_factor(measured("retention_error") + 1),
        ("", "many missed cleavages"): _by_factor(measured("missed_cleavage_share") + 0.05),
        ("few peptides in common", ""): _by_factor(shared),
    }
    return [
        [word for words, side in sides.items() if side[at] and (word := words[int(side[at] > 0)])]
        for at in range(len(runs))
    ]


def _by_factor(values: Floats) -> Floats:
    return _sides(np.log(values), np.log(_MIN_FACTOR))


def _sides(values: Floats, least: float) -> Floats:
    """1 far above the median, −1 far below it, and else 0. A missing value is never far."""
    if np.isfinite(values).sum() < _MIN_PEERS:
        return np.zeros(len(values))
    gaps = values - np.nanmedian(values)
    limit = max(_ROBUST_SIGMAS * 1.4826 * np.nanmedian(np.abs(gaps)), least)
    return np.where(np.abs(gaps) > limit, np.sign(gaps), 0)
