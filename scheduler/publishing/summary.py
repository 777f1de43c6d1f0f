"""The content of summary.json. It says nothing of time or of the executor, so equal results look equal."""

from __future__ import annotations

import platform
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from percogrid.engine.confidence.classes import check_classes, class_rates
from percogrid.engine.findings import Finding, warning
from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import FOLDS
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Counts, DerivedFeatures, Ledger, MissingRun, RunRecord, SkippedInput, Summary
from percogrid.engine.version import FORMAT_VERSION, METHODS_VERSION, VERSION
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.results import RESULT_FORMAT, settings_record
from percogrid.nodes.tasks.tabulate import PublishedRun
from percogrid.scheduler.publishing.run_findings import findings_of_run, imbalanced_runs, named, psm_findings
from percogrid.scheduler.steps.by_run import Study
from percogrid.scheduler.steps.compare import Lineup
from percogrid.scheduler.steps.estimate import Level
from percogrid.scheduler.steps.infer import Proteins
from percogrid.scheduler.steps.tabulate import Gathered
from percogrid.scheduler.steps.train import Trained


@dataclass(frozen=True)
class Identified:
    """What the passes over a dataset have found."""

    psms: Level
    peptides: Gathered
    runs: list[PublishedRun]
    proteins: Proteins | None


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
    lineup: Lineup,
    failed: dict[str, str],
    skipped: list[SkippedInput],
    models: Sequence[Trained],
    found: Identified,
) -> Summary:
    """It has a record for each search of each run, which `add_searches` unites if a run has several."""
    runs = lineup.runs if lineup.is_combined else lineup.leaders
    peptides = found.peptides.level
    proteins = found.proteins
    counted = found.peptides.ranges
    classes = class_rates((own for part in counted for own in part["classes"]), settings.decoy_ratio)
    classes = classes if settings.has_competition else []
    imbalanced = imbalanced_runs(found.psms, [own["lopsided"] for own in found.runs])
    of_runs = [
        findings_of_run(run, model, saved is not None, is_imbalanced)
        for run, model, is_imbalanced in zip(runs, models, imbalanced, strict=True)
    ]
    run_names = [run for run, searches in lineup.files.items() for _ in searches]
    findings = [
        *psm_findings(found.psms, models),
        *peptides.findings,
        *check_classes(classes, settings.fdr_groups),
        *(_missing_run(run, failed[run]) for run in sorted(failed)),
        *(warning("skipped-input", f"Passed over {Path(file['path']).name}: {file['reason']}.") for file in skipped),
        *named(runs, run_names, of_runs),
        *(proteins.findings if proteins else ()),
    ]
    shared = models[0].summary.copy() if len({model.stage for model in models}) == 1 else None
    summary = new_summary(
        name,
        findings,
        missing_runs=[{"name": run, "error": failed[run]} for run in sorted(failed)],
        psms_read=sum(run.contents["psms"] for run in runs),
        counts={"psms": found.psms.summary["accepted"], "peptides": peptides.summary["accepted"]},
        settings=settings_record(settings, saved),
    )
    summary |= {
        "skipped_inputs": skipped,
        "runs": [
            _run_record(run, own["counts"], _ledger(run, own["rows"]), model, not shared)
            for run, own, model in zip(runs, found.runs, models, strict=True)
        ],
        "model": shared,
        "weights": shared.pop("weights") if shared else _mean_weights(models),
        "psms": found.psms.summary,
        "peptides": peptides.summary,
        "classes": classes,
    }
    if proteins:
        summary["counts"]["proteins"] = proteins.summary["accepted"]
        summary["proteins"] = proteins.summary
        summary["fido"] = proteins.fido
    return summary


def new_summary(
    dataset: str,
    findings: list[Finding],
    *,
    missing_runs: list[MissingRun],
    psms_read: int,
    counts: dict[str, Counts],
    settings: dict[str, Any],
) -> Summary:
    """What every summary has. The verdict is filled in when the result is assembled and all is known."""
    return {
        "format": RESULT_FORMAT,
        "format_version": FORMAT_VERSION,
        "dataset": dataset,
        "trusted": None,
        "complete": False,
        "findings": findings,
        "doubts": [],
        "warnings": [],
        "notes": [],
        "missing_runs": missing_runs,
        "psms_read": psms_read,
        "counts": counts,
        "settings": settings,
        "versions": versions(),
    }


def _missing_run(run: str, error: str) -> Finding:
    message = f"Run {run!r} is missing from this dataset: {error.removesuffix('.')}."
    return {**warning("missing-run", message, "Mend its file or leave it out, and run the job again."), "run": run}


def add_study(summary: Summary, study: Study) -> None:
    """Each run's quality, peptides and proteins, and how the runs overlap."""
    for at, run in enumerate(summary["runs"]):
        run["quality"] = study.measures[at]
        run["counts"]["peptides"] = study.run_peptides[at]
        if study.run_proteins:
            run["counts"]["proteins"] = {"0.01": study.run_proteins[at]}
    summary["overlap"] = study.overlap


def _ledger(run: ParsedRun, kept: int) -> Ledger:
    """The rows read are counted as they are read, and those kept as they are written."""
    dropped = {**run.contents["dropped"], "lost competition": run.contents["psms"] - kept}
    read = run.contents["psms"] + sum(run.contents["dropped"].values())
    return {
        "read": read,
        "kept": kept,
        "dropped": {reason: count for reason, count in sorted(dropped.items()) if count},
    }


def _run_record(run: ParsedRun, counts: dict[str, Counts], rows: Ledger, model: Trained, is_own: bool) -> RunRecord:
    contents = run.contents
    read = run.contents["understanding"]
    ignored = set(map(str.casefold, run.ignored))
    record: RunRecord = {
        "name": run.name,
        "inputs": run.inputs,
        "format": read["format"],
        "engine": read["engine"],
        "retention_unit": read["retention_unit"],
        "spectrum_file": contents["spectrum_file"] if contents["is_cut"] else read["spectrum_file"],
        "spectrum_is": read["spectrum_is"],
        "decoys_told_by": read["decoys_told_by"],
        "has_proteins": read["has_proteins"],
        "adjustments": read["adjustments"],
        "left_out": read["left_out"]
        | {name: "--ignore-feature" for name in contents["features"] if name.casefold() in ignored},
        "psms_read": contents["psms"],
        "decoys_read": contents["decoys"],
        "spectra": contents["spectra"],
        "decoy_mark": contents["decoy_mark"],
        "fragment_tolerance": contents["fragment_tolerance"],
        "derived_features": _derived_features(run),
        "leaks": list(run.leaks),
        "rows": rows,
        "counts": counts,
    }
    if is_own:
        record["model"] = model.summary
    unfair = model.unfair_decoys(run)
    if unfair:
        record["unfair_decoys"] = unfair
    return record


def _mean_weights(models: Sequence[Trained]) -> dict[str, list[float]]:
    """Each fold's weights, averaged over the runs' models and their splits."""
    weights = defaultdict(list)
    for model in models:
        for feature, folds in model.summary["weights"].items():
            weights[feature].append(np.reshape(folds, (-1, FOLDS)).mean(axis=0))
    return {feature: np.mean(folds, axis=0).tolist() for feature, folds in weights.items()}


def _derived_features(run: ParsedRun) -> DerivedFeatures | None:
    if run.derivation is None:
        return None
    outcome = run.derivation["outcome"]
    unfair = {leak["feature"] for leak in run.leaks}
    used = [name for name in outcome["used"] if name not in unfair]
    return {**outcome, "used": used, "unfair": [name for name in outcome["used"] if name in unfair]}
