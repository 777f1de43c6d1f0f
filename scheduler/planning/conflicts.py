"""Whether a job may write where it was told to: no result is lost unasked."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Summary
from percogrid.nodes.store import shared
from percogrid.nodes.store.results import read_summary, settings_record
from percogrid.nodes.store.stages import USED_FILE, Store
from percogrid.scheduler.planning.datasets import Dataset


def output_problems(output: Path) -> list[str]:
    """Why nothing could be written there."""
    existing = next(path for path in [output, *output.parents] if shared.is_taken(path))
    if not existing.is_dir():
        return [f"{existing}: is not a folder, so the output cannot go there"]
    return [] if os.access(existing, os.W_OK | os.X_OK) else [f"{existing}: there is no permission to write here"]


def conflict(output: Path, dataset: Dataset, settings: Settings, model: Model | None, overwrite: bool) -> str | None:
    """Why a dataset may not take its folder. The same job again may, also with more or changed runs."""
    folder = output / dataset.name
    if not shared.is_taken(folder) or (folder.is_dir() and not any(folder.iterdir())):
        return None
    if any(folder.resolve() in path.resolve().parents for run in dataset.runs for path in run.paths):
        return f"{folder}: holds the input, and the results would take its place. Choose another -o or --name"
    old = read_summary(folder)
    if old is None:
        if overwrite and shared.exists(Store(output).dataset_folder(dataset.name) / USED_FILE):
            return None
        return f"{folder}: exists and is not a whole percogrid result. Move it away, or choose another -o"
    if overwrite:
        return None
    advice = "Add --overwrite to replace it, or choose another -o"
    changed = changed_settings(old["settings"], settings_record(settings, model))
    if changed:
        return f"{folder}: holds a result with other settings ({', '.join(changed)}). {advice}"
    if "quantification" in old and not dataset.quantification:
        return f"{folder}: holds a result with abundances, and this job has no --quantify. {advice}"
    lost = _lost_runs(old, dataset)
    if lost:
        return f"{folder}: holds a result with runs that this job lacks ({', '.join(lost[:5])}). {advice}"
    return None


def _lost_runs(old: Summary, dataset: Dataset) -> list[str]:
    """The runs of a result that a dataset lacks or, if it lacks none, the searches."""
    names = {run.name for run in dataset.runs}
    paths = {str(run.target) for run in dataset.runs}
    runs = [run["name"] for run in old["runs"] if run["name"] not in names and run["inputs"][0]["path"] not in paths]
    searches = [pair for run in old["runs"] for pair in run.get("searches", {}).items()]
    return runs or [name for name, search in searches if search["inputs"][0]["path"] not in paths]


def changed_settings(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The names of the settings that differ, but for those of checks, and those that `old` does not record."""
    changed = []
    for name, value in new.items():
        if isinstance(value, dict) and isinstance(old.get(name), dict):
            changed += changed_settings(old[name], value)
        elif old.get(name, value) != value and not name.startswith(("entrapment", "strict", "fail_on")):
            changed.append(name)
    return changed
