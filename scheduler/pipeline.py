"""One dataset, from its files to a result folder that is ready to be moved into place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.formats.searches.records import NO_MATCHES
from percogrid.engine.loading.run import Run
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.study.samples import KnownRun
from percogrid.engine.summary import SkippedInput
from percogrid.nodes.store.files import ROWS_FILE
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.results import has_text_tables
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import DigestedDatabase, SearchedDatabase
from percogrid.nodes.tasks.publish import ResultContents, assemble, renew
from percogrid.nodes.tasks.read import Preparation
from percogrid.nodes.tasks.resume import check_receipt, write_receipt
from percogrid.nodes.tasks.train import MODEL_FILE
from percogrid.scheduler.planning.datasets import Dataset, folder_name
from percogrid.scheduler.planning.plan import unknown_features, unpacked_bytes
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.publishing.searches import add_searches, by_input, judged_by_searches
from percogrid.scheduler.publishing.summary import Identified, add_study, dataset_summary, versions
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.by_run import study_runs
from percogrid.scheduler.steps.combine import (
    combine_runs,
    compare_searches,
    contributions,
    marks_of,
    saved_models,
    train_searches,
)
from percogrid.scheduler.steps.compare import Lineup, line_up
from percogrid.scheduler.steps.derive import feature_recipe
from percogrid.scheduler.steps.dispatch import DatasetFailed, RunsFailed, Steps
from percogrid.scheduler.steps.estimate import reduce_runs
from percogrid.scheduler.steps.infer import Peptides, infer, read_database
from percogrid.scheduler.steps.read import prepare_runs
from percogrid.scheduler.steps.score import score_runs
from percogrid.scheduler.steps.tabulate import gather_runs, publish_runs
from percogrid.scheduler.steps.train import Trained

_RUNS_PER_CHECK = 16
_MOST_CHECKS = 256  # of a result that may be there already


@dataclass(frozen=True)
class Recipe:
    """What all datasets of a job have in common."""

    settings: Settings
    model: Model | None
    truth: GroundTruth | None
    tsv: bool
    search_models: dict[str, Model] = field(default_factory=dict)


def process(steps: Steps, dataset: Dataset, recipe: Recipe) -> Outcome:
    """Read and analyse a dataset. A run that fails is left out, and the others are analysed again."""
    return _process(steps, dataset, recipe)


def runs_as_read(steps: Steps, dataset: Dataset, recipe: Recipe) -> list[KnownRun]:
    """The names of a dataset's runs, of which some are known only from its files' rows. The reading is kept."""
    return [
        KnownRun(
            dataset.name,
            run.name,
            (run.contents["spectrum_file"], run.contents["understanding"]["spectrum_file"] or ""),
        )
        for run in _first_pass(steps, dataset, recipe, {}, [])
    ]


def _first_pass(
    steps: Steps, dataset: Dataset, recipe: Recipe, failed: dict[str, str], blanks: list[Run]
) -> list[ParsedRun]:
    settings = recipe.settings
    preparation = Preparation(
        store=steps.store,
        dataset=steps.dataset,
        budget=steps.budget,
        settings=settings,
        recipe=feature_recipe(settings, recipe.model),
        trains=bool(recipe.model) or settings.model_per == "dataset",
        holds=steps.runner.is_in_process and sum(map(unpacked_bytes, dataset.runs)) <= steps.budget.part_bytes,
    )
    return prepare_runs(steps, dataset.runs, preparation, failed, blanks)


def _process(steps: Steps, dataset: Dataset, recipe: Recipe) -> Outcome:
    outcome = Outcome(dataset.name)
    blanks: list[Run] = []
    runs = _first_pass(steps, dataset, recipe, outcome.failed_runs, blanks)
    dataset = replace(dataset, strays=(*dataset.strays, *((run.target, NO_MATCHES) for run in blanks)))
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
    options = (
        recipe.settings,
        [model.to_json() for model in (recipe.model, *recipe.search_models.values()) if model],
        recipe.truth,
    )
    receipt = steps.store.stage(steps.dataset, "receipt", inputs, options, failed, versions())
    published = steps.store.output / steps.dataset
    draft = None
    shares = min(math.ceil(len(runs) / _RUNS_PER_CHECK), _MOST_CHECKS)
    checks = [steps.task(check_receipt, receipt, published, at, shares) for at in range(shares)]
    if receipt.exists() and None not in (kept := steps.run("Checking the result", checks)):
        steps.kept += [Stage(steps.store, steps.store.root / path) for path in kept[0] or ()]
        renewal = partial(renew, steps.store, published, dataset.samples, dataset.findings, recipe.tsv)
        [draft] = steps.run("Checking the report", [Task("report", steps.dataset, renewal)])
    else:
        lineup = line_up(steps, runs, recipe.settings.allow_same_spectra)
        try:
            draft = _analyse(steps, lineup, dataset, recipe, database, failed)
        except RunsFailed as failure:
            raise RunsFailed(lineup.blamed(failure.errors)) from failure
    if draft:
        steps.one("Noting the result", write_receipt, receipt, draft, steps.kept)
    steps.kept.append(receipt)
    return draft


def _analyse(
    steps: Steps,
    lineup: Lineup,
    dataset: Dataset,
    recipe: Recipe,
    database: DigestedDatabase | None,
    failed: dict[str, str],
) -> Path:
    settings = recipe.settings
    known = {name.casefold() for run in lineup.runs for name in run.contents["features"]}
    unknown = unknown_features(settings, known)
    if unknown:
        raise DatasetFailed(unknown)
    saved = (
        saved_models(lineup, recipe.search_models) if recipe.search_models else [recipe.model] * len(lineup.searches)
    )
    comparison = compare_searches(steps, lineup) if lineup.is_combined else None
    lineup, models = train_searches(steps, lineup, comparison, settings, saved)
    runs = lineup.leaders
    marks = marks_of(lineup.runs)
    combination = combine_runs(steps, lineup, comparison, models, settings.for_matches()) if comparison else None
    scored = combination.scored if combination else score_runs(steps, runs, models, settings.for_matches())
    has_proteins = bool(settings.proteins) and any(run.contents["understanding"]["has_proteins"] for run in lineup.runs)
    reduced = reduce_runs(steps, scored, settings.for_matches(), has_proteins)
    published = publish_runs(steps, runs, scored, reduced, settings)
    searched = SearchedDatabase(database.stage, marks) if database else None
    gathered = gather_runs(
        steps, [run.name for run in runs], published, reduced, marks if has_proteins else None, searched
    )
    tables = {"psms": published.files(ROWS_FILE), "peptides": [stage / ROWS_FILE for stage in gathered.stages]}

    proteins = None
    rule = gathered.plan.evidence
    if rule:
        sizes = [own["evidence_bytes"] for own in gathered.ranges]
        min_q = gathered.level.summary["least_q_value"]
        proteins = infer(steps, Peptides(gathered.stages, sizes, rule, min_q), settings, database)
        tables["proteins"] = [proteins.stage / ROWS_FILE]
        if reduced.raw_proteins:
            proteins.summary["raw_score"] = reduced.raw_proteins

    files = _model_files(lineup, models, settings)
    skipped = [SkippedInput(path=str(path), reason=reason) for path, reason in dataset.strays] + lineup.skipped
    found = Identified(reduced.psms, gathered, published.runs, proteins)
    describe = partial(dataset_summary, steps.dataset, settings, recipe.model, lineup, failed, skipped, models)
    if combination:
        shares = contributions(steps, lineup, models, scored, reduced.psms, settings.for_matches())
        psms = judged_by_searches(reduced.psms, lineup, shares)
        found = replace(found, psms=psms, runs=by_input(combination, published.runs))
        summary = describe(found)
        add_searches(summary, lineup, combination, shares)
    else:
        summary = describe(found)
    study = study_runs(steps, published, gathered, proteins.stage if proteins else None)
    add_study(summary, study)
    tsv = recipe.tsv or has_text_tables(steps.store.output / steps.dataset)
    contents = ResultContents(
        summary, tables | study.tables, files | study.files, tsv, recipe.truth, dataset.samples, dataset.findings
    )
    call = partial(assemble, steps.store, contents)
    return Path(steps.run("Writing the report", [Task("report", steps.dataset, call)])[0])


def _model_files(lineup: Lineup, models: Sequence[Trained], settings: Settings) -> dict[str, Path]:
    if len({model.stage for model in models}) == 1:
        return {"model.json": models[0].stage / MODEL_FILE}
    if settings.model_per == "run":
        owners = {
            lineup.runs[at].name if len(own) > 1 else name: at for name, own in lineup.files.items() for at in own
        }
    else:
        owners = {folder_name(name): own[0] for name, own in lineup.searches.items()}
    return {f"models/{name}.json": models[at].stage / MODEL_FILE for name, at in owners.items()}
