"""One dataset, from its files to a result folder that is ready to be moved into place."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.summary import SkippedInput
from percogrid.nodes.store.memory import place_in_memory
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.results import has_text_tables
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.assemble import ResultContents, assemble, renew
from percogrid.nodes.tasks.fasta import DigestedDatabase, SearchedDatabase
from percogrid.nodes.tasks.prepare import Preparation
from percogrid.nodes.tasks.receipt import check_receipt, write_receipt
from percogrid.nodes.tasks.rows import ROWS_FILE
from percogrid.nodes.tasks.train import MODEL_FILE
from percogrid.scheduler.planning.datasets import Dataset
from percogrid.scheduler.planning.plan import feature_problems, unknown_features, unpacked_bytes
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.publishing.summary import Identified, add_study, dataset_summary, versions
from percogrid.scheduler.runners.tasks import InlineRunner, Task
from percogrid.scheduler.runners.threads import EmbeddedRunner
from percogrid.scheduler.steps.by_run import study_runs
from percogrid.scheduler.steps.derive import feature_recipe
from percogrid.scheduler.steps.dispatch import DatasetFailed, RunsFailed, Steps
from percogrid.scheduler.steps.gather import gather_runs
from percogrid.scheduler.steps.prepare import counted_once, numbered, prepare_runs
from percogrid.scheduler.steps.proteins import Peptides, infer, read_database
from percogrid.scheduler.steps.publish import publish_runs
from percogrid.scheduler.steps.reduce import reduce_runs
from percogrid.scheduler.steps.score import score_runs
from percogrid.scheduler.steps.train import train_without_leaks

_RUNS_PER_CHECK, _MOST_CHECKS = 16, 256  # of a result that may be there already


@dataclass(frozen=True)
class Recipe:
    """What all datasets of a job have in common."""

    settings: Settings
    model: Model | None
    truth: GroundTruth | None
    tsv: bool


def process(steps: Steps, dataset: Dataset, recipe: Recipe) -> Outcome:
    """Read and analyse a dataset. A run that fails is left out, and the others are analysed again."""
    is_small = sum(map(unpacked_bytes, dataset.runs)) <= steps.budget.part_bytes
    with place_in_memory() as memory:
        is_here = isinstance(steps.runner, InlineRunner | EmbeddedRunner)
        return _process(replace(steps, memory=memory) if is_small and is_here else steps, dataset, recipe)


def _process(steps: Steps, dataset: Dataset, recipe: Recipe) -> Outcome:
    outcome, settings = Outcome(dataset.name), recipe.settings
    trains, features = not recipe.model and settings.model_per == "dataset", feature_recipe(settings, recipe.model)
    plan = Preparation(steps.store, steps.dataset, steps.budget, settings, features, trains, bool(steps.memory))
    runs = prepare_runs(steps, dataset.runs, plan, outcome.failed_runs)
    outcome.any_read = bool(runs)
    while runs:
        try:
            outcome.draft = _unless_published(steps, runs, dataset, recipe, outcome.failed_runs)
            break
        except RunsFailed as failure:
            outcome.failed_runs |= failure.errors
            runs = [run for run in runs if run.name not in failure.errors]
        except DatasetFailed as failure:
            outcome.error = str(failure)
            break
    if not runs:
        outcome.error = "none of its runs could be used"
    outcome.kept = [stage.folder for stage in steps.kept]
    return outcome


def _unless_published(
    steps: Steps, runs: list[ParsedRun], dataset: Dataset, recipe: Recipe, failed: dict[str, str]
) -> Path | None:
    """The draft of the result, or None if this very result is in the output folder already."""
    database = read_database(steps, dataset.fasta, recipe.settings)
    inputs = [(run.name, run.key, run.inputs) for run in runs], database and database.record, dataset.strays
    options = recipe.settings, recipe.model and recipe.model.to_json(), recipe.truth
    receipt = steps.store.stage(steps.dataset, "receipt", inputs, options, failed, versions())
    published, draft = steps.store.output / steps.dataset, None
    shares = min(math.ceil(len(runs) / _RUNS_PER_CHECK), _MOST_CHECKS)
    checks = [steps.task(check_receipt, receipt, published, at, shares) for at in range(shares)]
    if receipt.exists() and None not in (kept := steps.run("Checking the result", checks)):
        steps.kept += [Stage(steps.store, steps.store.root / path) for path in kept[0] or ()]
        renewal = partial(renew, steps.store, published, dataset.samples, recipe.tsv)
        [draft] = steps.run("Checking the report", [Task("report", steps.dataset, renewal)])
    else:
        draft = _analyse(steps, runs, dataset, recipe, database, failed)
    if draft:
        steps.one("Noting the result", write_receipt, receipt, draft, steps.kept)
    steps.kept.append(receipt)
    return draft


def _analyse(
    steps: Steps,
    runs: list[ParsedRun],
    dataset: Dataset,
    recipe: Recipe,
    database: DigestedDatabase | None,
    failed: dict[str, str],
) -> Path:
    settings = recipe.settings
    runs, repeats = (runs, []) if settings.allow_same_spectra else counted_once(steps, runs)
    known = {name.casefold() for run in runs for name in run.contents["features"]}
    if unknown := unknown_features(settings, known):
        raise DatasetFailed(unknown)
    if problems := feature_problems({run.name: run.features for run in runs}, settings, recipe.model):
        raise DatasetFailed("; ".join(problems))
    runs, models = train_without_leaks(steps, numbered(runs), settings, recipe.model)
    marks = sorted({DecoyMark(**run.contents["decoy_mark"]) for run in runs if run.contents["decoy_mark"]})
    scored = score_runs(steps, runs, models, settings.for_matches())
    reduced = reduce_runs(steps, scored, settings.for_matches())
    published = publish_runs(steps, runs, scored, reduced, settings)
    has_proteins = settings.proteins and any(run.contents["understanding"]["has_proteins"] for run in runs)
    searched = SearchedDatabase(database.stage, marks) if database else None
    gathered = gather_runs(
        steps, [run.name for run in runs], published, reduced, marks if has_proteins else None, searched
    )
    tables = {"psms": published.files(ROWS_FILE), "peptides": [stage / ROWS_FILE for stage in gathered.stages]}

    proteins = None
    if rule := gathered.plan.evidence:
        sizes, min_q = [own["evidence_bytes"] for own in gathered.ranges], gathered.level.summary["least_q_value"]
        proteins = infer(steps, Peptides(gathered.stages, sizes, rule, min_q), settings, database)
        proteins.summary["raw_score"], tables["proteins"] = reduced.raw_proteins, [proteins.stage / ROWS_FILE]

    if len({model.stage for model in models}) == 1:
        files = {"model.json": models[0].stage / MODEL_FILE}
    else:
        files = {f"models/{run.name}.json": model.stage / MODEL_FILE for run, model in zip(runs, models, strict=True)}
    skipped = [SkippedInput(path=str(path), reason=reason) for path, reason in dataset.strays] + repeats
    found = Identified(reduced.psms, gathered, published.runs, proteins)
    summary = dataset_summary(steps.dataset, settings, recipe.model, runs, failed, skipped, models, found)
    study = study_runs(steps, published, gathered, proteins.stage if proteins else None)
    add_study(summary, study)
    tsv = recipe.tsv or has_text_tables(steps.store.output / steps.dataset)
    contents = ResultContents(summary, tables | study.tables, files | study.files, tsv, recipe.truth, dataset.samples)
    call = partial(assemble, steps.store, contents)
    return Path(steps.run("Writing the report", [Task("report", steps.dataset, call)])[0])
