"""The steps that give each run its model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

from percogrid.engine.rescoring.columns import DERIVED_PREFIX, essential_features, shared_features
from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import FOLDS, count_splits, sample_share
from percogrid.engine.rescoring.scales import common_scales
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Leak, ModelRecord, UnfairDecoys
from percogrid.nodes.store.parts import ParsedRun, Part
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.train import (
    Findings,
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

_PARTS_PER_PIECE = 8
_DRAWS_PER_PART = 32  # rows that were drawn ahead are that much quicker to read
_FEWEST_FOR_OWN_MODEL = 60


def _nothing_found() -> Findings:
    return {"leaks": [], "unfair": None, "odd_runs": []}


@dataclass(frozen=True)
class Trained:
    """A model in the store."""

    stage: Stage
    summary: ModelRecord
    guard: Stage | None
    findings: Findings
    why_shared: str | None = None  # for a run that was to have a model of its own

    @property
    def leaks(self) -> tuple[Leak, ...]:
        """Among its features. Only a saved model is used in spite of them."""
        return tuple(self.findings["leaks"])

    def unfair_decoys(self, run: ParsedRun) -> UnfairDecoys | None:
        odd = self.findings["odd_runs"]
        return None if odd and run.parts[0].salt not in odd else self.findings["unfair"]


def train_without_leaks(
    steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model | None
) -> tuple[list[ParsedRun], list[Trained]]:
    """The runs with their derived features, and a model for each. If a feature leaks, all is redone without it."""
    while True:
        runs = _on_one_scale(with_derived_features(steps, runs, feature_recipe(settings, saved)), settings)
        models = models_for(steps, runs, settings, saved)
        if saved or not any(model.leaks for model in models):
            return runs, models
        runs = [_without(run, _to_drop(model.leaks)) for run, model in zip(runs, models, strict=True)]


def _on_one_scale(runs: list[ParsedRun], settings: Settings) -> list[ParsedRun]:
    """The runs, with the scores of those that share a model on one scale. Percolator takes values as they are."""
    if settings.model_per == "run" or settings.reading.as_given:
        return runs
    used = set(runs[0].features)
    scales = [{name: scale for name, scale in run.contents["scales"].items() if name in used} for run in runs]
    return [replace(run, rescaled=rescaled) for run, rescaled in zip(runs, common_scales(scales), strict=True)]


def _without(run: ParsedRun, leaks: tuple[Leak, ...]) -> ParsedRun:
    """The run as it was read, so that its features are derived afresh."""
    run = replace(run, rescaled=())
    return replace(run, leaks=run.leaks + leaks, derived=None, derivation=None, drawn=None) if leaks else run


def _to_drop(leaks: tuple[Leak, ...]) -> tuple[Leak, ...]:
    """Derived features were learned with the help of the given ones, and may be sound once those are."""
    return tuple(leak for leak in leaks if not leak["feature"].startswith(DERIVED_PREFIX)) or leaks


def models_for(steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model | None) -> list[Trained]:
    """One for each run, though runs may share it."""
    if saved:
        stage = steps.store.stage(steps.dataset, "model", saved.to_json())
        summary = steps.one("Loading the model", keep_model, stage, saved)
        return [Trained(stage, summary, None, _guarded_saved(steps, runs, settings, saved))] * len(runs)
    if settings.model_per == "dataset" or len(runs) == 1:
        return [_train(steps, runs, settings)] * len(runs)
    inline = Steps(steps.dataset, steps.store, steps.budget, InlineRunner())
    tasks = [Task("train_run", run.name, partial(_train, inline, [run], settings, len(runs)), run.name) for run in runs]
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
    failed = [model.summary["fallback"] or _too_thin(model.summary, settings) for model in models]
    for kind in dict.fromkeys(kind for kind, reason in zip(kinds, failed, strict=True) if reason):
        alike = [at for at, own in enumerate(kinds) if own == kind]
        if len(alike) > 1:
            shared = _train(steps, [runs[at] for at in alike], settings)
            for at in (at for at in alike if failed[at]):
                models[at] = replace(shared, why_shared=failed[at])
    return models


def _too_thin(model: ModelRecord, settings: Settings) -> str | None:
    """Such a model is mostly the engine's score, and one of all runs is far better."""
    is_thin = median(fold["positives"][-1] for fold in model["folds"]) < _FEWEST_FOR_OWN_MODEL
    return (
        f"its folds had fewer than {_FEWEST_FOR_OWN_MODEL} confident PSMs"
        if is_thin and settings.is_sensitive
        else None
    )


