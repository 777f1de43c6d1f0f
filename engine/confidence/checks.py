"""Signs that the assumptions behind an error estimate do not hold."""

from __future__ import annotations

import math

import numpy as np

from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import ConfidenceTable

_SIGNIFICANT_SIGMAS = 4
_MIN_DECOYS, _MIN_DECOY_SHARE = 20, 0.055  # a list that was cut at an FDR of 5% has fewer
_TOLERATED_RATIO = 1.4
_TOLERATED_FALSE = 5  # the PEPs of a short list may add up to this many errors more or fewer than were counted


def check_decoy_ratio(counts: ScoreCounts, decoy_ratio: float) -> list[str]:
    """Under the median decoy nearly all matches are wrong, so they show the decoys per target."""
    if counts.total_decoys == 0:
        return []
    start = int(np.searchsorted(np.cumsum(counts.decoys), counts.total_decoys / 2))
    decoys, targets = int(counts.decoys[start:].sum()), int(counts.targets[start:].sum())
    share = decoy_ratio / (1 + decoy_ratio)
    sigmas = abs(decoys - share * (decoys + targets)) / math.sqrt((decoys + targets) * share * (1 - share))
    seen = decoys / max(targets, 1)
    if sigmas < _SIGNIFICANT_SIGMAS or 1 / _TOLERATED_RATIO < seen / decoy_ratio < _TOLERATED_RATIO:
        return []
    found = f"Among poor matches there are {decoys:,} decoys to {targets:,} targets, not {decoy_ratio:g} per target."
    if seen > 20 * decoy_ratio:
        return [
            f"{found} Either the input was filtered or a feature gives the label away, so do not trust the error rates."
        ]
    effect = "too high" if seen > decoy_ratio else "TOO LOW"
    return [
        f"{found} If the database had that ratio, q-values are {effect}: set --decoy-ratio {seen:.2g}. "
        "Otherwise the input was filtered, or a feature tells decoys from wrong targets, and they may be too low."
    ]


def check_decoy_count(table: ConfidenceTable, decoy_ratio: float) -> list[str]:
    """A search that kept its poor matches has many decoys. With a handful, nothing shows that they are all there."""
    targets, decoys = table.counts.total_targets, table.counts.total_decoys
    if decoys >= max(_MIN_DECOYS, _MIN_DECOY_SHARE * decoy_ratio * targets) or table.q_values.min(initial=1) > 0.05:
        return []
    return [
        f"There are only {decoys:,} decoys to {targets:,} targets, too few to show the error rate. If the input was "
        "filtered by a score or an FDR, give the whole search."
    ]


def check_peps(level: str, table: ConfidenceTable) -> list[str]:
    """The mean PEP of the accepted targets should be close to their q-value."""
    targets = table.counts.targets
    if targets.any() and table.peps[targets > 0].min() >= 1:
        return [f"Every PEP of the {level} is 1: targets score no better than decoys."]
    accepted = int(np.searchsorted(table.q_values, 0.05, side="right"))
    if (count := int(targets[:accepted].sum())) == 0:
        return []
    q = float(table.q_values[accepted - 1])
    mean_pep = float(np.average(table.peps[:accepted], weights=targets[:accepted]))
    if abs(mean_pep - q) > max(0.025, _TOLERATED_FALSE / count):
        return [f"PEPs and q-values of the {level} disagree: the mean PEP at q ≤ {q:.3f} is {mean_pep:.3f}."]
    return []
