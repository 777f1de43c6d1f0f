"""What a job takes over of the quantification of the one that it adds to.

The earlier tables stay, beneath any new ones: each run is served by the newest table that has it.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from percogrid.engine.confinement import Confinement
from percogrid.nodes.store import shared
from percogrid.scheduler.planning.arguments import SOURCE_WORDS
from percogrid.scheduler.planning.datasets import absolute
from percogrid.scheduler.service.inventory import (
    InputInventory,
    InventoryReview,
    InventoryRun,
    InventoryTables,
    tables_in,
    with_tables,
)
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.workspace import Workspace
from percogrid.scheduler.steps.intensities import LACKS_RUNS


def is_quantified(request: Record, inventory: InputInventory) -> bool:
    has_own_source = any("quantify" in run for dataset in inventory["datasets"] for run in dataset["runs"])
    return bool(request.get("quantify") or inventory.get("intensities") or has_own_source)


def inherited_source(source: str | None, workspace: Workspace, within: Confinement) -> str | None:
    """An earlier source, if it can be searched for tables again. Otherwise the tables that it had must do."""
    if not source or source in SOURCE_WORDS:
        return source
    path = absolute(workspace.path(source))
    return source if within.allows(path) and shared.exists(path) else None


def with_aged_tables(
    earlier: InputInventory, request: Record, errors: Sequence[str], workspace: Workspace, within: Confinement
) -> InputInventory:
    """An earlier job's inventory as a request that adds to it needs it. `errors` are those of its datasets."""
    given = request["quantify"]
    sources = {run.get("quantify") for dataset in earlier["datasets"] for run in dataset["runs"]}
    # A source that is given now goes before those of an earlier manifest.
    kept = {source for source in sources if given is None and inherited_source(source, workspace, within)}
    datasets = earlier["datasets"].copy()
    for at, dataset in enumerate(datasets):
        runs = [run if run.get("quantify") in kept else _without_source(run) for run in dataset["runs"]]
        datasets[at] = {**dataset, "runs": runs}
    groups = [
        InventoryTables(tables=group["tables"], inputs=group["inputs"], age=group["age"] + 1)
        for group in earlier.get("intensities", ())
    ]
    aged: InputInventory = {**earlier, "datasets": datasets, "intensities": groups}
    return with_tables(aged, _still_wanted(aged, request, errors, within))


def _without_source(run: InventoryRun) -> InventoryRun:
    bare = run.copy()
    bare.pop("quantify", None)
    return bare


def _still_wanted(earlier: InputInventory, request: Record, errors: Sequence[str], within: Confinement) -> set[str]:
    """The earlier tables that a request does not replace outright."""
    tables = tables_in(earlier)
    given = request["quantify"]
    if given is None:
        return tables
    if not given or given in SOURCE_WORDS:
        return set()
    has_new_runs = request["inputs"] or request["manifest"]
    if not has_new_runs and tables <= InventoryReview(earlier, within).gone:  # they have moved
        return set()
    # A table that the earlier job was refused for would have this one refused too. One that lacked some runs is sound.
    faults = [line for error in errors for line in error.splitlines() if LACKS_RUNS not in line]
    return {table for table in tables if not any(_is_about(fault, Path(table)) for fault in faults)}


def _is_about(fault: str, table: Path) -> bool:
    return fault.startswith((f"{table}:", f"{table},")) or f" {table} (" in fault
