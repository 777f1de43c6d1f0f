"""The best single feature: the baseline in reports, and the score when training fails."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.rescoring.sample import Sample, Scaling
from percogrid.engine.rescoring.threshold import accept, accept_either_sign

# Scores are compared at the first of these levels at which either accepts anything, by the sum over its FDRs.
_LEVELS = ((0.01,), (0.02, 0.05), (0.1,), (0.25,), (0.5,))
_MIN_AT_FIRST = 500  # a smaller count at 1% hangs on a handful of decoys, so the comparison starts at the second
_FINALISTS = 5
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

    def score(self, values: Floats) -> Floats:
        return np.interp(self.sign * values, self.knots, self.scores)


class ScoreComparison:
    """Compares scores by the targets that they accept after competition."""

    def __init__(self, is_decoy: Flags, competition: Competition, decoy_ratio: float) -> None:
        self._is_decoy, self._competition, self.decoy_ratio = is_decoy, competition, decoy_ratio
        self.levels: tuple[tuple[float, ...], ...] = _LEVELS

    def merit(self, scores: Floats) -> tuple[int, ...]:
        """Greater is better."""
        winners = self._competition.winners(scores)
        won, lost = scores[winners], self._is_decoy[winners]
        accepted: list[int] = []
        for fdrs in self.levels:
            accepted.append(sum(accept(won[~lost], won[lost], fdr * self.decoy_ratio, extra=1)[0] for fdr in fdrs))
            if accepted[-1]:
                break
        return tuple(accepted)


def best_single_score(
    sample: Sample, scaling: Scaling, among: list[int], comparison: ScoreComparison
) -> tuple[SingleScore, tuple[int, ...]]:
    """The best feature and sign, with its merit. This also settles where the comparison starts."""

    def values_of(feature: int, sign: int) -> Floats:
        return sign * scaling.finite(feature, sample.features[feature])

    for comparison.levels in (_LEVELS, _LEVELS[1:]):
        merits = {
            choice: comparison.merit(values_of(*choice)) for choice in _finalists(sample, scaling, among, comparison)
        }
        best = max(merits, key=merits.__getitem__)
        if merits[best][0] >= _MIN_AT_FIRST:
            break
    return SingleScore(*best, *_rank_map(values_of(*best), sample.targets, comparison.decoy_ratio)), merits[best]


def _finalists(
    sample: Sample, scaling: Scaling, among: list[int], comparison: ScoreComparison
) -> list[tuple[int, int]]:
    """The few best without competition, which costs several times more to evaluate."""
    split = []
    for at in among:
        values = scaling.finite(at, sample.features[at]).astype(np.float32)
        split.append((values[: sample.targets], values[sample.targets :]))
    finalists: list[int] = []
    for fdrs in comparison.levels:
        found = [[accept_either_sign(*pair, fdr * comparison.decoy_ratio, extra=1) for pair in split] for fdr in fdrs]
        accepted = np.sum(found, axis=0).ravel()
        finalists += [int(at) for at in np.argsort(-accepted, kind="stable")[:_FINALISTS] if accepted[at]]
        if len(set(finalists)) >= _FINALISTS:
            break
    varying = int(np.argmax((scaling.highs > scaling.lows)[among]))
    return [(among[at // 2], -1 if at % 2 else 1) for at in dict.fromkeys(finalists or [2 * varying])]


def _rank_map(values: Floats, targets: int, decoy_ratio: float) -> tuple[Floats, Floats]:
    """Knots evenly spaced in the log-odds of rank, with the 1% threshold at 0 and the median decoy at -1."""
    ordered, count = np.sort(values), len(values)
    reach = np.log(2 * count)
    ranks = np.rint((count - 1) / (1 + np.exp(-np.linspace(-reach, reach, _KNOTS)))).astype(np.int64)
    knots = np.unique(ordered[np.concatenate([[0], ranks, [count - 1]])])
    share = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")) / (2 * count)
    odds = np.log(share / (1 - share))
    decoys = values[targets:] if targets < count else ordered[:1]
    threshold = accept(values[:targets], decoys, 0.01 * decoy_ratio)[1]
    zero, minus_one = np.interp([threshold, np.median(decoys)], knots, odds)
    return knots, (odds - zero) / (zero - minus_one if zero > minus_one else 1)
