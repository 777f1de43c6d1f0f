"""One dataset, from its files to a result folder that is ready to be moved into place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.tasks.assemble import ResultContents, assemble
from percogrid.nodes.tasks.ingest import ingest, is_separate_search
from percogrid.nodes.tasks.proteins import raw_protein_baseline
from percogrid.nodes.tasks.training import MODEL_FILE
from percogrid.scheduler.planning.datasets import Dataset
from percogrid.scheduler.planning.plan import feature_problems, unpacked_bytes
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.publishing.summary import dataset_summary
from percogrid.scheduler.runners.tasks import Failure, Task
from percogrid.scheduler.steps.dispatch import DatasetFailed, RunsFailed, Steps
from percogrid.scheduler.steps.levels import identify
from percogrid.scheduler.steps.proteins import Peptides, infer
from percogrid.scheduler.steps.training import models_for, with_derived_features


@dataclass(frozen=True)
class Recipe:
    """What all datasets of a job have in common."""

    settings: Settings
    model: Model | None
    truth: GroundTruth | None
    tsv: bool


def process(steps: Steps, dataset: Dataset, recipe: Recipe) -> Outcome:
    """Read and analyse a dataset. A run that fails is left out, and the others are analysed again."""
    outcome = Outcome(dataset.name)
    runs = _read(steps, dataset, recipe.settings, outcome.failed_runs)
    outcome.any_read = bool(runs)
    while runs and not (outcome.draft or outcome.error):
        try:
            outcome.draft = _analyse(steps, _numbered(runs), dataset.fasta, recipe, outcome.failed_runs)
        except RunsFailed as failure:
            outcome.failed_runs |= failure.errors
            runs = [run for run in runs if run.name not in failure.errors]
        except DatasetFailed as failure:
            outcome.error = str(failure)
    if not runs:
        outcome.error = "none of its runs could be used"
    outcome.used = [stage.folder for stage in steps.used]
    return outcome


def _read(steps: Steps, dataset: Dataset, settings: Settings, failed: dict[str, str]) -> list[ParsedRun]:
    calls = {
        run: partial(ingest, steps.store, run, settings.reading, settings.decoy_pattern, steps.budget)
        for run in dataset.runs
    }
    tasks = [Task("read", run.name, call, run.name, unpacked_bytes(run)) for run, call in calls.items()]
    runs = []
    for run, result in zip(dataset.runs, steps.attempt("Reading", tasks), strict=True):
        if isinstance(result, Failure):
            names_file = any(result.message.startswith(str(path)) for path in run.paths)
            failed[run.name] = result.message if names_file else f"{run.target}: {result.message}"
            continue
        steps.used.append(result.stage)
        if settings.fdr != "competition" and not is_separate_search(result.contents):
            failed[run.name] = (
                f"{run.target}: spectra do not each have as many decoy as target matches, so this is a search of a "
                f"concatenated database. The {settings.fdr} estimate is only valid for separate searches; "
                "use --fdr competition"
            )
        else:
            runs.append(result)
    return runs


def _numbered(runs: Sequence[ParsedRun]) -> list[ParsedRun]:
    """Copies of one run must still be different spectra."""
    seen: Counter[int] = Counter()
    numbered = []
    for run in runs:
        numbered.append(replace(run, copy=seen[run.contents["fingerprint"]]))
        seen[run.contents["fingerprint"]] += 1
    return numbered


def _analyse(steps: Steps, runs: list[ParsedRun], fasta: Path | None, recipe: Recipe, failed: dict[str, str]) -> Path:
    settings = recipe.settings
    if problems := feature_problems({run.name: run.features for run in runs}, settings, recipe.model):
        raise DatasetFailed("; ".join(problems))
    runs = with_derived_features(steps, runs, settings, recipe.model)
    models = models_for(steps, runs, settings, recipe.model)
    found = identify(steps, runs, models, settings)
    tables = {"psms": found.psms.rows, "peptides": found.peptides.rows}

    proteins = None
    if settings.proteins:
        marks = sorted({DecoyMark(**run.contents["decoy_mark"]) for run in runs if run.contents["decoy_mark"]})
        count = found.peptides.summary["targets"] + found.peptides.summary["decoys"]
        peptides = Peptides(found.picked, found.peptides.stage, count, marks, found.peptides.summary["least_q_value"])
        proteins = infer(steps, peptides, settings, fasta)
        stage = found.picked[0].next("raw-proteins")
        proteins.summary["raw_score"] = steps.one(
            "Counting the raw score's proteins", raw_protein_baseline, stage, found.picked, settings
        )
        tables["proteins"] = [proteins.stage]

    if len({model.stage for model in models}) == 1:
        files = {"model.json": models[0].stage / MODEL_FILE}
    else:
        files = {f"models/{run.name}.json": model.stage / MODEL_FILE for run, model in zip(runs, models, strict=True)}
    summary = dataset_summary(steps.dataset, settings, recipe.model, runs, failed, models, found, proteins)
    call = partial(assemble, steps.store, ResultContents(summary, tables, files, recipe.tsv, recipe.truth))
    return Path(steps.run("Writing the report", [Task("report", steps.dataset, call)])[0])
