"""Train: give each search of each run its model.

In `engine/rescoring/`, `sample.py` draws the training sample, `folds.py` and `svm.py` train a fold, and `model.py`
joins the folds. `leaks.py` and `unfair.py` find the features that give the decoys away.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median

from percogrid.engine.rescoring.columns import (
    DERIVED_PREFIX,
    essential_features,
    listed_among,
    missing_features,
    shared_features,
)
from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import FOLDS, count_splits, sample_share
from percogrid.engine.rescoring.scales import common_scales
from percogrid.engine.run_models.derived import FeatureRecipe
from percogrid.engine.run_models.similarity import Similarity
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Leak, ModelRecord, UnfairDecoys
from percogrid.nodes.store.parts import ParsedRun, Part
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.read import has_spectra
from percogrid.nodes.tasks.train import (
    MODEL_FILE,
    GuardFindings,
    Source,
    Training,
    assemble_sample,
    choose_model,
    draw_piece,
    fit_fold,
    guard_against_leaks,
    keep_model,
)
from percogrid.scheduler.planning.datasets import folder_name, free_name
from percogrid.scheduler.planning.plan import feature_problems, unknown_features
from percogrid.scheduler.planning.search_names import shared_words
from percogrid.scheduler.runners.tasks import InlineRunner, Task
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.derive import derive_features, feature_recipe
from percogrid.scheduler.steps.dispatch import DatasetFailed, Steps
from percogrid.scheduler.steps.recipe import Recipe

_PARTS_PER_PIECE = 8  # that one task draws its share of the sample from
_DRAWS_PER_PART = 32  # rows that were drawn ahead are that much quicker to read
_FEWEST_FOR_OWN_MODEL = 60  # confident PSMs in the median fold


def _nothing_found() -> GuardFindings:
    return {"leaks": [], "unfair": None, "odd_runs": []}


@dataclass(frozen=True)
class Trained:
    """A model in the store."""

    stage: Stage
    summary: ModelRecord
    guard: Stage | None
    findings: GuardFindings
    why_shared: str | None = None  # for a run that was to have a model of its own

    @property
    def leaks(self) -> tuple[Leak, ...]:
        """The leaks among its features. Only a saved model is used in spite of them."""
        return tuple(self.findings["leaks"])

    def unfair_decoys(self, run: ParsedRun) -> UnfairDecoys | None:
        """How the decoys of one of its runs are unfair, if they are."""
        odd = self.findings["odd_runs"]
        return None if odd and run.parts[0].salt not in odd else self.findings["unfair"]


@dataclass(frozen=True)
class TrainingSet:
    """Runs of one search that are trained together."""

    positions: list[int]  # in the layout
    runs: list[ParsedRun]
    settings: Settings
    saved: Model | None  # a model that takes the place of training
    search: tuple[int, ...] = ()  # all positions of its search, if that is parted because only some runs have spectra

    @property
    def features(self) -> FeatureRecipe | None:
        """The features that are to be derived for it."""
        return feature_recipe(self.settings, self.saved)


def training_sets(layout: SearchLayout, recipe: Recipe) -> list[TrainingSet]:
    """Sort a dataset into what is trained together. It fails if the settings or the models do not fit its features."""
    settings = recipe.settings
    known = {name.casefold() for run in layout.parsed for name in run.contents["features"]}
    unknown = unknown_features(settings, known)
    if unknown:
        raise DatasetFailed(unknown)
    slices = defaultdict(list)
    problems = []
    for group, (name, positions) in zip(layout.slice_groups, layout.by_search.items(), strict=True):
        kinds = _by_fragment_source(layout, positions)
        for kind in kinds:
            runs = layout.at(kind)
            saved = (
                _saved_model_for(name, runs[0], recipe.search_models) if recipe.search_models else recipe.saved_model
            )
            found = feature_problems({run.name: run.features for run in runs}, settings, saved)
            if found and saved and not has_spectra(runs[0]) and any(map(has_spectra, layout.at(positions))):
                found.append("give the spectra of every run, or a model that was trained without spectra")
            problems += found
            whole = tuple(positions) if len(kinds) > 1 else ()
            slices[group].append(TrainingSet(kind, runs, settings, saved, search=whole))
    if problems:
        raise DatasetFailed("; ".join(problems))
    return [joined for group in slices.values() for joined in _join_slices(layout, group)]


def _by_fragment_source(layout: SearchLayout, positions: list[int]) -> list[list[int]]:
    """A search's runs, parted by whether they have spectra or listed ions, if that gives them different features.

    Each part gets a model, and the scores of all models are on one scale.
    """
    if len({essential_features(run.features) for run in layout.at(positions)}) == 1:
        return [positions]
    kinds = defaultdict(list)
    for position, run in zip(positions, layout.at(positions), strict=True):
        kinds[has_spectra(run), listed_among(run.features)].append(position)
    return [kinds[kind] for kind in sorted(kinds, reverse=True)]


def _saved_model_for(search: str, run: ParsedRun, models: Mapping[str, Model]) -> Model:
    """The saved model that is named most like a search, among those whose features it has."""
    fits = {
        name: (shared_words(name, search, run), len(essential_features(model.features)))
        for name, model in models.items()
        if not missing_features(model.features, run.features)
    }
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    if len(best) != 1:
        cause = "several fit its features and its name alike" if best else "it lacks features of each"
        raise DatasetFailed(
            f"none of the saved models ({', '.join(models)}) can be chosen for run {run.name!r}: {cause}. "
            "Name the searches as those that were saved, or give one file of the folder `models`"
        )
    return models[best[0]]


def _join_slices(layout: SearchLayout, slices: list[TrainingSet]) -> list[TrainingSet]:
    """Join searches of slices of one database. A run's slices share a model, or their scores could not be compared."""
    if len(slices) == 1 or slices[0].search or len({id(search.saved) for search in slices}) > 1:
        return slices
    positions = sorted(position for search in slices for position in search.positions)
    settings = slices[0].settings
    saved = slices[0].saved
    if saved or settings.model_per == "dataset":
        return [TrainingSet(positions, layout.at(positions), settings, saved)]
    one_model = replace(settings, model_per="dataset")
    by_run = (sorted(set(searches).intersection(positions)) for searches in layout.by_run.values())
    return [TrainingSet(of_run, layout.at(of_run), one_model, saved=None) for of_run in by_run if of_run]


