"""One feature as the score, and how two scores are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.rescoring.sample import Sample
from percogrid.engine.rescoring.threshold import accept, steady_threshold
from percogrid.engine.settings import Settings

_LEVELS = ((0.01,), (0.05, 0.1), (0.25,), (0.5,))  # FDRs; the counts at those of one level are added
_MIN_AT_FIRST = 500  # a smaller count at 1% hangs on a handful of decoys, and is taken for none
_KNOTS = 200


@dataclass(frozen=True)
class SingleScore:
    """A feature on the SVM's scale, through a rising map that leaves its order as it is.

    The map goes by rank, because a feature such as an E-value may span many orders of magnitude and
    rounding it on a linear scale would tie all its good matches.
    """

    feature: int
    sign: int
    knots: Floats  # values of sign × feature, ascending
    scores: Floats

    @classmethod
    def of(cls, feature: int, sign: int, values: Floats, comparison: ScoreComparison) -> SingleScore:
        """Knots are evenly spaced in the log-odds of rank. `values` have their sign already."""
        ordered = np.sort(values)
        count = len(values)
        reach = np.log(2 * count)
        ranks = np.rint((count - 1) / (1 + np.exp(-np.linspace(-reach, reach, _KNOTS)))).astype(np.int64)
        knots = np.unique(ordered[np.concatenate([[0], ranks, [count - 1]])])
        share = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")) / (2 * count)
        odds = np.log(share / (1 - share))
        zero, unit = comparison.common_scale(np.interp(values, knots, odds))
        return cls(feature, sign, knots, (odds - zero) / unit)

    def score(self, values: Floats) -> Floats:
        return np.interp(self.sign * values, self.knots, self.scores)


class ScoreComparison:
    """Judges scores of a sample's matches by the targets that they accept after competition."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self._is_decoy: Flags = sample.is_decoy
        self._competition = Competition(sample.spectra, sample.matches, sample.is_decoy, settings.fdr, settings.seed)
        self._settings = settings

    def _winners(self, scores: Floats) -> tuple[Floats, Floats]:
        winners = self._competition.winners(scores)
        won = scores[winners]
        is_decoy = self._is_decoy[winners]
        return won[~is_decoy], won[is_decoy]

    def merit(self, scores: Floats) -> tuple[int, ...]:
        """The discoveries at each level, from the strictest. Greater is better."""
        winners = self._winners(scores)
        ratio = self._settings.decoy_ratio
        first, *others = (sum(accept(*winners, fdr * ratio, extra=1)[0] for fdr in fdrs) for fdrs in _LEVELS)
        return first * (first >= _MIN_AT_FIRST), *others

    def common_scale(self, scores: Floats) -> tuple[float, float]:
        """The zero and the unit that put the threshold of training at 0, and the median decoy at -1."""
        limit = self._settings.train_fdr * self._settings.decoy_ratio
        zero = steady_threshold(*self._winners(scores), limit)
        median = float(np.median(scores[self._is_decoy])) if self._is_decoy.any() else zero
        return zero, zero - median if zero > median else float(scores.std()) or 1.0
