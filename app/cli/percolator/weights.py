"""Between a model and Percolator's file of weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from percogrid.engine.errors import InputError
from percogrid.engine.formats.tables.weights import FoldWeights, read_first_fold
from percogrid.engine.rescoring.columns import missing_features
from percogrid.engine.rescoring.folds import FoldFit
from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import FOLDS, Scaling
from percogrid.engine.rescoring.single import SingleScore

_WIDEST = 1e6


@dataclass(frozen=True)
class Weights:
    """The first fold's. Features that weigh nothing are left out, so a blank run's file has none."""

    source: str
    standardised: dict[str, float]
    raw: dict[str, float]
    bias: float
    is_renamed: bool  # the file names other features than the input has, but as many

    @classmethod
    def read(cls, path: Path, features: Sequence[str] | None) -> Weights:
        """By name if the input has those features, and otherwise by position, as Percolator always does."""
        names, standardised, raw = read_first_fold(path)
        weighed = [name for name, weight in zip(names, raw[:-1], strict=False) if weight]
        is_renamed = False
        if features is not None and len(raw) == len(features) + 1:
            is_renamed = bool(missing_features(weighed, features))
            names = [*features, "m0"] if is_renamed or not names else names
        if len(names) != len(raw) and len(raw) > 1:
            wanted = "a line of feature names" if features is None else f"{len(features)} features and the bias"
            raise InputError.at(path, f"has {len(raw)} weights a line; expected {wanted}")
        kept = [at for at, weight in enumerate(raw[:-1]) if weight]
        of_standardised, of_raw = ({names[at]: row[at] for at in kept} for row in (standardised, raw))
        return cls(path.name, of_standardised, of_raw, raw[-1], is_renamed)

    def static_model(self) -> Model:
        """The raw weights as a model that scores every PSM alike."""
        names = sorted(self.raw, key=str.casefold)
        strongest = max(names, key=lambda name: abs(self.standardised[name]))
        ones = np.ones(len(names))
        ends = np.array([-_WIDEST, _WIDEST])
        single = SingleScore(names.index(strongest), -1 if self.raw[strongest] < 0 else 1, ends, ends)
        folds = [FoldFit(self.source, [], [*(self.raw[name] for name in names), self.bias])] * FOLDS
        scaling = Scaling(0 * ones, ones, -_WIDEST * ones, _WIDEST * ones)
        return Model(names, 1, 0, scaling, folds, single, "classic", None)


def fold_weights(model: Model | None) -> list[FoldWeights]:
    """Of the first split's folds. Without a model, as for a blank run, there is only a bias of 0."""
    return [_both_scales(model, fold) if model else FoldWeights(["m0"], [0.0], [0.0]) for fold in range(FOLDS)]


def _both_scales(model: Model, fold: int) -> FoldWeights:
    single = np.eye(len(model.features) + 1)[model.single.feature] * model.single.sign
    weights = single if model.fallback else np.array(model.folds[fold].weights)
    raw = weights[:-1] / model.scaling.spreads
    bias = float(weights[-1] - raw @ model.scaling.means)
    return FoldWeights([*model.features, "m0"], weights.tolist(), [*raw.tolist(), bias])
