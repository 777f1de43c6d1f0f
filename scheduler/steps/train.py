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
    Source,
    Training,
    assemble_sample,
    choose_model,
    draw_piece,
    fit_fold,
    guard_against_leaks,
    keep_model,
)
from percogrid.scheduler.runners.tasks import InlineRunner, Task
from percogrid.scheduler.steps.derive import feature_recipe, with_derived_features
from percogrid.scheduler.steps.dispatch import Steps

_PARTS_PER_PIECE, _DRAWS_PER_PART = 8, 32  # rows that were drawn ahead are that much quicker to read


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
        runs = with_derived_features(steps, runs, feature_recipe(settings, saved))
        models = models_for(steps, runs, settings, saved)
        if not any(model.leaks for model in models):
            return runs, models
        runs = [_without(run, _to_drop(model.leaks)) for run, model in zip(runs, models, strict=True)]


def _without(run: ParsedRun, leaks: tuple[Leak, ...]) -> ParsedRun:
    """The run as it was read, so that its features are derived afresh."""
    return replace(run, leaks=run.leaks + leaks, derived=None, derivation=None, drawn=None) if leaks else run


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
    inline = Steps(steps.dataset, steps.store, steps.budget, InlineRunner(), memory=steps.memory)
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
    sample = steps.stage("sample", [run.identity for run in runs], training)
    model, guard = steps.stored(sample.next("model")), steps.stored(sample.next("leaks"))
    summary, leaks = model.finished(), guard.finished() if settings.leak_guard else []
    if summary is None or leaks is None:
        steps.one("Sampling", assemble_sample, sample, _sources(steps, sample, runs, training), training)
        folds = range(FOLDS * count_splits(sum(run.contents["psms"] for run in runs), settings))
        tasks = [steps.task(fit_fold, sample.next("fold", fold), sample, fold, training) for fold in folds]
        guards = [steps.task(guard_against_leaks, guard, sample, training)] if settings.leak_guard else []
        found, fits = steps.run_beside("Training", guards, tasks)
        summary = steps.one("Choosing the model", choose_model, model, sample, fits, training)
        leaks = found[0] if found else []
    steps.kept += [model, guard]
    return Trained(model, summary, guard, tuple(leaks))


def find_given_leaks(steps: Steps, runs: Sequence[ParsedRun], settings: Settings) -> tuple[Leak, ...]:
    """Among the features that some runs of one input came with. Nothing is trained."""
    if not (settings.leak_guard and (features := runs[0].features)):
        return ()
    share = sample_share(sum(run.contents["psms"] for run in runs), len(features), settings.train_size)
    training = Training(features, {}, share, settings)
    sample = steps.stage("sample", [run.identity for run in runs], training)
    steps.one("Sampling", assemble_sample, sample, _sources(steps, sample, runs, training), training)
    return tuple(steps.one("Looking for leaks", guard_against_leaks, sample.next("leaks"), sample, training))


def _sources(steps: Steps, sample: Stage, runs: Sequence[ParsedRun], training: Training) -> Sequence[Source]:
    """The parts themselves if one task can soon read them, and else pieces that are drawn from them side by side."""
    pieces, cost = [list[tuple[Part, Stage | None]]()], 0.0
    for run in runs:
        drawn = run.drawn[0] if run.drawn and run.drawn[1] >= training.share and not run.copy else None
        for part in run.parts:
            if cost >= _PARTS_PER_PIECE:
                pieces, cost = [*pieces, []], 0
            pieces[-1].append((part, drawn))
            cost += 1 / _DRAWS_PER_PART if drawn else 1
    if len(pieces) == 1:
        return pieces[0]
    stages = [sample.next("piece", [(own[0].path.name, own[0].salt) for own in piece]) for piece in pieces]
    steps.run(
        "Drawing the sample", [steps.task(draw_piece, *own, training) for own in zip(stages, pieces, strict=True)]
    )
    return stages
