"""The tasks that train a model: draw a sample, fit each fold, and choose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from percogrid.engine.arrays import to_numpy
from percogrid.engine.hashing import combine
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.rescoring.compositions import PeptideCompositions
from percogrid.engine.rescoring.folds import FoldFit, train_fold
from percogrid.engine.rescoring.leaks import find_leaks
from percogrid.engine.rescoring.main_score import MainScore, find_main_score
from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import Sample, Scaling, is_sampled
from percogrid.engine.rescoring.single import ScoreComparison
from percogrid.engine.rescoring.unfair import find_unfair_decoys
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Leak, ModelRecord, UnfairDecoys
from percogrid.nodes.store.files import load_arrays, read_arrow, save_arrays, write_arrow
from percogrid.nodes.store.parts import OUTRANKED_COLUMN, Part
from percogrid.nodes.store.stages import Stage

MODEL_FILE = "trained.json"
_SAMPLE_FILE = "sample.arrow"
_KEYS = ["is_decoy", "fold_key", "spectrum_key", "match_key", "sequence"]

Source = tuple[Part, Stage | None] | Stage  # a part, with the rows drawn ahead if they suffice; or a piece


@dataclass(frozen=True)
class Training:
    """What every task of one training must know."""

    features: list[str]
    direction: dict[str, float]  # by feature, in lower case
    share: float  # of the spectra, in the sample
    settings: Settings
    models: int = 1  # that are trained and guarded like this one, each for a run


class GuardFindings(TypedDict):
    """What the leak guard has found."""

    leaks: list[Leak]
    unfair: UnfairDecoys | None
    odd_runs: list[int]  # the salts of those with such decoys, unless it is all of them


@dataclass(frozen=True)
class _Piece:
    sample: Sample
    compositions: PeptideCompositions

    @classmethod
    def drawn(cls, sources: Sequence[Source], training: Training) -> _Piece:
        pieces = [_drawn(source, training) for source in sources]
        sample, order = Sample.ordered([piece.sample for piece in pieces])
        return cls(sample, PeptideCompositions.join([piece.compositions for piece in pieces]).take(order))


@dataclass(frozen=True)
class _ScaledSample:
    sample: Sample
    compositions: PeptideCompositions
    scaling: Scaling
    main: MainScore


def draw_ahead(stage: Stage, part: Part, share: float, seed: int) -> None:
    """Store the rows of a part that any sample of up to this share will take."""

    def write(folder: Path) -> None:
        table = part.read([*_KEYS, "scan_key", *map(feature_column, part.features)])[0]
        rows = is_sampled(combine(to_numpy(table["spectrum_key"]), part.salt), share, seed)
        write_arrow(table.take(np.flatnonzero(rows)), folder / _SAMPLE_FILE)

    stage.fill(write)


def draw_piece(stage: Stage, sources: Sequence[Source], training: Training) -> None:
    """Store the sampled PSMs of some parts."""

    def write(folder: Path) -> None:
        save_arrays(_Piece.drawn(sources, training), folder / _SAMPLE_FILE)

    stage.fill(write)


def assemble_sample(stage: Stage, sources: Sequence[Source], training: Training) -> None:
    """Store the whole sample, with its scaling and the engine's main score."""

    def write(folder: Path) -> None:
        piece = _Piece.drawn(sources, training)
        sample = piece.sample
        scaling = Scaling.of(sample.features)
        comparison = ScoreComparison(sample, training.settings)
        named = {} if training.settings.direction else training.direction
        main = find_main_score(sample, scaling, training.features, named, comparison)
        save_arrays(_ScaledSample(sample, piece.compositions, scaling, main), folder / _SAMPLE_FILE)

    stage.fill(write)


def fit_fold(stage: Stage, sample: Stage, fold: int, training: Training) -> FoldFit:
    """Train one fold's SVM on the sample."""

    def write(_: Path) -> dict[str, Any]:
        scaled = load_arrays(_ScaledSample, sample / _SAMPLE_FILE)
        direction = np.array([training.direction.get(name.casefold(), 0.0) for name in training.features])
        if training.settings.direction:  # these weigh the raw features, and a file's own the standardised ones
            direction *= scaled.scaling.spreads
        fit = train_fold(
            scaled.sample,
            scaled.scaling,
            training.features,
            scaled.main,
            direction=direction,
            fold=fold,
            settings=training.settings,
        )
        return asdict(fit)

    return FoldFit(**stage.build(write))


def guard_against_leaks(stage: Stage, sample: Stage, training: Training) -> GuardFindings:
    """Whether the sample's decoys are built like its targets, and the features that tell wrong targets from decoys."""

    def write(_: Path) -> GuardFindings:
        scaled = load_arrays(_ScaledSample, sample / _SAMPLE_FILE)
        ratio = training.settings.decoy_ratio
        unfair = find_unfair_decoys(
            scaled.sample, scaled.scaling, scaled.compositions, training.features, scaled.main, ratio, training.models
        )
        carriers = unfair.carriers if unfair else []
        leaks = [Leak(feature=name, together_with=[], carries_trait=True) for name in carriers]
        leaks = leaks or find_leaks(scaled.sample, scaled.scaling, training.features, ratio, training.models)
        return {"leaks": leaks, "unfair": unfair.record if unfair else None, "odd_runs": unfair.runs if unfair else []}

    return stage.build(write)


def choose_model(stage: Stage, sample: Stage, fits: list[FoldFit], training: Training) -> ModelRecord:
    """Join the folds into a model, or fall back to the best single feature."""

    def write(folder: Path) -> ModelRecord:
        scaled = load_arrays(_ScaledSample, sample / _SAMPLE_FILE)
        model = Model.choose(scaled.sample, scaled.scaling, training.features, scaled.main, fits, training.settings)
        return _save(model, folder)

    return stage.build(write)


def keep_model(stage: Stage, model: Model) -> ModelRecord:
    """Put a saved model where a trained one would be."""
    return stage.build(lambda folder: _save(model, folder))


def _save(model: Model, folder: Path) -> ModelRecord:
    (folder / MODEL_FILE).write_text(model.to_json())
    return model.summary()


def _drawn(source: Source, training: Training) -> _Piece:
    if isinstance(source, Stage):
        return load_arrays(_Piece, source / _SAMPLE_FILE)
    part, drawn = source
    part = replace(part, in_memory=read_arrow(drawn / _SAMPLE_FILE)) if drawn else part
    table, features = part.read([*_KEYS, OUTRANKED_COLUMN], training.features)
    spectra = combine(to_numpy(table["spectrum_key"]), part.salt)
    if training.share < 1 or part.outranked:
        is_drawn = is_sampled(spectra, training.share, training.settings.seed)
        rows = np.flatnonzero(is_drawn & ~to_numpy(table[OUTRANKED_COLUMN]))
        table = table.take(rows)
        features = features.take(rows, axis=1)
        spectra = spectra[rows]
    is_decoy, fold_keys, matches = (to_numpy(table[name]) for name in ("is_decoy", "fold_key", "match_key"))
    return _Piece(
        Sample(features, is_decoy, fold_keys, spectra, matches), PeptideCompositions.of(table["sequence"], part.salt)
    )
