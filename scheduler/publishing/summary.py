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
from percogrid.engine.version import FORMAT_VERSION, METHODS_VERSION, VERSION
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.results import RESULT_FORMAT, settings_record
from percogrid.nodes.store.stages import Facts
from percogrid.scheduler.steps.levels import Identified
from percogrid.scheduler.steps.proteins import Proteins
from percogrid.scheduler.steps.training import Trained

_RUNS_NAMED = 5  # in a warning that many runs share


def heading(dataset: str) -> Facts:
    return {"format": RESULT_FORMAT, "format_version": FORMAT_VERSION, "dataset": dataset}


def versions() -> Facts:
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
) -> Facts:
    levels = {"psms": dict(found.psms.summary), "peptides": dict(found.peptides.summary)}
    warnings = [f"Run {run!r} is missing from this dataset: {failed[run]}" for run in sorted(failed)]
    warnings += _run_warnings(runs, models, found.lopsided_runs, saved is not None)
    warnings += [warning for level in levels.values() for warning in level.pop("warnings")]
    if proteins:
        levels["proteins"] = proteins.summary
        warnings += proteins.warnings
    shared = models[0].summary if len({model.stage for model in models}) == 1 else None
    return {
        **heading(name),
        "complete": not failed,
        "psms_read": sum(run.facts["psms"] for run in runs),
        "counts": {level: summary["accepted"] for level, summary in levels.items()},
        "warnings": warnings,
        "missing_runs": [{"name": run, "error": failed[run]} for run in sorted(failed)],
        "settings": settings_record(settings, saved),
        "versions": versions(),
        "runs": [
            _run_record(run, counts, None if shared else model.summary)
            for run, counts, model in zip(runs, found.run_counts, models, strict=True)
        ],
        "model": shared and {key: value for key, value in shared.items() if key != "weights"},
        "weights": shared["weights"] if shared else _mean_weights(models),
        **levels,
        **({"fido": proteins.fido} if proteins else {}),
    }


def _run_record(run: ParsedRun, counts: Facts, model: Facts | None) -> Facts:
    facts = run.facts
    return {
        "name": run.name,
        "inputs": run.inputs,
        "psms_read": facts["psms"],
        "decoys_read": facts["decoys"],
        "spectra": facts["spectra"],
        "decoy_mark": facts["marker"],
        "fragment_tolerance": facts["fragment_tolerance"],
        "derived_features": run.derivation and {key: run.derivation[key] for key in ("used", "unfair", "peptides")},
        "counts": counts,
        **({"model": model} if model else {}),
    }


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
        names = [Path(facts["path"]).name for facts in run.inputs]
        for number, warning in run.facts["warnings"]:
            files[warning].append(names[number])
        if run.copy:
            files["holds the same PSMs as another run of this dataset, and both are counted."].append(names[0])
        if run.derivation and run.derivation["unfair"]:
            unfair = ", ".join(run.derivation["unfair"])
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
