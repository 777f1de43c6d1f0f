"""Derive: give each run the features that its confident peptides teach.

Most runs got them while they were read. These steps serve the features that need all runs, and a second try after a
leak. The models are in `engine/run_models/`, and the predictors in `engine/prediction/`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.model import Model
from percogrid.engine.run_models.derived import FeatureRecipe
from percogrid.engine.run_models.older_releases import FirstDerivationRecipe, FirstReleaseRecipe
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
_STEP = "Learning each run's retention and masses"
_CHECKED_BYTES = 2**18  # as if a check read so much, which lets a cluster pack some into one task
_PSMS_OF_A_RUN = 40_000
_PSMS_OF_ALL_RUNS = 250_000  # in a task of DeepLC, at most; the runs share many peptides


def feature_recipe(settings: Settings, saved: Model | None) -> FeatureRecipe | None:
    """Which features to derive, if any. A saved model gets those it was trained on, whatever the settings say."""
    if (saved.preset if saved else settings.preset) != "sensitive":
        return None
    if saved is None:
        return FeatureRecipe(Settings(**{name: getattr(settings, name) for name in _SETTINGS}))
    if saved.predictor is None:
        return FirstReleaseRecipe()
    intensities = any(DERIVED_PREFIX + name in saved.features for name in Similarity.names)
    recipe = FirstDerivationRecipe if saved.derivation == 1 else FeatureRecipe
    return recipe(Settings(predictor=saved.predictor, intensities=intensities))


def derive_features(steps: Steps, runs: Sequence[ParsedRun], recipe: FeatureRecipe | None) -> list[ParsedRun]:
    """The runs, each with the recipe's features."""
    if recipe is None:
        return list(runs)
    plan = Derivations(steps.store, steps.dataset, recipe, steps.budget)
    done = {run.name: run for run in _derive_together(steps, [run for run in runs if plan.needs_others(run)], plan)}
    tasks = [_task(plan, run) for run in runs if not (run.derived or run.name in done)]
    done |= {run.name: run for run in steps.run(_STEP, tasks)}
    runs = [done.get(run.name, run) for run in runs]
    steps.cached += [run.derived for run in runs if run.derived]
    return runs


def _task(
    plan: Derivations, run: ParsedRun, stage: Stage | None = None, learned: Learned | None = None
) -> Task[ParsedRun]:
    return Task("derive", run.name, partial(plan.derive, run, stage, learned), run=run.name, size=bytes_of(run))


def _derive_together(steps: Steps, runs: list[ParsedRun], plan: Derivations) -> list[ParsedRun]:
    """Derive features with what all these runs teach: their fragment intensities, or DeepLC's predictions."""
    # By content, so that neither the names nor the order of runs can change what is learned.
    runs = sorted(runs, key=lambda run: (run.contents["fingerprint"], run.copy))
    together = key_of([(run.key, run.features) for run in runs])
    stages = [plan.stage("derived", run, together) for run in runs]
    if all(stage.exists() for stage in stages):
        checks = [steps.task(Stage.finished, stage, size=_CHECKED_BYTES) for stage in stages]
        derivations = steps.run("Checking the cache", checks)
        if all(derivations):
            return [
                replace(run, derived=stage, derivation=derivation)
                for run, stage, derivation in zip(runs, stages, derivations, strict=True)
            ]
    by_deeplc = plan.recipe.predictor == "deeplc"
    finding = []
    for number, run in enumerate(runs):
        address = first_key(number, len(runs)) if by_deeplc else None
        stage = plan.stage("examples", run, address)
        finding.append(steps.task(store_examples, stage, run, plan.recipe, address, run=run.name, size=bytes_of(run)))
    examples = steps.run("Finding confident peptides", finding)
    predicted = _predicted(steps, runs, examples) if by_deeplc else [None] * len(runs)
    intensities = _intensities(steps, [found for run, found in zip(runs, examples, strict=True) if plan.teaches(run)])
    tasks = [
        _task(plan, run, stage, Learned(found, answers, intensities if plan.teaches(run) else None))
        for run, stage, found, answers in zip(runs, stages, examples, predicted, strict=True)
    ]
    return steps.run(_STEP, tasks)


def _predicted(steps: Steps, runs: list[ParsedRun], examples: list[StoredExamples]) -> Sequence[KeyRange]:
    """Where each run finds DeepLC's answers. The executor has no say in the batches, since their last bits differ."""
    psms = [run.contents["psms"] for run in runs]
    whole = steps.stage("peptides", [run.key for run in runs])
    count = math.ceil(max(max(psms) / _PSMS_OF_A_RUN, sum(psms) / _PSMS_OF_ALL_RUNS))
    lists = [(found.stage / PEPTIDES_FILE, found.record["listed_bytes"]) for found in examples]
    ranges = exchange(steps, whole, lists, count)
    stages = [whole.next("predicted", number, count) for number in range(count)]
    steps.cached += stages
    tasks = [steps.task(predict_by_deeplc, stage, peptides) for stage, peptides in zip(stages, ranges, strict=True)]
    sizes = steps.run("Predicting retention", tasks)
    answers = [(stage / PREDICTIONS_FILE, size) for stage, size in zip(stages, sizes, strict=True)]
    return exchange(steps, whole.next("answers"), answers, len(runs))


def _intensities(steps: Steps, runs: list[StoredExamples]) -> Stage | None:
    """The stage with the fragment intensities of these runs, or None if they have too few matches to learn from."""
    if not runs:
        return None
    stage = steps.stage("intensities", [found.stage.key for found in runs])
    return stage if steps.run_one("Learning fragment intensities", fit_intensities, stage, runs) else None
