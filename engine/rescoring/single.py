"""One feature as the score, and how two scores are compared."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Floats
from percogrid.engine.confidence.competition import rival_keys, tie_breakers
from percogrid.engine.rescoring.common_scale import CommonScale
from percogrid.engine.rescoring.rivals import Rivals
from percogrid.engine.rescoring.sample import Sample
from percogrid.engine.rescoring.threshold import count_accepted, steady_threshold
from percogrid.engine.settings import Settings

_MIN_STRICT = 500  # a smaller count at 1% hangs on a handful of decoys, and is taken for none
_KNOTS = 200  # evenly spaced in the log-odds of rank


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
        """Map a feature's `values`, which have their sign already, to the log-odds of their ranks."""
        ordered = sorting.sort(values)
        count = len(values)
        reach = np.log(2 * count)
        ranks = np.rint((count - 1) / (1 + np.exp(-np.linspace(-reach, reach, _KNOTS)))).astype(np.int64)
        knots = np.unique(ordered[np.concatenate([[0], ranks, [count - 1]])])
        share = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")) / (2 * count)
        odds = np.log(share / (1 - share))
        scale = comparison.common_scale(np.interp(values, knots, odds))
        return cls(feature, sign, knots, scale.scores(odds))

    def score(self, values: Floats) -> Floats:
        return np.interp(self.sign * values, self.knots, self.scores)


class Merit(NamedTuple):
    """The targets that a score accepts. Merits compare as tuples, so a looser FDR only breaks ties."""

    strict: int  # at 1%
    moderate: int  # at 5% plus at 10%
    loose: int  # at 25%
    loosest: int  # at 50%

    @property
    def finds_anything(self) -> bool:
        return bool(self.strict or self.moderate)


class ScoreComparison:
    """Judges scores of a sample's matches by the targets that they accept after competition."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self._is_decoy: Flags = sample.is_decoy
        rivals = rival_keys(sample.spectra, sample.is_decoy, settings.fdr)
        self._rivals = Rivals(rivals, ties=tie_breakers(sample.matches, settings.seed))
        self._settings = settings

    def _winners(self, scores: Floats) -> tuple[Floats, Floats]:
        is_winner = self._rivals.is_winner(scores)
        return scores[is_winner & ~self._is_decoy], scores[is_winner & self._is_decoy]

    def merit(self, scores: Floats) -> Merit:
        limits = [fdr * self._settings.decoy_ratio for fdr in (0.01, 0.05, 0.1, 0.25, 0.5)]
        at_1, at_5, at_10, at_25, at_50 = count_accepted(*self._winners(scores), limits, extra=1)
        return Merit(strict=at_1 if at_1 >= _MIN_STRICT else 0, moderate=at_5 + at_10, loose=at_25, loosest=at_50)

    def common_scale(self, scores: Floats) -> CommonScale:
        """The scale that puts these scores' threshold at the training FDR at 0, and their median decoy at −1."""
        targets, decoys = self._winners(scores)
        threshold = steady_threshold(targets, decoys, self._settings.train_fdr * self._settings.decoy_ratio)
        return CommonScale.of(scores, self._is_decoy, threshold)
