"""The steps that add the sensitive preset's features to each run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from percogrid.engine.features.derived import FeatureRecipe
from percogrid.engine.features.similarity import Similarity
from percogrid.engine.prediction.fixed_mods import FixedMods
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Predictor, Settings
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.derive import Learned, derive_features
from percogrid.nodes.tasks.examples import FoundExamples, find_examples, fit_intensities
from percogrid.nodes.tasks.predict import list_peptides, predict_retention
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps

_SETTINGS = ("train_fdr", "decoy_ratio", "retention", "recalibration", "peptide_features", "predictor", "intensities")
_PSMS_OF_A_RUN, _PSMS_OF_ALL_RUNS = 40_000, 250_000  # in a partition, at most; the runs share many peptides


def with_derived_features(
    steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model | None
) -> list[ParsedRun]:
    """Each run is calibrated by itself. Predictions and fragment intensities are made once for all."""
    if (saved.preset if saved else settings.preset) != "sensitive":
        return list(runs)
    recipe, store, dataset = _recipe(settings, saved), steps.store, steps.dataset
    has_ions = [recipe.learns_intensities and run.contents["has_ions"] for run in runs]

    lists = [store.stage(dataset, "peptide-list", run.stage.key) for run in runs]
    fixed: list[FixedMods] = [{} for _ in runs]
    if recipe.predicts_retention or any(has_ions):
        tasks = [steps.task(list_peptides, own, run.parts, run=run.name) for own, run in zip(lists, runs, strict=True)]
        fixed = steps.run("Listing peptides", tasks)
    predicting = _predicting(steps, runs, lists, recipe.settings.predictor) if recipe.predicts_retention else {}
    finding = [
        steps.task(
            find_examples,
            store.stage(dataset, "examples", run.stage.key, run.features, recipe),
            run,
            recipe,
            run=run.name,
        )
        for run in runs
    ]
    step = "Predicting retention" if predicting else "Finding confident peptides"
    examples, _ = steps.run_beside(step, finding, list(predicting.values()))
    # By content, so that neither the names nor the order of runs can change what is learned.
    teaching = sorted(compress(range(len(runs)), has_ions), key=lambda at: runs[at].contents["fingerprint"])
    intensities = _intensities(steps, [(examples[at], fixed[at]) for at in teaching])

    # The built-in predictor gives a peptide the same bits in any dataset, so a run's features outlast other runs.
    shared = [stage.key for stage in predicting if recipe.settings.predictor != "builtin"]
    stages, deriving = [], []
    for run, found, mods, has in zip(runs, examples, fixed, has_ions, strict=True):
        learned = Learned(found, mods, list(predicting), intensities if has else None)
        stages.append(found.stage.next("derived", shared, learned.intensities and learned.intensities.key))
        deriving.append(steps.task(derive_features, stages[-1], run, learned, recipe, run=run.name))
    done = zip(runs, stages, steps.run("Learning each run's retention and masses", deriving), strict=True)
    return [replace(run, derived=stage, derivation=derivation) for run, stage, derivation in done]


def _recipe(settings: Settings, saved: Model | None) -> FeatureRecipe:
    """A saved model gets the features that it was trained on, whatever the settings say."""
    if saved is None:
        return FeatureRecipe(Settings(**{name: getattr(settings, name) for name in _SETTINGS}))
    if saved.predictor is None:
        return FeatureRecipe(Settings(), is_first_release=True)
    intensities = any(DERIVED_PREFIX + name in saved.features for name in Similarity.names)
    return FeatureRecipe(Settings(predictor=saved.predictor, intensities=intensities))


def _predicting(steps: Steps, runs: Sequence[ParsedRun], lists: list[Stage], by: Predictor) -> dict[Stage, Task[None]]:
    sizes = [run.contents["psms"] for run in runs]
    # Not by the memory limit, since DeepLC's last bits depend on its batches.
    count = math.ceil(max(max(sizes) / _PSMS_OF_A_RUN, sum(sizes) / _PSMS_OF_ALL_RUNS))
    paths = [own / part.derived_name for own, run in zip(lists, runs, strict=True) for part in run.parts]
    whole = steps.store.stage(steps.dataset, "peptides", sorted(own.key for own in lists), by)
    stages = [whole.next("predicted", at, count) for at in range(count)]
    return {stage: steps.task(predict_retention, stage, paths, at, count, by) for at, stage in enumerate(stages)}


def _intensities(steps: Steps, runs: list[tuple[FoundExamples, FixedMods]]) -> Stage | None:
    if not runs:
        return None
    stage = steps.store.stage(steps.dataset, "intensities", [found.stage.key for found, _ in runs])
    return stage if steps.one("Learning fragment intensities", fit_intensities, stage, runs) else None
