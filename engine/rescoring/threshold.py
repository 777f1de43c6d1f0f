"""How many targets a score accepts at one FDR. Far cheaper than a q-value for every row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Floats

_MOST_PASSES = 16  # over the targets, which together cost about as much as sorting them
_TAIL = 20  # the decoys that make a threshold steady


def accept(targets: Floats, decoys: Floats, decoys_per_target: float, extra: int = 0) -> tuple[int, float]:
    """The most targets that one cut accepts, and the best decoy's score that they all exceed.

    A cut with T targets and D decoys above it passes if (D + extra) / T ≤ `decoys_per_target`, which is the FDR times
    the decoy ratio. Training takes `extra` = 0; 1 gives the (D + 1) / T of the reported q-values.
    """
    cuts = _cuts(sorting.sort(decoys))
    count, cut = _lowest_cut(targets, cuts, decoys_per_target, extra)
    worst_accepted = targets.compress(targets > cut).min() if count else np.inf
    return count, float(cuts[np.argmax(cuts < worst_accepted)])


def count_accepted(targets: Floats, decoys: Floats, limits: Sequence[float], extra: int = 0) -> list[int]:
    """The number of targets that `accept` gives, for each of some limits on the decoys per target."""
    cuts = _cuts(sorting.sort(decoys))
    return [_lowest_cut(targets, cuts, limit, extra)[0] for limit in limits]


def is_accepted(targets: Floats, decoys: Floats, decoys_per_target: float) -> Flags:
    """Which targets `accept` counts."""
    _, cut = _lowest_cut(targets, _cuts(sorting.sort(decoys)), decoys_per_target, extra=0)
    return targets > cut


def accept_either_sign(targets: Floats, decoys: Floats, decoys_per_target: float, extra: int = 0) -> tuple[int, int]:
    """The targets accepted when high scores are good, and when low ones are."""
    ascending = sorting.sort(decoys)
    high, _ = _lowest_cut(targets, _cuts(ascending), decoys_per_target, extra)
    low, _ = _lowest_cut(-targets, _cuts(-ascending[::-1]), decoys_per_target, extra)
    return high, low


def _cuts(ascending_decoys: Floats) -> Floats:
    """The cuts worth trying, from the top: at each decoy, and below them all. Cut number D has D decoys above it."""
    lowest = np.array([-np.inf], ascending_decoys.dtype)
    return np.concatenate([lowest, ascending_decoys])[::-1]


def _lowest_cut(targets: Floats, cuts: Floats, decoys_per_target: float, extra: int) -> tuple[int, float]:
    """The targets above the lowest cut that passes, and that cut. It is infinite if none passes.

    The targets above a cut allow only so many decoys, and no higher cut has more targets. So a cut that fails
    names the next that could pass, and a few counts take the place of a sort.
    """
    n_decoys = min(int(decoys_per_target * len(targets)), len(cuts) - 1)
    for _ in range(_MOST_PASSES):
        above = int(np.count_nonzero(targets > cuts[n_decoys]))
        allowed = int(decoys_per_target * above) - extra
        if n_decoys <= allowed:
            return above, cuts[n_decoys]
        if allowed < 0:
            return 0, np.inf
        n_decoys = allowed

    # The FDR stays just above the limit for a long way, so try all cuts that are left.
    counts = len(targets) - np.searchsorted(sorting.sort(targets), cuts[: n_decoys + 1], side="right")
    passing = np.flatnonzero(np.arange(n_decoys + 1) + extra <= decoys_per_target * counts)
    return (int(counts[passing[-1]]), cuts[passing[-1]]) if len(passing) else (0, np.inf)


def steady_threshold(targets: Floats, decoys: Floats, decoys_per_target: float) -> float:
    """The score at one FDR, for a scale on which models are merged.

    A cut just above the best decoy hangs on that one match. So where few decoys reach the cut, an exponential tail is
    fitted to the best n of them: D(s) = n · exp(−(s − edge) / decay), where the edge is the next decoy's score, and
    the decay is their mean distance from it. The threshold is the s at which D(s) / T reaches the limit.
    """
    count, cut = accept(targets, decoys, decoys_per_target)
    if count * decoys_per_target >= _TAIL and np.isfinite(cut):
        return cut
    highest = sorting.sort(decoys)[::-1][: _TAIL + 1].tolist() or [float(targets.min(initial=0))]
    best = highest[:-1]
    edge = highest[-1]
    decay = float(np.mean(best)) - edge if best else 0.0
    if decay <= 0:
        return float(edge)
    contenders = sorting.sort(targets[targets > edge])[::-1]
    expected = len(best) * np.exp((edge - contenders) / decay)
    accepted = np.flatnonzero(expected <= decoys_per_target * np.arange(1, len(contenders) + 1)).max(initial=0) + 1
    return float(edge + decay * max(np.log(len(best) / (decoys_per_target * accepted)), 0))
