"""What surrounds the analysis of a dataset: retry it without runs that fail, and skip it if its result is there.

A job that was stopped resumes by itself, since a task that finds its stage has nothing to do (`nodes/store/stages.py`).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.publish import renew
from percogrid.nodes.tasks.resume import record_checksums, verify_checksums
from percogrid.scheduler.planning.datasets import Dataset
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.publishing.summary import versions
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import DatasetFailed, DatasetRefused, RunsFailed, Steps
from percogrid.scheduler.steps.read import Reading
from percogrid.scheduler.steps.recipe import Recipe

Analysis = Callable[[Reading], Path]  # gives the draft of the result

_RUNS_PER_CHECK = 16  # a task verifies the files of about so many runs
_MOST_CHECKS = 256


def analyse_resumably(steps: Steps, dataset: Dataset, recipe: Recipe, reading: Reading, analyse: Analysis) -> Outcome:
    """Analyse what was read. A run that fails is left out, and the others are analysed again."""
    outcome = Outcome(dataset.name, any_read=bool(reading.runs))
    stopped_by = reading.failure
    while reading.runs and not stopped_by:
        try:
            outcome.draft = _unless_published(steps, dataset, recipe, reading, analyse)
            break
        except RunsFailed as failure:
            reading = reading.without(failure.errors)
        except DatasetFailed as failure:
            stopped_by = failure
    if stopped_by:
        outcome.error = str(stopped_by)
        outcome.is_refused = isinstance(stopped_by, DatasetRefused)
    if not reading.runs:
        outcome.error = "none of its runs could be used"
    outcome.failed_runs = reading.failed
    outcome.cached = [stage.folder for stage in steps.cached]
    return outcome


def _unless_published(
    steps: Steps, dataset: Dataset, recipe: Recipe, reading: Reading, analyse: Analysis
) -> Path | None:
    """The draft of the result, or None if this very result is in the output folder already."""
    checksums = _checksums_stage(steps, dataset, recipe, reading)
    published = steps.store.output / dataset.name
    cached = _verified_cache(steps, checksums, published, len(reading.runs))
    if cached is None:
        draft: Path | None = analyse(reading)
    else:
        # The tables stand. Other samples, or a wish for text tables, may still change how they are presented.
        steps.cached += cached
        renewal = partial(renew, steps.store, published, dataset.samples, planned=dataset.findings, tsv=recipe.tsv)
        [draft] = steps.run("Checking the report", [Task("report", dataset.name, renewal)])
    if draft:
        steps.run_one("Noting the result", record_checksums, checksums, draft, steps.cached)
    steps.cached.append(checksums)
    return draft


def _checksums_stage(steps: Steps, dataset: Dataset, recipe: Recipe, reading: Reading) -> Stage:
    """The stage that lists a result's checksums. Its key holds everything that decides the tables."""
    runs = [(run.name, run.key, run.inputs) for run in reading.runs]
    fasta = reading.database.record if reading.database else None
    models = [model.to_json() for model in (recipe.saved_model, *recipe.search_models.values()) if model]
    intensities = [table.input for table in reading.intensities]
    design = dataset.quantification and (dataset.quantification, dataset.samples, intensities)
    gene_map = reading.gene_map.input if reading.gene_map else None
    inputs = (runs, fasta, gene_map, reading.strays, reading.failed, design)
    return steps.stage("checksums", inputs, recipe.settings, models, recipe.truth, versions())


def _verified_cache(steps: Steps, checksums: Stage, published: Path, run_count: int) -> list[Stage] | None:
    """The stages that were cached with the published result, or None unless all its files are as they were written."""
    if not checksums.exists():
        return None
    shares = min(math.ceil(run_count / _RUNS_PER_CHECK), _MOST_CHECKS)
    tasks = [steps.task(verify_checksums, checksums, published, share, shares) for share in range(shares)]
    answers = steps.run("Checking the result", tasks)
    if None in answers:
        return None
    return [Stage(steps.store, steps.store.root / path) for path in answers[0] or ()]
