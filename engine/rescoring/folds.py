"""Semi-supervised training of one cross-validation fold (Käll et al. 2007; Granholm et al. 2012).

Everything here sees only the fold's training part: the start, the positives, the choice of costs
and the scale on which folds are merged. The held-out labels therefore stay a fair test.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats
from percogrid.engine.rescoring.sample import Sample, Scaling, folds_of
from percogrid.engine.rescoring.svm import LinearSvms
from percogrid.engine.rescoring.threshold import accept, accept_either_sign
from percogrid.engine.settings import Settings

LEAST_POSITIVES = 10
_POSITIVE_COSTS = (0.1, 1.0, 10.0)
_COST_RATIOS = (1.0, 3.0, 10.0)


@dataclass
class FoldFit:
    start: str
    positives: list[int]  # at the start and after each iteration
    weights: list[float] = field(default_factory=list)  # the bias comes last; empty if training failed
    cpos: float | None = None
    cneg: float | None = None


def train_fold(
    sample: Sample, scaling: Scaling, names: list[str], direction: Floats | None, fold: int, settings: Settings
) -> FoldFit:
    """Weights on standardised features, scaled so that the FDR threshold is 0 and the median decoy -1."""
    training = np.flatnonzero(folds_of(sample.scans, settings.seed) != fold)
    split = int(np.searchsorted(training, sample.targets))
    if split == 0 or split == len(training):
        return FoldFit("nothing", [0])
    columns = np.ones((len(names) + 1, len(training)), np.float32)
    for at, column in enumerate(sample.features):
        columns[at] = scaling.standardised(at, column[training])

    limit = settings.train_fdr * settings.decoy_ratio
    start_name, weights = _best_start(columns, split, names, direction, limit)
    scores = weights.astype(np.float32) @ columns
    accepted, threshold = accept(scores[:split], scores[split:], limit)
    fit = FoldFit(start_name, [accepted])

    costs = _cost_pairs(settings, split / (len(training) - split))
    svms = LinearSvms(np.ascontiguousarray(columns.T), split, costs, weights)
    trained_on = np.zeros(0, np.bool_)
    for _ in range(settings.iterations):
        is_positive = scores[:split] > threshold
        if accepted < LEAST_POSITIVES or np.array_equal(is_positive, trained_on):
            break
        svms.fit(is_positive)
        trained_on = is_positive
        results = [accept(row[:split], row[split:], limit) for row in svms.scores]
        best = max(range(len(costs)), key=lambda pair: results[pair][0])
        (accepted, threshold), scores, weights = results[best], svms.scores[best].copy(), svms.weights[best].copy()
        fit.positives.append(accepted)
        fit.cpos, fit.cneg = costs[best].tolist()

    scaled = _on_common_scale(weights, scores, split, threshold) if accepted >= LEAST_POSITIVES else None
    fit.weights = [] if scaled is None else scaled.tolist()
    return fit


def _best_start(
    columns: NDArray[np.float32], split: int, names: list[str], direction: Floats | None, limit: float
) -> tuple[str, Floats]:
    """The best single feature with either sign, or the file's default direction if that is as good."""
    accepted = np.array([accept_either_sign(row[:split], row[split:], limit) for row in columns[:-1]])
    if direction is not None and direction.any():
        scores = direction.astype(np.float32) @ columns[:-1]
        if accept(scores[:split], scores[split:], limit)[0] >= accepted.max():
            return "the default direction", np.append(direction, 0)
    feature, is_reversed = divmod(int(accepted.argmax()), 2)
    weights = np.zeros(len(columns))
    weights[feature] = -1 if is_reversed else 1
    return f"{'-' if is_reversed else ''}{names[feature]}", weights


def _cost_pairs(settings: Settings, targets_per_decoy: float) -> Floats:
    return np.array(
        [
            (cpos, cneg)
            for cpos in ([settings.cpos] if settings.cpos else _POSITIVE_COSTS)
            for cneg in ([settings.cneg] if settings.cneg else [cpos * r * targets_per_decoy for r in _COST_RATIOS])
        ]
    )


def _on_common_scale(weights: Floats, scores: Floats, split: int, threshold: float) -> Floats | None:
    zero, minus_one = float(scores[:split][scores[:split] > threshold].min()), float(np.median(scores[split:]))
    if zero <= minus_one:
        # So few decoys that half of them pass the threshold; any unit common to the folds will do.
        minus_one = zero - float(scores.std())
    if zero <= minus_one:
        return None
    shifted = weights.copy()
    shifted[-1] -= zero
    return shifted / (zero - minus_one)
