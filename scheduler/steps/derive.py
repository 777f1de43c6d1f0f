"""The steps that derive the features which the first pass could not: those that need all runs, or a second try."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.model import Model
from percogrid.engine.run_models.derived import FeatureRecipe
from percogrid.engine.run_models.older_releases import FirstReleaseRecipe
from percogrid.engine.run_models.similarity import Similarity
from percogrid.engine.settings import Settings
from percogrid.nodes.store.parts import ParsedRun, bytes_of
from percogrid.nodes.store.ranges import KeyRange, first_key
from percogrid.nodes.store.stages import Stage, key_of
from percogrid.nodes.tasks.derive import (
    PEPTIDES_FILE,
    PREDICTIONS_FILE,
    Derivations,
    Learned,
    StoredExamples,
    fit_intensities,
    predict_by_deeplc,
    store_examples,
)
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import exchange

_SETTINGS = ("train_fdr", "decoy_ratio", "retention", "recalibration", "peptide_features", "predictor", "intensities")
_CHECKED_BYTES = 2**18  # as if a check read so much, which lets a cluster pack some into one task
_PSMS_OF_A_RUN = 40_000
_PSMS_OF_ALL_RUNS = 250_000  # in a task of DeepLC, at most; the runs share many peptides


def feature_recipe(settings: Settings, saved: Model | None) -> FeatureRecipe | None:
    """A saved model gets the features that it was trained on, whatever the settings say."""
    if (saved.preset if saved else settings.preset) != "sensitive":
        return None
    if saved is None:
        return FeatureRecipe(Settings(**{name: getattr(settings, name) for name in _SETTINGS}))
    if saved.predictor is None:
        return FirstReleaseRecipe()
    intensities = any(DERIVED_PREFIX + name in saved.features for name in Similarity.names)
    return FeatureRecipe(Settings(predictor=saved.predictor, intensities=intensities))


def with_derived_features(steps: Steps, runs: Sequence[ParsedRun], recipe: FeatureRecipe | None) -> list[ParsedRun]:
    if recipe is None:
        return list(runs)
    plan = Derivations(steps.store, steps.dataset, recipe, steps.budget)
    done = {run.name: run for run in _derive_together(steps, [run for run in runs if plan.needs_others(run)], plan)}
    due = [run for run in runs if not (run.derived or run.name in done)]
    done |= {run.name: run for run in _derive(steps, plan, [(run, None, None) for run in due])}
    runs = [done.get(run.name, run) for run in runs]
    steps.kept += [run.derived for run in runs if run.derived]
    return runs


def _derive(
    steps: Steps, plan: Derivations, due: Sequence[tuple[ParsedRun, Stage | None, Learned | None]]
) -> list[ParsedRun]:
    tasks = [Task("derive", own[0].name, partial(plan.derive, *own), own[0].name, bytes_of(own[0])) for own in due]
    return steps.run("Learning each run's retention and masses", tasks)


def _derive_together(steps: Steps, runs: list[ParsedRun], plan: Derivations) -> list[ParsedRun]:
    # By content, so that neither the names nor the order of runs can change what is learned.
    runs = sorted(runs, key=lambda run: (run.contents["fingerprint"], run.copy))
    together = key_of([(run.key, run.features) for run in runs])
    stages = [plan.stage("derived", run, together) for run in runs]
    if all(stage.exists() for stage in stages):
        kept = steps.run("Checking kept work", [steps.task(Stage.finished, own, size=_CHECKED_BYTES) for own in stages])
        if all(kept):
            return [replace(run, derived=own, derivation=it) for run, own, it in zip(runs, stages, kept, strict=True)]
    by_deeplc = plan.recipe.predictor == "deeplc"
    tasks = []
    for at, run in enumerate(runs):
        address = first_key(at, len(runs)) if by_deeplc else None
        stage = plan.stage("examples", run, address)
        tasks.append(steps.task(store_examples, stage, run, plan.recipe, address, run=run.name, size=bytes_of(run)))
    examples = steps.run("Finding confident peptides", tasks)
    predicted = _predicted(steps, runs, examples) if by_deeplc else [None] * len(runs)
    intensities = _intensities(steps, [own for run, own in zip(runs, examples, strict=True) if plan.teaches(run)])
    learned = [
        Learned(own, answers, intensities if plan.teaches(run) else None)
        for run, own, answers in zip(runs, examples, predicted, strict=True)
    ]
    return _derive(steps, plan, list(zip(runs, stages, learned, strict=True)))


def _predicted(steps: Steps, runs: list[ParsedRun], examples: list[StoredExamples]) -> Sequence[KeyRange]:
    """Where each run finds DeepLC's answers. The executor has no say in the batches, since their last bits differ."""
    sizes = [run.contents["psms"] for run in runs]
    whole = steps.stage("peptides", [run.key for run in runs])
    count = math.ceil(max(max(sizes) / _PSMS_OF_A_RUN, sum(sizes) / _PSMS_OF_ALL_RUNS))
    listed = exchange(
        steps, whole, [(own.stage / PEPTIDES_FILE, own.record["listed_bytes"]) for own in examples], count
    )
    stages = [whole.next("predicted", at, count) for at in range(count)]
    steps.kept += stages
    tasks = [steps.task(predict_by_deeplc, *own) for own in zip(stages, listed, strict=True)]
    files = zip((own / PREDICTIONS_FILE for own in stages), steps.run("Predicting retention", tasks), strict=True)
    return exchange(steps, whole.next("answers"), list(files), len(runs))


def _intensities(steps: Steps, runs: list[StoredExamples]) -> Stage | None:
    if not runs:
        return None
    stage = steps.stage("intensities", [found.stage.key for found in runs])
    return stage if steps.one("Learning fragment intensities", fit_intensities, stage, runs) else None
