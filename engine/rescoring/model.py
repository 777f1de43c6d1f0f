"""A trained model: how it is chosen, applied, and kept as JSON."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats, Hashes
from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError
from percogrid.engine.rescoring.folds import MIN_POSITIVES, FoldFit, scales_each_fold
from percogrid.engine.rescoring.main_score import MainScore, is_clearly_more
from percogrid.engine.rescoring.sample import FOLDS, Sample, Scaling, folds_of
from percogrid.engine.rescoring.single import ScoreComparison, SingleScore
from percogrid.engine.settings import MAX_SPLITS, Predictor, Preset, Settings
from percogrid.engine.summary import ModelRecord
from percogrid.engine.version import FORMAT_VERSION

# How features are derived today. A saved model gets them as it was trained on them; see run_models/older_releases.py.
DERIVATION = 2

_SCORE_LIMIT = 1e6  # keeps a wild feature value from overflowing sums of scores
_BEYOND_LUCK = 2000  # PSMs at 1%; so long a list rests on twenty decoys


@dataclass(frozen=True)
class Model:
    """The folds' SVMs, with the engine's own score, which takes their place if they fail."""

    features: list[str]
    seed: int
    trained_on: int
    scaling: Scaling
    folds: list[FoldFit]
    single: SingleScore
    preset: Preset
    fallback: str | None  # why the single feature is the score, if it is
    predictor: Predictor | None = None  # behind its derived features; None if the first release derived them
    derivation: int = DERIVATION  # the version of the method that derived them

    @classmethod
    def choose(
        cls,
        sample: Sample,
        scaling: Scaling,
        names: list[str],
        main: MainScore,
        folds: list[FoldFit],
        settings: Settings,
    ) -> Model:
        """Keep the SVMs, unless they could not train or their held-out scores lose to the engine's own.

        The sensitive preset has leant on that score already. In a short list it gives way only to a loss that luck
        cannot explain.
        """
        comparison = ScoreComparison(sample, settings)
        raw = main.values(sample, scaling)
        single = SingleScore.of(main.feature, main.sign, raw, comparison)
        model = cls(
            features=names,
            seed=settings.seed,
            trained_on=len(sample.is_decoy),
            scaling=scaling,
            folds=folds,
            single=single,
            preset=settings.preset,
            fallback=None,
            predictor=settings.predictor if settings.is_sensitive else None,
        )
        failed = sum(not fit.is_trained for fit in folds)
        if 2 * failed > len(folds) or not all(fit.weights for fit in folds):
            reason = f"{failed} of {len(folds)} folds had fewer than {MIN_POSITIVES} confident PSMs to train on"
            return replace(model, fallback=reason)
        held_out = model.score(sample.features, sample.fold_keys)
        merit = comparison.merit(held_out)
        engine_merit = comparison.merit(raw)
        if settings.is_sensitive and engine_merit.strict < _BEYOND_LUCK:
            loses = is_clearly_more(engine_merit.moderate, merit.moderate)
        else:
            loses = merit < engine_merit
        if not scales_each_fold(sample, settings):
            scale = comparison.common_scale(held_out)
            model = replace(model, folds=[replace(fit, weights=scale.weights(np.array(fit.weights))) for fit in folds])
        return replace(model, fallback="the trained model found fewer PSMs than one feature alone") if loses else model

    @property
    def single_name(self) -> str:
        return MainScore(self.single.feature, self.single.sign).name(self.features)

    def single_score(self, features: NDArray[np.float32]) -> Floats:
        return self.single.score(self.scaling.finite(self.single.feature, features[self.single.feature]))

    def score(self, features: NDArray[np.float32], fold_keys: Hashes) -> Floats:
        """Score each PSM by the folds that did not train on it, one from each split, and take the mean."""
        if self.fallback:
            return self.single_score(features)
        width = len(self.features) + 1
        splits = np.array([fit.weights for fit in self.folds]).reshape(-1, FOLDS, width)
        # The mean of linear models is one too. So each combination of folds gets one row of mean weights.
        combinations = np.zeros(len(fold_keys), np.int64)
        table = np.zeros((1, width))
        for split, fold_weights in enumerate(splits):
            combinations = combinations * FOLDS + folds_of(fold_keys, self.seed, split)
            table = (table[:, None] + fold_weights / len(splits)).reshape(-1, width)
        weights = table.T
        scores: Floats = weights[-1].take(combinations)
        # Feature by feature, not through BLAS, whose rounding depends on a row's position.
        for at, column in enumerate(features):
            values = self.scaling.standardised(at, column)
            values *= weights[at].take(combinations)
            scores += values
        return scores.clip(-_SCORE_LIMIT, _SCORE_LIMIT)

    def summary(self) -> ModelRecord:
        usable = [] if self.fallback else self.folds
        return {
            "kind": "single feature" if self.fallback else "linear SVM",
            "fallback": self.fallback,
            "best_single_feature": self.single_name,
            "trained_on": self.trained_on,
            "folds": [{k: v for k, v in asdict(fit).items() if k != "weights"} for fit in self.folds],
            "weights": {name: [fit.weights[at] for fit in usable] for at, name in enumerate(self.features) if usable},
        }

    def to_json(self, format_version: int = FORMAT_VERSION) -> str:
        content = {"format": "percogrid model", "format_version": format_version, **asdict(self)}
        return json.dumps(content, default=np.ndarray.tolist)

    @classmethod
    def load(cls, path: Path) -> Model:
        """A model that a job has stored in one of its stages."""
        return cls._from_json(path.read_bytes(), path)

    @classmethod
    def load_input(cls, path: Path) -> Model:
        """A model that the user names."""
        with open_input(path) as handle:
            return cls._from_json(handle.read(), path)

    @classmethod
    def _from_json(cls, text: bytes, path: Path) -> Model:
        try:
            content = json.loads(text)
            is_newer = content["format_version"] > FORMAT_VERSION
            if is_newer or content.setdefault("derivation", 1) > DERIVATION:
                raise InputError.at(path, "was saved by a newer percogrid; upgrade to use it")
            if content["format_version"] == 1:
                content.setdefault("predictor", None)
            return cls._from_content(content)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            cause = "is not a percogrid model, or is damaged; give the model.json of a result folder"
            raise InputError.at(path, cause, getattr(error, "lineno", None)) from error

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Model:
        names = [str(name) for name in content["features"]]
        single = content["single"]
        scaling = {item.name: _numbers(content["scaling"][item.name], len(names)) for item in fields(Scaling)}
        folds = [FoldFit(**fit) for fit in content["folds"]]
        if not content["fallback"]:
            n_splits = min(max(len(folds) // FOLDS, 1), MAX_SPLITS)
            _numbers([fit.weights for fit in folds], FOLDS * n_splits, len(names) + 1)
        if single["feature"] not in range(len(names)) or not (scaling["spreads"] > 0).all() or not single["knots"]:
            raise ValueError("inconsistent model")
        knots, scores = (_numbers(single[name], len(single["knots"])) for name in ("knots", "scores"))
        predictor = content["predictor"]
        if content["preset"] not in get_args(Preset) or (predictor and predictor not in get_args(Predictor)):
            raise ValueError("unknown preset or predictor")
        if content["derivation"] not in range(1, DERIVATION + 1):
            raise ValueError("unknown derivation")
        return cls(
            features=names,
            seed=int(content["seed"]),
            trained_on=int(content["trained_on"]),
            scaling=Scaling(**scaling),
            folds=folds,
            single=SingleScore(int(single["feature"]), int(single["sign"]), knots, scores),
            preset=content["preset"],
            fallback=content["fallback"],
            predictor=predictor,
            derivation=int(content["derivation"]),
        )


def _numbers(values: Any, *shape: int) -> Floats:
    """The values as an array. It is a ValueError if they are not finite numbers of this shape."""
    array = np.array(values, np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("wrong shape or not finite")
    return array
