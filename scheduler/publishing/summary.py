"""The content of summary.json. It says nothing of time or of the executor, so equal results look equal."""

from __future__ import annotations

import platform
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from percogrid.engine.confidence.checks import OF_DECOY_COUNTS
from percogrid.engine.confidence.classes import check_classes, class_rates
from percogrid.engine.findings import Finding, about, failure, warning
from percogrid.engine.rescoring.sample import FOLDS
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Counts, MissingRun, SkippedInput, Summary
from percogrid.engine.version import FORMAT_VERSION, METHODS_VERSION, VERSION
from percogrid.nodes.store.results import RESULT_FORMAT, settings_record
from percogrid.nodes.tasks.scored_tables import ParsedTable
from percogrid.scheduler.publishing.inheritance import Inheritance
from percogrid.scheduler.publishing.run_findings import findings_of_runs, psm_findings
from percogrid.scheduler.publishing.run_records import distinct_settings, run_records, search_records
from percogrid.scheduler.steps.by_run import RunCounts
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.estimate import Contribution, Level
from percogrid.scheduler.steps.genes import Genes
from percogrid.scheduler.steps.infer import Proteins
from percogrid.scheduler.steps.read import Reading
from percogrid.scheduler.steps.recipe import Recipe
from percogrid.scheduler.steps.score import Scored
from percogrid.scheduler.steps.scored_tables import GivenPeptides
from percogrid.scheduler.steps.sites import Sites
from percogrid.scheduler.steps.tabulate import Tables
from percogrid.scheduler.steps.train import Trained

# The settings that bear on a result of scored tables.
_OF_PROTEINS = ("decoy_pattern", "decoy_ratio", "fdr", "pep_method", "seed", "strict", "fail_on", "proteins")


@dataclass(frozen=True, kw_only=True)
class Identified:
    """What the pipeline has found, up to the peptides."""

    layout: SearchLayout
    models: list[Trained]
    scored: Scored
    psms: Level
    contributions: dict[str, Contribution]
    tables: Tables


def versions() -> dict[str, str | int]:
    return {
        "percogrid": VERSION,
        "methods": METHODS_VERSION,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "pyarrow": pa.__version__,
    }


def dataset_summary(name: str, recipe: Recipe, reading: Reading, found: Identified) -> Summary:
    """The summary of a rescored dataset, up to its peptides."""
    settings = recipe.settings
    layout = found.layout
    models = found.models
    psms = _checked_by_search(found.psms, found.contributions)
    peptides = found.tables.peptides.level
    class_counts = (count for gathered in found.tables.peptides.ranges for count in gathered["classes"])
    classes = class_rates(class_counts, settings.decoy_ratio) if settings.has_competition else []
    failed = sorted(reading.failed.items())
    skipped = [SkippedInput(path=str(path), reason=reason) for path, reason in reading.strays] + layout.skipped
    findings = [
        *psm_findings(psms, models),
        *peptides.findings,
        *check_classes(classes, settings.fdr_groups),
        *(_missing_run(run, error) for run, error in failed),
        *(warning("skipped-input", f"Passed over {Path(file['path']).name}: {file['reason']}.") for file in skipped),
        *findings_of_runs(layout, models, found.scored, psms, is_saved=recipe.saved_model is not None),
        *_unmatched_accessions(layout, has_proteins=found.tables.evidence is not None),
    ]
    summary = _new_summary(
        name,
        findings,
        missing_runs=[{"name": run, "error": error} for run, error in failed],
        psms_read=sum(search.contents["psms"] for search in layout.parsed),
        counts={"psms": psms.summary["accepted"], "peptides": peptides.summary["accepted"]},
        settings=settings_record(settings, recipe.saved_model),
    )
    shared_model = models[0].summary.copy() if len({model.stage for model in models}) == 1 else None
    summary |= {
        "skipped_inputs": skipped,
        "runs": run_records(layout, models, found.scored, found.tables.psms),
        "search_settings": list(distinct_settings(layout).values()),
        "model": shared_model,
        "weights": shared_model.pop("weights") if shared_model else _mean_weights(models),
        "psms": psms.summary,
        "peptides": peptides.summary,
        "classes": classes,
    }
    if found.contributions:
        summary["searches"] = search_records(layout, found.scored, found.contributions)
    return summary


