"""What a job's earlier tries have left that its present plan no longer has, since a folder or a glob has changed."""

from __future__ import annotations

from pathlib import Path

from percogrid.engine.findings import Finding, warning
from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import move, storage_errors
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.planning.plan import Plan
from percogrid.scheduler.publishing.output import Output
from percogrid.scheduler.service.inventory import InputInventory, files_read


def lost_searches(plan: Plan, before: InputInventory | None) -> list[str]:
    """The searches that are in a result of an earlier try, and not in the plan. `before` is that try's inventory."""
    if not before:
        return []
    planned = {str(run.target) for dataset in plan.datasets for run in dataset.runs}
    lost = set(before.get("lost", ())) - planned
    for dataset in before["datasets"]:
        gone = {run["target"] for run in dataset["runs"]} - planned
        summary = read_summary(plan.output / dataset["name"]) if gone else None
        if summary:
            lost |= gone.intersection(file["path"] for file in files_read(summary))
    return sorted(lost)


def lost_warning(search: str) -> Finding:
    return warning("input-gone", f"{search} was in a result of an earlier try. It is gone, and is left out.")


def set_aside_unplanned(plan: Plan) -> dict[str, Path]:
    """Move the results of datasets that the plan lacks out of the job's, and give their places. None is deleted."""
    planned = {dataset.name for dataset in plan.datasets}
    places = {}
    with storage_errors(plan.output):
        for folder in shared.entries(plan.output, "[!.]*"):
            if folder.name not in planned and read_summary(folder):
                places[folder.name] = Output(plan.output).set_aside(folder.name)
                move(folder, places[folder.name])
    return places
