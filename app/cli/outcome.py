"""`--json`: the outcome of a job on standard output, for programs."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from percogrid.engine import statuses
from percogrid.engine.study.lists import PLACEMENT_CAVEAT
from percogrid.engine.summary import Summary

if TYPE_CHECKING:
    from percogrid.results import JobResult, Result


def print_outcome(
    status: int, output: Path | None = None, results: Iterable[Result] = (), error: str | None = None, **more: Any
) -> None:
    """Print one object, which has the same keys however the command ends. `more` fills or adds some."""
    outcome = {
        "ok": status == statuses.DONE,
        "status": status,
        "error": error,
        "output": output and str(output),
        "datasets": [_dataset(result) for result in results],
        "failed_datasets": [],
        "failed_runs": [],
    }
    click.echo(json.dumps(outcome | more, indent=1))


def print_job(job: JobResult) -> None:
    failed_datasets = [{"name": name, "error": error} for name, error in job.failed_datasets.items()]
    failed_runs = [{"dataset": name, "run": run, "error": error} for (name, run), error in job.failed_runs.items()]
    print_outcome(job.status, job.path, job.datasets.values(), failed_datasets=failed_datasets, failed_runs=failed_runs)


def _dataset(result: Result) -> dict[str, Any]:
    return {
        "name": result.name,
        "path": str(result.path),
        "report": str(result.report),
        "trusted": result.trusted,
        "complete": result.complete,
        "counts": result.summary["counts"],
        **genes_and_sites(result.summary),
        "findings": result.findings,
        "quantification": _quantification(result.summary),
    }


def genes_and_sites(summary: Summary) -> dict[str, Any]:
    """The keys `genes` and `sites` of a dataset, which are null if it has no such list."""
    sites = {**summary["sites"], "caveat": PLACEMENT_CAVEAT} if "sites" in summary else None
    return {"genes": summary.get("genes"), "sites": sites}


def _quantification(summary: Summary) -> dict[str, Any] | None:
    if "quantification" not in summary:
        return None
    record = summary["quantification"]
    return {
        "method": record["method"],
        "samples": [sample["name"] for sample in record["samples"]],
        "reference": record["reference"],
        "levels": record["levels"],
        "psms": record["psms"],
    }