def train_models(steps: Steps, layout: SearchLayout, sets: Sequence[TrainingSet]) -> tuple[SearchLayout, list[Trained]]:
    """The layout with the features that were trained on, and a model for each of its positions."""
    parsed = list(layout.parsed)
    models = {}
    for training_set in sets:
        runs, trained = train_without_leaks(steps, training_set.runs, training_set.settings, training_set.saved)
        for position, run, model in zip(training_set.positions, runs, trained, strict=True):
            parsed[position] = run
            models[position] = model
    parted = {found.search: found.settings for found in sets if found.search and not found.saved}
    for positions, settings in parted.items():
        shared = _shared_across_parts(steps, {at: (parsed[at], models[at]) for at in positions}, settings)
        for position, (run, model) in shared.items():
            parsed[position] = run
            models[position] = model
    return replace(layout, parsed=parsed), [models[position] for position in range(len(parsed))]


def _shared_across_parts(
    steps: Steps, search: Mapping[int, tuple[ParsedRun, Trained]], settings: Settings
) -> dict[int, tuple[ParsedRun, Trained]]:
    """New models for a parted search, by position, if the runs with or without spectra were too few to train.

    Those take a model of all runs, on the features that all have. So do the runs that lose no feature by it.
    """
    reasons = {at: model.summary["fallback"] or _too_thin(model.summary, settings) for at, (_, model) in search.items()}
    runs = [run for run, _ in search.values()]
    kinds = [essential_features(run.features) for run in runs]
    common = frozenset.intersection(*kinds)
    if not (any(reasons.values()) and common):
        return {}
    similarities = [] if all(run.contents["has_ions"] for run in runs) else Similarity.names
    unused = (*sorted(frozenset.union(*kinds) - common), *(DERIVED_PREFIX + name for name in similarities))
    runs = [replace(run, ignored=run.ignored + unused, rescaled=(), drawn=None) for run in runs]
    runs, models = train_without_leaks(steps, runs, replace(settings, model_per="dataset"), saved=None)
    return {
        at: (run, replace(model, why_shared=reasons[at]))
        for at, kind, run, model in zip(search, kinds, runs, models, strict=True)
        if reasons[at] or (kind == common and settings.model_per == "dataset")
    }