def _training(runs: Sequence[ParsedRun], features: list[str], settings: Settings, models: int = 1) -> Training:
    directions = (run.contents["direction"] for run in runs if run.contents["direction"])
    return Training(
        features,
        {name.casefold(): weight for name, weight in settings.direction or next(directions, {}).items()},
        sample_share(sum(run.contents["psms"] for run in runs), len(features), settings.train_size),
        replace(settings.for_matches(), model_per="run" if models > 1 else "dataset", pep_method="spline"),
        models,
    )


def _by_content(runs: Sequence[ParsedRun]) -> list[ParsedRun]:
    """So that neither the names nor the order of runs can change a model."""
    return sorted(runs, key=lambda run: (run.contents["fingerprint"], run.copy))


def _train(steps: Steps, runs: Sequence[ParsedRun], settings: Settings, models: int = 1) -> Trained:
    runs = _by_content(runs)
    training = _training(runs, shared_features({run.name: run.features for run in runs}), settings, models)
    sample = steps.stage("sample", [run.identity for run in runs], training)
    model = sample.next("model")
    guard = sample.next("leaks")
    summary = model.finished()
    findings = guard.finished() if settings.leak_guard else _nothing_found()
    if summary is None or findings is None:
        steps.one("Sampling", assemble_sample, sample, _sources(steps, sample, runs, training), training)
        folds = range(FOLDS * count_splits(sum(run.contents["psms"] for run in runs), settings))
        tasks = [steps.task(fit_fold, sample.next("fold", fold), sample, fold, training) for fold in folds]
        guards = [steps.task(guard_against_leaks, guard, sample, training)] if settings.leak_guard else []
        found, fits = steps.run_beside("Training", guards, tasks)
        summary = steps.one("Choosing the model", choose_model, model, sample, fits, training)
        findings = found[0] if found else _nothing_found()
    steps.kept += [model, guard]
    return Trained(model, summary, guard, findings)


def _guarded(steps: Steps, runs: Sequence[ParsedRun], training: Training) -> Findings:
    """Nothing is trained."""
    if not training.settings.leak_guard:
        return _nothing_found()
    sample = steps.stage("sample", [run.identity for run in runs], training)
    guard = sample.next("leaks")
    steps.kept.append(guard)
    findings: Findings | None = guard.finished()
    if findings is None:
        steps.one("Sampling", assemble_sample, sample, _sources(steps, sample, runs, training), training)
        findings = steps.one("Looking for leaks", guard_against_leaks, guard, sample, training)
    return findings


def _guarded_saved(steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model) -> Findings:
    """A model of fair decoys learned honestly what these decoys may lack, say an end in K or R."""
    main = saved.features[saved.single.feature]
    runs = _by_content(runs)
    training = _training(runs, [main] if saved.fallback else saved.features, replace(settings, direction=()))
    return _guarded(steps, runs, replace(training, direction={main.casefold(): saved.single.sign}))


def guard_given(steps: Steps, runs: Sequence[ParsedRun], settings: Settings) -> Findings:
    """For the features that some runs of one input came with."""
    return _guarded(steps, runs, _training(runs, runs[0].features, settings)) if runs[0].features else _nothing_found()


def _sources(steps: Steps, sample: Stage, runs: Sequence[ParsedRun], training: Training) -> Sequence[Source]:
    """The parts themselves if one task can soon read them, and else pieces that are drawn from them side by side."""
    pieces = [list[tuple[Part, Stage | None]]()]
    cost = 0.0
    for run in runs:
        drawn = run.drawn[0] if run.drawn and run.drawn[1] >= training.share and not run.copy else None
        for part in run.parts:
            if cost >= _PARTS_PER_PIECE:
                pieces = [*pieces, []]
                cost = 0
            pieces[-1].append((part, drawn))
            cost += 1 / _DRAWS_PER_PART if drawn else 1
    if len(pieces) == 1:
        return pieces[0]
    stages = [sample.next("piece", [(own[0].path.name, own[0].salt) for own in piece]) for piece in pieces]
    steps.run(
        "Drawing the sample", [steps.task(draw_piece, *own, training) for own in zip(stages, pieces, strict=True)]
    )
    return stages
