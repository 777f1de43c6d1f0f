"""The content of summary.json. It says nothing of time or of the executor, so equal results look equal."""

from __future__ import annotations

import platform
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import FOLDS
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Counts, ModelRecord, RunRecord, Summary
from percogrid.engine.version import FORMAT_VERSION, METHODS_VERSION, VERSION
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.results import RESULT_FORMAT, settings_record
from percogrid.scheduler.steps.levels import Identified
from percogrid.scheduler.steps.proteins import Proteins
from percogrid.scheduler.steps.training import Trained

_RUNS_NAMED = 5  # in a warning that many runs share


def versions() -> dict[str, str | int]:
    return {
        "percogrid": VERSION,
        "methods": METHODS_VERSION,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "pyarrow": pa.__version__,
    }


def dataset_summary(
    name: str,
    settings: Settings,
    saved: Model | None,
    runs: Sequence[ParsedRun],
    failed: dict[str, str],
    models: Sequence[Trained],
    found: Identified,
    proteins: Proteins | None,
) -> Summary:
    warnings = [f"Run {run!r} is missing from this dataset: {failed[run]}" for run in sorted(failed)]
    warnings += _run_warnings(runs, models, found.lopsided_runs, saved is not None)
    shared = models[0].summary.copy() if len({model.stage for model in models}) == 1 else None
    summary: Summary = {
        "format": RESULT_FORMAT,
        "format_version": FORMAT_VERSION,
        "dataset": name,
        "complete": not failed,
        "psms_read": sum(run.contents["psms"] for run in runs),
        "counts": {"psms": found.psms.summary["accepted"], "peptides": found.peptides.summary["accepted"]},
        "warnings": warnings + found.psms.warnings + found.peptides.warnings,
        "missing_runs": [{"name": run, "error": failed[run]} for run in sorted(failed)],
        "settings": settings_record(settings, saved),
        "versions": versions(),
        "runs": [
            _run_record(run, counts, None if shared else model.summary)
            for run, counts, model in zip(runs, found.run_counts, models, strict=True)
        ],
        "model": shared,
        "weights": shared.pop("weights") if shared else _mean_weights(models),
        "psms": found.psms.summary,
        "peptides": found.peptides.summary,
    }
    if proteins:
        summary["counts"]["proteins"] = proteins.summary["accepted"]
        summary["warnings"] += proteins.warnings
        summary["proteins"], summary["fido"] = proteins.summary, proteins.fido
    return summary


def _run_record(run: ParsedRun, counts: dict[str, Counts], model: ModelRecord | None) -> RunRecord:
    contents = run.contents
    record: RunRecord = {
        "name": run.name,
        "inputs": run.inputs,
        "psms_read": contents["psms"],
        "decoys_read": contents["decoys"],
        "spectra": contents["spectra"],
        "decoy_mark": contents["decoy_mark"],
        "fragment_tolerance": contents["fragment_tolerance"],
        "derived_features": run.derivation["outcome"] if run.derivation else None,
        "counts": counts,
    }
    if model:
        record["model"] = model
    return record


def _mean_weights(models: Sequence[Trained]) -> dict[str, list[float]]:
    """Each fold's weights, averaged over the runs' models and their splits."""
    weights = defaultdict(list)
    for model in models:
        for feature, folds in model.summary["weights"].items():
            weights[feature].append(np.reshape(folds, (-1, FOLDS)).mean(axis=0))
    return {feature: np.mean(folds, axis=0).tolist() for feature, folds in weights.items()}


def _run_warnings(
    runs: Sequence[ParsedRun], models: Sequence[Trained], lopsided: set[str], is_saved: bool
) -> list[str]:
    """Each warning once, with the files that it is about."""
    files = defaultdict(list)
    for run, model in zip(runs, models, strict=True):
        names = [Path(file["path"]).name for file in run.inputs]
        for number, warning in run.contents["warnings"]:
            files[warning].append(names[number])
        if run.copy:
            files["holds the same PSMs as another run of this dataset, and both are counted."].append(names[0])
        if run.derivation and run.derivation["outcome"]["unfair"]:
            unfair = ", ".join(run.derivation["outcome"]["unfair"])
            files[f"even wrong targets differ from decoys in {unfair}, so those are not used."].append(names[0])
        if model.why_shared and not model.summary["fallback"]:
            files[f"{model.why_shared}, so a model of all runs with its features takes the place of its own."].append(
                names[0]
            )
        if run.name in lopsided and len(lopsided) < len(runs):  # else the dataset has this warning
            files[
                "its poor matches are not split between targets and decoys as the decoy ratio says. "
                "Check that it was not filtered, and that it searched the same database as the others."
            ].append(names[0])
        if reason := model.summary["fallback"]:
            feature = model.summary["best_single_feature"]
            reason = f"when the saved model was trained, {reason}" if is_saved else reason
            files[f"{reason}, so the score falls back to the best single feature, {feature}."].append(names[0])
    return [f"{_listed(names)}: {warning}" for warning, names in files.items()]


def _listed(names: list[str]) -> str:
    more = len(names) - _RUNS_NAMED
    return ", ".join(names[:_RUNS_NAMED]) + (f" and {more} more" if more > 0 else "")