def model_files(layout: SearchLayout, models: Sequence[Trained], settings: Settings) -> dict[str, Path]:
    """The files of the models, by the names that they get in the result."""
    if len({model.stage for model in models}) == 1:
        return {"model.json": models[0].stage / MODEL_FILE}
    if settings.model_per == "run":
        named = {
            layout.parsed[position].name if len(searches) > 1 else run: position
            for run, searches in layout.by_run.items()
            for position in searches
        }
    else:
        named = {}
        taken = set[str]()
        for search, positions in layout.by_search.items():
            by_model = {models[position].stage: position for position in positions}
            if len(by_model) == 1:
                named[folder_name(search)] = positions[0]
                continue
            for position in by_model.values():
                source = "with_spectra" if has_spectra(layout.parsed[position]) else "without_spectra"
                named[free_name(folder_name(f"{search} {source}"), taken)] = position
    return {f"models/{name}.json": models[position].stage / MODEL_FILE for name, position in named.items()}


def train_without_leaks(
    steps: Steps, runs: list[ParsedRun], settings: Settings, saved: Model | None
) -> tuple[list[ParsedRun], list[Trained]]:
    """Train on runs that have their derived features. If a feature leaks, all is derived and trained without it."""
    while True:
        runs = _on_one_scale(runs, settings)
        models = models_for(steps, runs, settings, saved)
        if saved or not any(model.leaks for model in models):
            return runs, models
        runs = [_without(run, _to_drop(model.leaks)) for run, model in zip(runs, models, strict=True)]
        runs = derive_features(steps, runs, feature_recipe(settings, saved))


def _on_one_scale(runs: list[ParsedRun], settings: Settings) -> list[ParsedRun]:
    """The runs, with the scores of those that share a model on one scale. Percolator takes values as they are."""
    if settings.model_per == "run" or settings.reading.as_given:
        return runs
    used = set(runs[0].features)
    scales = [{name: scale for name, scale in run.contents["scales"].items() if name in used} for run in runs]
    return [replace(run, rescaled=rescaled) for run, rescaled in zip(runs, common_scales(scales), strict=True)]


def _without(run: ParsedRun, leaks: tuple[Leak, ...]) -> ParsedRun:
    """The run without some features, and otherwise as it was read, so that its features are derived afresh."""
    run = replace(run, rescaled=())
    return replace(run, leaks=run.leaks + leaks, derived=None, derivation=None, drawn=None) if leaks else run


def _to_drop(leaks: tuple[Leak, ...]) -> tuple[Leak, ...]:
    """The leaks to drop first. Derived features were learned with the given ones, and may be sound once those are."""
    return tuple(leak for leak in leaks if not leak["feature"].startswith(DERIVED_PREFIX)) or leaks


def models_for(steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model | None) -> list[Trained]:
    """A model for each run, though runs may share one."""
    if saved:
        stage = steps.store.stage(steps.dataset, "model", saved.to_json())
        summary = steps.run_one("Loading the model", keep_model, stage, saved)
        return [Trained(stage, summary, None, _guarded_saved(steps, runs, settings, saved))] * len(runs)
    if settings.model_per == "dataset" or len(runs) == 1:
        return [_train(steps, runs, settings)] * len(runs)
    inline = Steps(steps.dataset, steps.store, steps.budget, InlineRunner())
    tasks = [
        Task("train_run", run.name, partial(_train, inline, [run], settings, len(runs)), run=run.name) for run in runs
    ]
    models: list[Trained] = steps.run("Training", tasks)
    steps.cached += [stage for model in models for stage in (model.stage, model.guard) if stage]
    return _shared_where_failed(steps, runs, models, settings)


def _shared_where_failed(
    steps: Steps, runs: Sequence[ParsedRun], models: list[Trained], settings: Settings
) -> list[Trained]:
    """The models, where a run that cannot train takes one of all runs with its features.

    Its own best feature would be chosen and scaled by its labels. That puts a lucky target or two of each such
    run above all decoys, and over a hundred blank runs they add up to discoveries.
    """
    kinds = [essential_features(run.features) for run in runs]
    failed = [model.summary["fallback"] or _too_thin(model.summary, settings) for model in models]
    for kind in dict.fromkeys(kind for kind, reason in zip(kinds, failed, strict=True) if reason):
        alike = [at for at, other in enumerate(kinds) if other == kind]
        if len(alike) > 1:
            shared = _train(steps, [runs[at] for at in alike], settings)
            for at in (at for at in alike if failed[at]):
                models[at] = replace(shared, why_shared=failed[at])
    return models


def _too_thin(model: ModelRecord, settings: Settings) -> str | None:
    """Why a run's model rests on too little, if it does. It is mostly the engine's score; one of all runs is better."""
    positives = median(fold["positives"][-1] for fold in model["folds"])
    if settings.is_sensitive and positives < _FEWEST_FOR_OWN_MODEL:
        return f"its folds had fewer than {_FEWEST_FOR_OWN_MODEL} confident PSMs"
    return None


