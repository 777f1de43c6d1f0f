"""How many targets a score accepts at one FDR. Far cheaper than a q-value for every row."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats


def accept(targets: Floats, decoys: Floats, decoys_per_target: float, extra: int = 0) -> tuple[int, float]:
    """The most targets with (D + extra) / T within the limit, and the score that they exceed.

    Both arrays are in ascending order. The best cut always lies just above a decoy, and only the
    top few decoys can be it.
    """
    most_decoys = int(decoys_per_target * len(targets))
    cuts = np.append(decoys[::-1][: most_decoys + 1], decoys.dtype.type(-np.inf))[: most_decoys + 1]
    above = len(targets) - np.searchsorted(targets, cuts, side="right")
    passing = np.flatnonzero(np.arange(len(cuts)) + extra <= decoys_per_target * above)
    if len(passing) == 0:
        return 0, float(cuts[0])
    best = above[passing[-1]]
    return int(best), float(cuts[np.searchsorted(above, best)])


def accept_either_sign(targets: Floats, decoys: Floats, decoys_per_target: float, extra: int = 0) -> tuple[int, int]:
    """The targets accepted when high scores are good, and when low ones are."""
    high = accept(targets, decoys, decoys_per_target, extra)[0]
    return high, accept(-targets[::-1], -decoys[::-1], decoys_per_target, extra)[0]
