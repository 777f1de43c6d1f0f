"""The steps that add the sensitive preset's features to each run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from percogrid.engine.prediction.fixed_mods import FixedMods
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.model import Model
from percogrid.engine.run_models.derived import FeatureRecipe
from percogrid.engine.run_models.similarity import Similarity
from percogrid.engine.settings import Predictor, Settings
from percogrid.nodes.store.parts import Derivation, ParsedRun
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.derive import Learned, derive_features
from percogrid.nodes.tasks.examples import FoundExamples, find_examples, fit_intensities
from percogrid.nodes.tasks.predict import list_name, list_peptides, predict_retention
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions

_SETTINGS = ("train_fdr", "decoy_ratio", "retention", "recalibration", "peptide_features", "predictor", "intensities")
_CHECKED_BYTES = 2**18  # as if a check read so much, which lets a cluster pack some into one task
_PSMS_WORTH_A_TASK, _BYTES_PER_PEPTIDE = 20_000, 50
_PSMS_OF_A_RUN, _PSMS_OF_ALL_RUNS = 40_000, 250_000  # in a partition, at most; the runs share many peptides


def with_derived_features(
    steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model | None
) -> list[ParsedRun]:
    """Each run is calibrated by itself. Predictions and fragment intensities are made once for all."""
    if (saved.preset if saved else settings.preset) != "sensitive":
        return list(runs)
    recipe = _recipe(settings, saved)
    # What is learned from all runs together. The built-in predictor gives a peptide the same bits in any dataset.
    is_shared = recipe.predicts_retention and recipe.settings.predictor != "builtin"
    teachers = [run for run in runs if recipe.learns_intensities and run.contents["has_ions"]]
    predicted_with = sorted(run.stage.key for run in runs if is_shared)
    taught_by = sorted(_examples_stage(steps, run, recipe).key for run in teachers)
    stages = [
        _examples_stage(steps, run, recipe).next("derived", predicted_with, run.contents["has_ions"] and taught_by)
        for run in runs
    ]
    steps.kept += stages
    there = [stage for stage in stages if stage.exists()]
    checks = [steps.task(Stage.finished, stage, size=_CHECKED_BYTES) for stage in there]
    done: dict[Stage, Derivation | None] = dict(zip(there, steps.run("Checking kept work", checks), strict=True))
    if not all(map(done.get, stages)):
        due = [(run, own) for run, own in zip(runs, stages, strict=True) if is_shared or teachers or not done.get(own)]
        done |= zip((stage for _, stage in due), _derive(steps, due, recipe), strict=True)
    return [replace(run, derived=stage, derivation=done[stage]) for run, stage in zip(runs, stages, strict=True)]


def _examples_stage(steps: Steps, run: ParsedRun, recipe: FeatureRecipe) -> Stage:
    return steps.store.stage(steps.dataset, "examples", run.stage.key, run.features, recipe)


def _derive(steps: Steps, due: Sequence[tuple[ParsedRun, Stage]], recipe: FeatureRecipe) -> list[Derivation]:
    runs = [run for run, _ in due]
    has_ions = [recipe.learns_intensities and run.contents["has_ions"] for run in runs]
    lists = [steps.store.stage(steps.dataset, "peptide-list", run.stage.key) for run in runs]
    fixed: list[FixedMods] = [{} for _ in runs]
    if recipe.predicts_retention or any(has_ions):
        tasks = [steps.task(list_peptides, own, run.parts, run=run.name) for own, run in zip(lists, runs, strict=True)]
        fixed = steps.run("Listing peptides", tasks)
    predicting = _predicting(steps, runs, lists, recipe.settings.predictor) if recipe.predicts_retention else {}
    steps.kept += predicting if recipe.settings.predictor == "deeplc" else ()
    finding = [
        steps.task(find_examples, _examples_stage(steps, run, recipe), run, recipe, run=run.name) for run in runs
    ]
    step = "Predicting retention" if predicting else "Finding confident peptides"
    examples, _ = steps.run_beside(step, finding, list(predicting.values()))
    # By content, so that neither the names nor the order of runs can change what is learned.
    teaching = sorted(compress(range(len(runs)), has_ions), key=lambda at: runs[at].contents["fingerprint"])
    intensities = _intensities(steps, [(examples[at], fixed[at]) for at in teaching])

    deriving = []
    for (run, stage), found, mods, listed, has in zip(due, examples, fixed, lists, has_ions, strict=True):
        learned = Learned(found, mods, listed, list(predicting), intensities if has else None)
        deriving.append(steps.task(derive_features, stage, run, learned, recipe, run=run.name))
    return steps.run("Learning each run's retention and masses", deriving)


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
    if by == "builtin":  # few, since each run looks into each
        sharing = min(steps.runner.slots, math.ceil(sum(sizes) / _PSMS_WORTH_A_TASK))
        count = math.ceil(count_partitions(steps, sum(sizes) * _BYTES_PER_PEPTIDE) / sharing) * sharing
    else:  # not by the executor, since DeepLC's last bits depend on its batches
        count = math.ceil(max(max(sizes) / _PSMS_OF_A_RUN, sum(sizes) / _PSMS_OF_ALL_RUNS))
    paths = [own / list_name(part) for own, run in zip(lists, runs, strict=True) for part in run.parts]
    whole = steps.store.stage(steps.dataset, "peptides", sorted(own.key for own in lists), by)
    stages = [whole.next("predicted", at, count) for at in range(count)]
    return {stage: steps.task(predict_retention, stage, paths, at, count, by) for at, stage in enumerate(stages)}


def _intensities(steps: Steps, runs: list[tuple[FoundExamples, FixedMods]]) -> Stage | None:
    if not runs:
        return None
    stage = steps.store.stage(steps.dataset, "intensities", [found.stage.key for found, _ in runs])
    return stage if steps.one("Learning fragment intensities", fit_intensities, stage, runs) else None
