"""Between a model and Percolator's file of weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from percogrid.cli.percolator.log import Log
from percogrid.engine.errors import InputError
from percogrid.engine.formats.tables.weights import FoldWeights, read_first_fold
from percogrid.engine.rescoring.columns import missing_features
from percogrid.engine.rescoring.folds import FoldFit
from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import FOLDS, Scaling
from percogrid.engine.rescoring.single import SingleScore

_BIAS = "m0"  # Percolator's name for it
_FEATURE_LIMIT = 1e6  # a static model has seen no data, so this takes the place of an infinite value


@dataclass(frozen=True)
class Weights:
    """The first fold's weights, by feature. Those of 0 are left out, so a blank run's file has none."""

    file_name: str
    standardised: dict[str, float]
    raw: dict[str, float]
    bias: float

    def static_model(self) -> Model:
        """A model that scores every PSM by the raw weights, whatever its fold."""
        names = sorted(self.raw, key=str.casefold)
        fold = FoldFit(start=self.file_name, positives=[], weights=[*(self.raw[name] for name in names), self.bias])
        unscaled = Scaling(
            means=np.zeros(len(names)),
            spreads=np.ones(len(names)),
            lows=np.full(len(names), -_FEATURE_LIMIT),
            highs=np.full(len(names), _FEATURE_LIMIT),
        )
        strongest = max(names, key=lambda name: abs(self.standardised[name]))
        limits = np.array([-_FEATURE_LIMIT, _FEATURE_LIMIT])
        single = SingleScore(
            feature=names.index(strongest), sign=-1 if self.raw[strongest] < 0 else 1, knots=limits, scores=limits
        )
        return Model(
            features=names,
            seed=1,
            trained_on=0,
            scaling=unscaled,
            folds=[fold] * FOLDS,
            single=single,
            preset="classic",
            fallback=None,
        )


def read_weights(path: Path, features: Sequence[str] | None, log: Log) -> Weights | None:
    """The weights of -W, or None if there are none to use. `features` are those of the input, if it has columns.

    They go by name if the input has those features, and otherwise by position, as Percolator's always do.
    """
    if not path.exists():
        log.warn(f"{path}: does not exist, so a model is trained without it.")
        return None
    names, standardised, raw = read_first_fold(path)
    used = [position for position, weight in enumerate(raw[:-1]) if weight]
    has_other_names = False
    if features is not None and len(raw) == len(features) + 1:
        used_names = [names[position] for position in used if position < len(names)]
        has_other_names = bool(missing_features(used_names, features))
        if has_other_names or not names:
            names = [*features, _BIAS]
    if len(names) != len(raw) and len(raw) > 1:
        expected = "a line of feature names" if features is None else f"{len(features)} features and the bias"
        raise InputError.at(path, f"has {len(raw)} weights a line; expected {expected}")
    if not used:
        log.warn(f"{path}: gives no feature a weight, so a model is trained without it.")
        return None
    if has_other_names:
        log.warn(f"{path}: names other features than the input has, so its weights are taken by position.")
    return Weights(
        file_name=path.name,
        standardised={names[position]: standardised[position] for position in used},
        raw={names[position]: raw[position] for position in used},
        bias=raw[-1],
    )


def fold_weights(model: Model | None) -> list[FoldWeights]:
    """The weights of the first split's folds. Without a model, as for a blank run, there is only a bias of 0."""
    if model is None:
        return [FoldWeights([_BIAS], [0.0], [0.0])] * FOLDS
    return [_on_both_scales(model, fold) for fold in range(FOLDS)]


def _on_both_scales(model: Model, fold: int) -> FoldWeights:
    """A fold's weights for the standardised features, and for the raw ones.

    As w · (x − mean) / spread + b is the score, the raw weights are w / spread, and their bias is b − raw · mean.
    """
    if model.fallback:
        weights = np.eye(len(model.features) + 1)[model.single.feature] * model.single.sign
    else:
        weights = np.array(model.folds[fold].weights)
    raw = weights[:-1] / model.scaling.spreads
    raw_bias = float(weights[-1] - raw @ model.scaling.means)
    return FoldWeights([*model.features, _BIAS], weights.tolist(), [*raw.tolist(), raw_bias])
