"""The steps that give each run its model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from percogrid.engine.rescoring.columns import DERIVED_PREFIX, essential_features, shared_features
from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import FOLDS, count_splits, sample_share
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Leak, ModelRecord
from percogrid.nodes.store.parts import ParsedRun, Part
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.train import (
    Training,
    assemble_sample,
    choose_model,
    draw_piece,
    fit_fold,
    guard_against_leaks,
    keep_model,
)
from percogrid.scheduler.runners.tasks import InlineRunner, Task
from percogrid.scheduler.steps.derive import with_derived_features
from percogrid.scheduler.steps.dispatch import Steps

_PARTS_PER_PIECE = 8


@dataclass(frozen=True)
class Trained:
    """A model in the store."""

    stage: Stage
    summary: ModelRecord
    guard: Stage | None = None
    leaks: tuple[Leak, ...] = ()  # among its features, so it must not be used
    why_shared: str | None = None  # for a run that was to have a model of its own


def train_without_leaks(
    steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model | None
) -> tuple[list[ParsedRun], list[Trained]]:
    """The runs with their derived features, and a model for each. If a feature leaks, all is redone without it."""
    while True:
        derived = with_derived_features(steps, runs, settings, saved)
        models = models_for(steps, derived, settings, saved)
        if not any(model.leaks for model in models):
            return derived, models
        runs = [replace(run, leaks=run.leaks + _to_drop(model.leaks)) for run, model in zip(runs, models, strict=True)]


def _to_drop(leaks: tuple[Leak, ...]) -> tuple[Leak, ...]:
    """Derived features were learned with the help of the given ones, and may be sound once those are."""
    return tuple(leak for leak in leaks if not leak["feature"].startswith(DERIVED_PREFIX)) or leaks


def models_for(steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model | None) -> list[Trained]:
    """One for each run, though runs may share it."""
    if saved:
        stage = steps.store.stage(steps.dataset, "model", saved.to_json())
        return [Trained(stage, steps.one("Loading the model", keep_model, stage, saved))] * len(runs)
    if settings.model_per == "dataset" or len(runs) == 1:
        return [_train(steps, runs, settings)] * len(runs)
    inline = Steps(steps.dataset, steps.store, steps.budget, InlineRunner())
    tasks = [Task("train_run", run.name, partial(_train, inline, [run], settings), run.name) for run in runs]
    models: list[Trained] = steps.run("Training", tasks)
    steps.kept += [stage for model in models for stage in (model.stage, model.guard) if stage]
    return _shared_where_failed(steps, runs, models, settings)


def _shared_where_failed(
    steps: Steps, runs: Sequence[ParsedRun], models: list[Trained], settings: Settings
) -> list[Trained]:
    """A run that cannot train takes a model of all runs with its features.

    Its own best feature would be chosen and scaled by its labels. That puts a lucky target or two of each such
    run above all decoys, and over a hundred blank runs they add up to discoveries.
    """
    kinds = [essential_features(run.features) for run in runs]
    failed = [model.summary["fallback"] for model in models]
    for kind in dict.fromkeys(kind for kind, reason in zip(kinds, failed, strict=True) if reason):
        if len(alike := [at for at, own in enumerate(kinds) if own == kind]) > 1:
            shared = _train(steps, [runs[at] for at in alike], settings)
            for at in (at for at in alike if failed[at]):
                models[at] = replace(shared, why_shared=failed[at])
    return models


def _train(steps: Steps, runs: Sequence[ParsedRun], settings: Settings) -> Trained:
    # By content, so that neither the names nor the order of runs can change the model.
    runs = sorted(runs, key=lambda run: (run.contents["fingerprint"], run.copy))
    features = shared_features({run.name: run.features for run in runs})
    directions: dict[str, float] = next((run.contents["direction"] for run in runs if run.contents["direction"]), {})
    training = Training(
        features,
        {name.casefold(): weight for name, weight in settings.direction or directions.items()},
        sample_share(sum(run.contents["psms"] for run in runs), len(features), settings.train_size),
        replace(settings.for_matches(), model_per="dataset", pep_method="spline"),
    )
    sample = steps.store.stage(steps.dataset, "sample", [run.identity for run in runs], training)
    model = sample.next("model")
    guard = sample.next("leaks")
    summary, leaks = model.finished(), guard.finished() if settings.leak_guard else []
    if summary is None or leaks is None:
        parts = [part for run in runs for part in run.parts]
        steps.one("Sampling", assemble_sample, sample, _sources(steps, sample, parts, training), training)
        folds = range(FOLDS * count_splits(sum(run.contents["psms"] for run in runs), settings))
        tasks = [steps.task(fit_fold, sample.next("fold", fold), sample, fold, training) for fold in folds]
        guards = [steps.task(guard_against_leaks, guard, sample, training)] if settings.leak_guard else []
        found, fits = steps.run_beside("Training", guards, tasks)
        summary = steps.one("Choosing the model", choose_model, model, sample, fits, training)
        leaks = found[0] if found else []
    steps.kept += [model, guard]
    return Trained(model, summary, guard, tuple(leaks))


def find_given_leaks(steps: Steps, run: ParsedRun, settings: Settings) -> tuple[Leak, ...]:
    """Among a run's own features, with no training."""
    if not (settings.leak_guard and run.features):
        return ()
    training = Training(
        run.features, {}, sample_share(run.contents["psms"], len(run.features), settings.train_size), settings
    )
    sample = steps.store.stage(steps.dataset, "sample", [run.identity], training)
    steps.one("Sampling", assemble_sample, sample, _sources(steps, sample, run.parts, training), training)
    return tuple(steps.one("Looking for leaks", guard_against_leaks, sample.next("leaks"), sample, training))


def _sources(steps: Steps, sample: Stage, parts: list[Part], training: Training) -> Sequence[Part | Stage]:
    if len(parts) <= _PARTS_PER_PIECE:
        return parts
    starts = range(0, len(parts), _PARTS_PER_PIECE)
    pieces = {sample.next("piece", start): parts[start : start + _PARTS_PER_PIECE] for start in starts}
    steps.run("Drawing the sample", [steps.task(draw_piece, *piece, training) for piece in pieces.items()])
    return list(pieces)
