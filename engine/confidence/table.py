"""The q-value and PEP of every score at one level, and what can be read off them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats, Ints
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.logistic import BINS
from percogrid.engine.confidence.peps import estimate_peps
from percogrid.engine.confidence.qvalues import expected_false, q_values
from percogrid.engine.settings import FdrMethod, PepMethod
from percogrid.engine.summary import ScoreSummary

THRESHOLDS = (0.01, 0.05)
CURVE_Q = np.round(np.linspace(0, 0.1, 101), 3)
_HISTOGRAM_BINS = 60


def count_q_values(counts: ScoreCounts, method: FdrMethod, decoy_ratio: float) -> Floats:
    """The q-value of each counted score."""
    return q_values(expected_false(counts, method, decoy_ratio)[0], np.cumsum(counts.targets))


def accepted_at(q: Floats, targets: Ints, thresholds: Floats | tuple[float, ...]) -> list[int]:
    """The targets at or under each threshold, for q-values in ascending order."""
    above = np.concatenate([[0], np.cumsum(targets)])
    return [int(count) for count in above[np.searchsorted(q, thresholds, side="right")]]


def at_thresholds(q: Floats, targets: Ints) -> dict[str, int]:
    """The targets accepted at 1% and at 5%, as the summary holds them."""
    return dict(zip(map(str, THRESHOLDS), accepted_at(q, targets, THRESHOLDS), strict=True))


@dataclass(frozen=True)
class ConfidenceTable:
    """The q-value and PEP of each distinct score, from the best."""

    counts: ScoreCounts
    q_values: Floats
    peps: Floats
    pi0: float | None

    @classmethod
    def estimate(
        cls, counts: ScoreCounts, method: FdrMethod, decoy_ratio: float, pep_method: PepMethod, bins: int = BINS
    ) -> ConfidenceTable:
        false_above, pi0 = expected_false(counts, method, decoy_ratio)
        q = q_values(false_above, np.cumsum(counts.targets))
        return cls(counts, q, estimate_peps(counts, false_above, pep_method, bins), pi0)

    def look_up(self, scores: Floats) -> tuple[Floats, Floats]:
        """The q-values and PEPs of scores that were counted."""
        at = self.counts.positions(scores)
        return self.q_values[at], self.peps[at]

    def min_accepted_score(self, threshold: float) -> float:
        accepted = np.searchsorted(self.q_values, threshold, side="right")
        return float(self.counts.scores[accepted - 1]) if accepted else np.inf

    def summary(self) -> ScoreSummary:
        counts = self.counts
        return {
            "targets": counts.total_targets,
            "decoys": counts.total_decoys,
            "accepted": at_thresholds(self.q_values, counts.targets),
            "least_q_value": float(self.q_values.min(initial=1)),
            "pi0": self.pi0,
            "curve": accepted_at(self.q_values, counts.targets, CURVE_Q),
            "histogram": self._histogram(),
            "pep_curve": self._pep_curve(),
        }

    def _pep_curve(self) -> dict[str, list[float]]:
        scores = self.counts.scores
        at = np.unique(np.searchsorted(-scores, -np.linspace(scores[0], scores[-1], 150)))
        return {
            name: values[at].tolist()
            for name, values in (("score", scores), ("pep", self.peps), ("q_value", self.q_values))
        }

    def _histogram(self) -> dict[str, list[float]]:
        counts = self.counts
        if len(counts.scores) == 0:
            return {"edges": [], "targets": [], "decoys": []}
        # A few far outliers would squeeze all the rest into one bar; they join the outer bars.
        above = np.cumsum(counts.targets + counts.decoys)
        high, low = counts.scores[np.searchsorted(above, above[-1] * np.array([0.001, 0.999]))]
        width = max(high - low, 1e-3) / _HISTOGRAM_BINS
        bins = np.clip((counts.scores - low) / width, 0, _HISTOGRAM_BINS - 1).astype(np.int64)
        return {
            "edges": np.round(low + width * np.arange(_HISTOGRAM_BINS + 1), 5).tolist(),
            "targets": np.bincount(bins, counts.targets, _HISTOGRAM_BINS).astype(int).tolist(),
            "decoys": np.bincount(bins, counts.decoys, _HISTOGRAM_BINS).astype(int).tolist(),
        }
