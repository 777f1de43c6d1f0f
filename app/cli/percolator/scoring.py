"""Read, train and score by the steps of `scheduler/pipeline.py`, and keep the scored PSMs in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid import api
from percogrid.cli.percolator.flags import Options
from percogrid.cli.percolator.inputs import Inputs
from percogrid.cli.percolator.log import Log
from percogrid.cli.percolator.weights import read_weights
from percogrid.cli.pout import best_first
from percogrid.cli.progress import progress_display
from percogrid.engine.arrays import to_numpy
from percogrid.engine.confidence import peptides
from percogrid.engine.confidence.competition import tie_breakers
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.rescoring.columns import missing_features
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.nodes.store.files import ROWS_FILE, read_parquet
from percogrid.nodes.store.parts import DETAIL_COLUMNS, MATCH_COLUMNS, NAME_COLUMNS, ParsedRun, Part
from percogrid.nodes.store.stages import Store
from percogrid.nodes.tasks.score import SpectrumCompetition, scored_matches
from percogrid.nodes.tasks.train import MODEL_FILE
from percogrid.scheduler.planning.datasets import Dataset
from percogrid.scheduler.publishing.run_findings import findings_of_search, with_file_names
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.compare import SearchLayout, compare_runs
from percogrid.scheduler.steps.derive import derive_features
from percogrid.scheduler.steps.dispatch import RunsFailed, Steps
from percogrid.scheduler.steps.estimate import estimate_errors
from percogrid.scheduler.steps.infer import infer_proteins
from percogrid.scheduler.steps.read import Reading, read_runs
from percogrid.scheduler.steps.recipe import Recipe
from percogrid.scheduler.steps.score import score_runs
from percogrid.scheduler.steps.tabulate import tabulate
from percogrid.scheduler.steps.train import Trained, train_models, training_sets

_DATASET = "percolator"  # the name in the lines of progress
_COLUMNS = [*MATCH_COLUMNS, *DETAIL_COLUMNS, *NAME_COLUMNS]


@dataclass(frozen=True)
class FidoResult:
    groups: pa.Table  # percogrid's table of proteins
    parameters: dict[str, float]
    findings: list[Finding]


@dataclass(frozen=True)
class Rescored:
    """The scored PSMs of a call. A blank run has nothing else."""

    psms: pa.Table  # from the best
    runs: list[ParsedRun] = field(default_factory=list)
    model: Model | None = None  # the one whose weights are written
    findings: list[Finding] = field(default_factory=list)
    fido: FidoResult | None = None


@dataclass(frozen=True)
class _Fit:
    """The runs with their derived features, and the model that scores them."""

    layout: SearchLayout
    trained: list[Trained]  # for each run, though they are all the same
    model: Model
    findings: list[Finding]


def rescore(inputs: Inputs, settings: Settings, options: Options, scratch: Path, log: Log) -> Rescored:
    """Score the input by a model that is trained on it, or with --static by the given weights."""
    execution = api.Execution(threads=options["num_threads"])
    with progress_display(log.is_quiet) as show, execution.started(scratch) as (runner, budget):
        steps = Steps(_DATASET, Store(scratch), budget, runner, on_progress=show)
        try:
            return _rescore(steps, inputs, settings, options, scratch=scratch, log=log)
        except RunsFailed as failure:  # a job would go on without them, but these files have no place to say so
            raise InputError(str(failure)) from failure


def _rescore(steps: Steps, inputs: Inputs, settings: Settings, options: Options, scratch: Path, log: Log) -> Rescored:
    files = inputs.runs(scratch)
    weights = read_weights(options["init_weights"], inputs.features, log) if options["init_weights"] else None
    if weights and options["static"]:
        fit = _fit(steps, files, settings, saved=weights.static_model())
        written_model = fit.model
    else:
        direction = weights.raw if weights else _default_direction(options)
        settings = replace(settings, direction=tuple(direction.items()))
        fit = _train(steps, files, settings, options)
        unknown = missing_features(list(direction), [*fit.model.features, *(inputs.features or ())])
        if unknown:
            raise UsageError(f"the input has no feature {', '.join(unknown)}")
        written_model = fit.model
        if options["weights"] and settings.is_sensitive:
            # A later call must be able to apply them, and knows only the features that the input has.
            log.note("the weights are those of the classic preset, and the scores those of the sensitive one.")
            written_model = _train(steps, files, replace(settings, preset="classic"), options).model

    psms = _score(steps, fit, settings)
    fido = _infer_with_fido(steps, fit, settings) if settings.proteins else None
    findings = [*fit.findings, *fido.findings] if fido else fit.findings
    return Rescored(psms, runs=fit.layout.first_searches, model=written_model, findings=findings, fido=fido)


def _default_direction(options: Options) -> dict[str, float]:
    """The feature of -V with its sign, if it is given."""
    name = options["default_direction"]
    if not name:
        return {}
    return {name.removeprefix("-"): -1.0 if name.startswith("-") else 1.0}


def _train(steps: Steps, files: list[Path], settings: Settings, options: Options) -> _Fit:
    """Train a model. With --override, its SVMs score the PSMs even if a single feature finds more."""
    fit = _fit(steps, files, settings, saved=None)
    model = fit.model
    if options["override"] and model.fallback and all(fold.weights for fold in model.folds):
        return _fit(steps, files, settings, saved=replace(model, fallback=None))
    return fit


def _fit(steps: Steps, files: list[Path], settings: Settings, saved: Model | None) -> _Fit:
    """Read the files, derive their features, and train a model or check the saved one for leaks.

    The store keeps what was read, so another fit does not parse the files again.
    """
    dataset = _checked_dataset(files, settings, saved, folder=steps.store.output)
    recipe = Recipe(settings=settings, saved_model=saved)
    reading = read_runs(steps, dataset, recipe)
    if reading.failed:
        raise RunsFailed(reading.failed)
    layout = compare_runs(steps, reading.runs, settings)
    training_set, *others = training_sets(layout, recipe)
    if others:
        raise InputError(
            f"the input holds several searches ({', '.join(layout.by_search)}), which need a model each. "
            "Give one of them, or combine them with `percogrid run`"
        )
    derived = derive_features(steps, training_set.runs, training_set.features)
    layout, trained = train_models(steps, layout, [replace(training_set, runs=derived)])

    runs = layout.first_searches
    of_runs = [findings_of_search(run, trained[0], is_saved=saved is not None, is_imbalanced=False) for run in runs]
    findings = [*dataset.findings, *_skipped_inputs(reading), *with_file_names(runs, list(layout.by_run), of_runs)]
    return _Fit(layout, trained, Model.load(trained[0].stage / MODEL_FILE), findings)


def _checked_dataset(files: list[Path], settings: Settings, saved: Model | None, folder: Path) -> Dataset:
    """The files as one dataset, after the checks that any job gets before it starts."""
    model_file = None
    if saved:
        model_file = folder.with_name(MODEL_FILE)
        model_file.write_text(saved.to_json())
    [dataset] = api.plan(files, folder, name=_DATASET, model=model_file, settings=settings).datasets
    return dataset


def _skipped_inputs(reading: Reading) -> Iterator[Finding]:
    for path, reason in reading.strays:
        yield warning("skipped-input", f"Passed over {path.name}: {reason}.")


def _score(steps: Steps, fit: _Fit, settings: Settings) -> pa.Table:
    """The PSMs of all runs from the best: every match, or without `all_matches` the winner of each spectrum."""
    tasks = [
        Task("score", run.name, partial(_scored_part, part, run.name, fit.model, settings), run=run.name)
        for run in fit.layout.first_searches
        for part in run.parts
    ]
    return best_first(pa.concat_tables(steps.run("Scoring", tasks), promote_options="default"))


def _scored_part(part: Part, run: str, model: Model, settings: Settings) -> pa.Table:
    """The PSMs of a part of a run, in the order that they have in a job's table."""
    matches, _ = scored_matches(part, model, settings, more=_COLUMNS)
    winners = SpectrumCompetition(matches, part.salt, settings).winners(address=0)
    rows = to_numpy(winners["address"]).astype(np.int64)
    scores = to_numpy(winners["score"])
    ties = tie_breakers(to_numpy(matches["match_key"])[rows], settings.seed, part.salt)
    order = peptides.best_first(scores, ties)
    psms = matches.select(_COLUMNS).take(rows[order])
    return psms.append_column("score", [scores[order]]).append_column("run", pa.repeat(run, len(psms)))


def _infer_with_fido(steps: Steps, fit: _Fit, settings: Settings) -> FidoResult | None:
    """Fido's proteins, or None if the input names none.

    Its evidence is that of a job, with percogrid's peptides and PEPs, and so it takes the job's steps to get there.
    """
    layout = fit.layout
    if not layout.names_proteins:
        return None
    scored = score_runs(steps, layout, fit.trained, settings)
    estimates = estimate_errors(steps, scored, settings, has_proteins=True)
    evidence = tabulate(steps, layout, scored, estimates, settings, database=None, has_proteins=True).evidence
    assert evidence  # since it has proteins
    proteins = infer_proteins(steps, evidence, settings)
    fido = proteins.fido
    return FidoResult(
        groups=read_parquet(proteins.stage / ROWS_FILE),
        parameters={"alpha": fido["alpha"], "beta": fido["beta"], "gamma": fido["gamma"]},
        findings=proteins.findings,
    )
