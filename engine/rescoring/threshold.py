"""How many targets a score accepts at one FDR. Far cheaper than a q-value for every row."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats

_SAMPLE_STEP = 32  # one score in so many shows where the highest begin
_TAIL = 20  # the decoys that make a threshold steady


def accept(targets: Floats, decoys: Floats, decoys_per_target: float, extra: int = 0) -> tuple[int, float]:
    """The most targets that one cut accepts, and the score that they exceed.

    A cut with T targets and D decoys above it passes if (D + extra) / T ≤ `decoys_per_target`, which is the FDR times
    the decoy ratio. Training takes `extra` = 0; 1 gives the (D + 1) / T of the reported q-values.

    The best cut always lies just above a decoy, and only the top few decoys can be it. So only they
    and the targets among them are sorted.
    """
    max_decoys = int(decoys_per_target * len(targets))
    cuts = np.append(_highest(decoys, max_decoys + 1), decoys.dtype.type(-np.inf))[: max_decoys + 1]
    contenders = targets.compress(targets > cuts[-1])
    max_decoys = int(decoys_per_target * len(contenders))
    cuts = cuts[: max_decoys + 1]
    among = np.sort(contenders.compress(contenders <= cuts[0]))
    above = len(contenders) - np.searchsorted(among, cuts, side="right")
    passing = np.flatnonzero(np.arange(len(cuts)) + extra <= decoys_per_target * above)
    if len(passing) == 0:
        return 0, float(cuts[0])
    best = above[passing[-1]]
    return int(best), float(cuts[np.searchsorted(above, best)])


def accept_either_sign(targets: Floats, decoys: Floats, decoys_per_target: float, extra: int = 0) -> tuple[int, int]:
    """The targets accepted when high scores are good, and when low ones are."""
    high = accept(targets, decoys, decoys_per_target, extra)[0]
    return high, accept(-targets, -decoys, decoys_per_target, extra)[0]


def steady_threshold(targets: Floats, decoys: Floats, decoys_per_target: float) -> float:
    """The score at one FDR, for a scale on which models are merged.

    A cut just above the best decoy hangs on that one match. So where few decoys reach the cut, an exponential tail is
    fitted to the best n of them: D(s) = n · exp(−(s − edge) / decay), where the edge is the next decoy's score, and
    the decay is their mean distance from it. The threshold is the s at which D(s) / T reaches the limit.
    """
    count, cut = accept(targets, decoys, decoys_per_target)
    if count * decoys_per_target >= _TAIL and np.isfinite(cut):
        return cut
    highest = _highest(decoys, _TAIL + 1).tolist() or [float(targets.min(initial=0))]
    best = highest[:-1]
    edge = highest[-1]
    decay = float(np.mean(best)) - edge if best else 0.0
    if decay <= 0:
        return float(edge)
    contenders = np.sort(targets[targets > edge])[::-1]
    expected = len(best) * np.exp((edge - contenders) / decay)
    accepted = np.flatnonzero(expected <= decoys_per_target * np.arange(1, len(contenders) + 1)).max(initial=0) + 1
    return float(edge + decay * max(np.log(len(best) / (decoys_per_target * accepted)), 0))


def _highest(values: Floats, count: int) -> Floats:
    """The highest values, in falling order. A sample shows which are too low to be worth sorting."""
    sample = np.sort(values[::_SAMPLE_STEP])
    rank = 3 * count // (2 * _SAMPLE_STEP) + 4
    if rank < len(sample):
        floor = sample[-rank]
        higher = values.compress(values > floor)
        if len(higher) >= count or np.count_nonzero(values >= floor) >= count:
            values = np.append(higher, np.full(max(count - len(higher), 0), floor))
    return np.sort(values)[::-1][:count]