def _training(runs: Sequence[ParsedRun], features: list[str], settings: Settings, models: int = 1) -> Training:
    from_files = (run.contents["direction"] for run in runs if run.contents["direction"])
    direction = settings.direction or next(from_files, {}).items()
    psms = max(sum(run.competing_psms for run in runs), 1)
    return Training(
        features=features,
        direction={name.casefold(): weight for name, weight in direction},
        share=sample_share(psms, len(features), settings.train_size),
        settings=replace(settings.for_matches(), model_per="run" if models > 1 else "dataset", pep_method="spline"),
        models=models,
    )


def _by_content(runs: Sequence[ParsedRun]) -> list[ParsedRun]:
    """The runs in an order that depends on neither their names nor their order."""
    return sorted(runs, key=lambda run: (run.contents["fingerprint"], run.copy))


def _train(steps: Steps, runs: Sequence[ParsedRun], settings: Settings, models: int = 1) -> Trained:
    """Sample the runs, fit the folds beside the leak guard, and choose the model.

    `models` is the number of models that the dataset trains in this way: 1, or one for each run.
    """
    runs = _by_content(runs)
    training = _training(runs, shared_features({run.name: run.features for run in runs}), settings, models)
    sample = steps.stage("sample", [run.identity for run in runs], training)
    model = sample.next("model")
    guard = sample.next("leaks")
    summary = model.finished()
    findings = guard.finished() if settings.leak_guard else _nothing_found()
    if summary is None or findings is None:
        steps.run_one("Sampling", assemble_sample, sample, _sources(steps, sample, runs, training), training)
        folds = range(FOLDS * count_splits(max(sum(run.competing_psms for run in runs), 1), settings))
        tasks = [steps.task(fit_fold, sample.next("fold", fold), sample, fold, training) for fold in folds]
        guards = [steps.task(guard_against_leaks, guard, sample, training)] if settings.leak_guard else []
        found, fits = steps.run_beside("Training", guards, tasks)
        summary = steps.run_one("Choosing the model", choose_model, model, sample, fits, training)
        findings = found[0] if found else _nothing_found()
    steps.cached += [model, guard]
    return Trained(model, summary, guard, findings)


def _guarded(steps: Steps, runs: Sequence[ParsedRun], training: Training) -> GuardFindings:
    """Run the leak guard alone, without training."""
    if not training.settings.leak_guard:
        return _nothing_found()
    sample = steps.stage("sample", [run.identity for run in runs], training)
    guard = sample.next("leaks")
    steps.cached.append(guard)
    findings: GuardFindings | None = guard.finished()
    if findings is None:
        steps.run_one("Sampling", assemble_sample, sample, _sources(steps, sample, runs, training), training)
        findings = steps.run_one("Looking for leaks", guard_against_leaks, guard, sample, training)
    return findings


def _guarded_saved(steps: Steps, runs: Sequence[ParsedRun], settings: Settings, saved: Model) -> GuardFindings:
    """Guard a saved model: on fair decoys it learned honestly what these decoys may lack, say an end in K or R."""
    main = saved.features[saved.single.feature]
    runs = _by_content(runs)
    training = _training(runs, [main] if saved.fallback else saved.features, replace(settings, direction=()))
    return _guarded(steps, runs, replace(training, direction={main.casefold(): saved.single.sign}))


def guard_given(steps: Steps, runs: Sequence[ParsedRun], settings: Settings) -> GuardFindings:
    """Guard the features that some runs of one input came with."""
    return _guarded(steps, runs, _training(runs, runs[0].features, settings)) if runs[0].features else _nothing_found()


def _sources(steps: Steps, sample: Stage, runs: Sequence[ParsedRun], training: Training) -> Sequence[Source]:
    """The parts themselves if one task can soon read them, and else pieces that are drawn from them side by side."""
    pieces = [list[tuple[Part, Stage | None]]()]
    cost = 0.0
    for run in runs:
        drawn = run.drawn[0] if run.drawn and run.drawn[1] >= training.share and not run.copy else None
        for part in run.parts:
            if cost >= _PARTS_PER_PIECE:
                pieces.append([])
                cost = 0
            pieces[-1].append((part, drawn))
            cost += 1 / _DRAWS_PER_PART if drawn else 1
    if len(pieces) == 1:
        return pieces[0]
    stages = [sample.next("piece", [(part.path.name, part.salt) for part, _ in piece]) for piece in pieces]
    tasks = [steps.task(draw_piece, stage, piece, training) for stage, piece in zip(stages, pieces, strict=True)]
    steps.run("Drawing the sample", tasks)
    return stages