def scored_tables_summary(
    name: str, settings: Settings, tables: Sequence[ParsedTable], peptides: GivenPeptides, inherited: Inheritance
) -> Summary:
    """The summary of tables that were scored already, up to their peptides."""
    recorded = settings_record(settings, None)
    rule = peptides.evidence.rule
    summary = _new_summary(
        name,
        [*inherited.findings, *peptides.findings],
        missing_runs=inherited.missing_runs,
        psms_read=sum(table.contents["rows"] for table in tables),
        counts={},
        settings={setting: recorded[setting] for setting in _OF_PROTEINS},
    )
    summary |= {
        "peptides_read": rule.peptides,
        "peptide_peps": "as given" if peptides.keeps_peps else "estimated from the scores",
        "inputs": [table.input for table in tables],
        "decoy_marks": [mark.record() for mark in rule.marks],
    }
    return summary


def add_proteins(summary: Summary, proteins: Proteins) -> None:
    """Add what protein inference found."""
    summary["findings"] += proteins.findings
    summary["counts"]["proteins"] = proteins.summary["accepted"]
    summary["proteins"] = proteins.summary
    summary["fido"] = proteins.fido


def add_genes(summary: Summary, genes: Genes) -> None:
    summary["findings"] += genes.findings
    summary["genes"] = genes.summary


def add_sites(summary: Summary, sites: Sites) -> None:
    summary["findings"] += sites.findings
    if sites.summary:
        summary["sites"] = sites.summary


def add_run_counts(summary: Summary, counts: RunCounts) -> None:
    """Add each run's quality, peptides and proteins, and how the runs overlap."""
    for number, run in enumerate(summary["runs"]):
        run["quality"] = counts.measures[number]
        run["counts"]["peptides"] = counts.peptides[number]
        if counts.proteins:
            run["counts"]["proteins"] = {"0.01": counts.proteins[number]}
    summary["overlap"] = counts.overlap


def _new_summary(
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


def _checked_by_search(psms: Level, contributions: Mapping[str, Contribution]) -> Level:
    """The PSMs with the decoy checks of each search alone. Searches whose decoys differ skew those of a combination."""
    if not contributions:
        return psms
    findings = [finding for finding in psms.findings if finding["code"] not in OF_DECOY_COUNTS]
    ratios = set()
    for search, contribution in contributions.items():
        alone = contribution.alone.psms
        of_decoys = [finding for finding in alone.findings if finding["code"] in OF_DECOY_COUNTS]
        findings += [about(f"In the search {search}", finding) for finding in of_decoys]
        ratios.add(alone.summary.get("decoy_ratio_shown"))
    ratio = ratios.pop() if len(ratios) == 1 else None
    return replace(psms, findings=findings, summary={**psms.summary, "decoy_ratio_shown": ratio})


def _unmatched_accessions(layout: SearchLayout, has_proteins: bool) -> list[Finding]:
    # A peptide that only one search finds would make each of a protein's names a group of its own.
    finding = failure if has_proteins else warning
    return [
        finding(
            "unmatched-accessions",
            f"The searches {first} and {second} find the same peptides, but name hardly any protein alike. Nothing "
            "tells which accessions are one protein, so it would be listed under two names.",
            "Use the same FASTA for both, or give --no-proteins.",
        )
        for first, second in layout.unmatched
    ]


def _missing_run(run: str, error: str) -> Finding:
    message = f"Run {run!r} is missing from this dataset: {error.removesuffix('.')}."
    return {**warning("missing-run", message, "Mend its file or leave it out, and run the job again."), "run": run}


def _mean_weights(models: Sequence[Trained]) -> dict[str, list[float]]:
    """Each fold's weights, averaged over the runs' models and their splits."""
    weights = defaultdict(list)
    for model in models:
        for feature, folds in model.summary["weights"].items():
            weights[feature].append(np.reshape(folds, (-1, FOLDS)).mean(axis=0))
    return {feature: np.mean(folds, axis=0).tolist() for feature, folds in weights.items()}
