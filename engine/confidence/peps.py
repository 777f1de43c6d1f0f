"""PEPs by the method of choice. Each lies in (0, 1] and never rises with the score."""

from __future__ import annotations

from percogrid.engine.arrays import Floats
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.isotonic import isotonic_peps
from percogrid.engine.confidence.ispline import ispline_peps
from percogrid.engine.confidence.kernel import kernel_log_odds
from percogrid.engine.confidence.logistic import BINS, Bins
from percogrid.engine.confidence.spline import spline_log_odds
from percogrid.engine.settings import PepMethod

_MIN_FOR_A_CURVE = 10  # targets, decoys and bins; isotonic regression takes any number


def estimate_peps(counts: ScoreCounts, false_above: Floats, method: PepMethod, bins: int = BINS) -> Floats:
    """A PEP for each counted score, given the false targets expected at or above it."""
    if method == "ispline":
        return ispline_peps(counts, false_above)
    if method != "isotonic" and min(counts.total_targets, counts.total_decoys) >= _MIN_FOR_A_CURVE:
        binned = Bins.of(counts, false_above, bins)
        if len(binned.x) >= min(_MIN_FOR_A_CURVE, bins):
            log_odds = spline_log_odds(binned) if method == "spline" else kernel_log_odds(binned)
            return binned.peps(log_odds, counts.scores)
    return isotonic_peps(counts, false_above)
