"""Which of the searches that a job adds are the mended copies of runs that have failed."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from percogrid.engine.confinement import Confinement
from percogrid.engine.loading.run import Run
from percogrid.scheduler.planning.datasets import POOLED, Dataset, absolute, from_inputs, is_stray, run_name
from percogrid.scheduler.planning.manifest import read_manifest
from percogrid.scheduler.service.inventory import InputInventory, InventoryDataset, InventoryRun, with_datasets
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.workspace import Workspace


def failed_searches(inventory: InputInventory, failures: dict[str, dict[str, str]]) -> list[set[str]]:
    """For each dataset, the searches behind its failed runs, which are given as `outcome.own_failures` does."""
    by_dataset = []
    for dataset in inventory["datasets"]:
        errors = failures.get(dataset["name"], {})
        targets = [run["target"] for run in dataset["runs"]]
        names = _names(targets) if errors else {}
        failed = set()
        for run, error in errors.items():
            # A run that was cut from a file has another name, but an error of reading begins with the file.
            blamed = [target for target in targets if error.startswith((f"{target}:", f"{target},"))]
            failed.update(blamed or [target for target in targets if names[target] == run or len(targets) == 1])
        by_dataset.append(failed)
    return by_dataset


def with_mended(
    earlier: InputInventory, failed: list[set[str]], request: Record, workspace: Workspace, within: Confinement
) -> InputInventory:
    """The inventory with each `failed` search replaced by its mended copy, if the request adds one to its dataset."""
    if not any(failed):
        return earlier
    added = defaultdict[str, list[str]](list)
    with within.enforced(), suppress(OSError):  # planning tells of any fault
        for new in _new_datasets(request, workspace, within):
            searches = [str(run.target) for run in new.runs if run.is_named or not is_stray(run.target)]
            added["" if request["each"] else new.name] += searches
    held = defaultdict[str, list[str]](list)
    broken = defaultdict[str, set[str]](set)
    for dataset, its_failed in zip(earlier["datasets"], failed, strict=True):
        name = "" if request["each"] else dataset["name"]
        held[name] += [run["target"] for run in dataset["runs"]]
        broken[name] |= its_failed
    copies = {name: _copies(held[name], broken[name], added[name], workspace) for name in held}
    datasets: list[InventoryDataset] = []
    for dataset in earlier["datasets"]:
        mended = copies["" if request["each"] else dataset["name"]]
        datasets.append({**dataset, "runs": [_mended(run, mended.get(run["target"])) for run in dataset["runs"]]})
    return with_datasets(earlier, datasets)


def _new_datasets(request: Record, workspace: Workspace, within: Confinement) -> list[Dataset]:
    if request["manifest"]:
        manifest = absolute(workspace.path(request["manifest"]))
        return read_manifest(manifest, [], within) if within.allows(manifest) else []
    inputs = [workspace.path(name) for name in request["inputs"]]
    name = request["name"] or POOLED
    return from_inputs(inputs, decoy=None, spectra=None, each=False, name=name, problems=[], within=within)


def _copies(held: Sequence[str], failed: set[str], added: Sequence[str], workspace: Workspace) -> dict[str, str]:
    """The mended copy of each failed search of a dataset. Where there is any doubt, the failed run stays."""
    given = {Path(search).resolve() for search in added}
    known = {Path(search).resolve() for search in held}
    broken = [search for search in held if search in failed and Path(search).resolve() not in given]
    new = [search for search in dict.fromkeys(added) if Path(search).resolve() not in known]
    pairs = list(_namesakes(held, broken, new, workspace))
    uses = Counter(search for pair in pairs for search in pair)
    return {old: copy for old, copy in pairs if uses[old] == uses[copy] == 1}


def _namesakes(
    held: Sequence[str], broken: Sequence[str], new: Sequence[str], workspace: Workspace
) -> Iterator[tuple[str, str]]:
    """Each broken search with each new one that would get its run's name. So day3/run.pin is no copy of `day2_run`."""
    by_name = defaultdict[str, list[str]](list)
    for search in (*held, *new):
        by_name[run_name(Path(search))].append(search)
    is_new = set(new)
    for old in broken:
        alike = by_name[run_name(Path(old))]
        others = [search for search in alike if search != old and search not in is_new]
        name = _names([*others, old])[old]
        is_upload = workspace.upload_of(Path(old)) is not None  # whose folder the user has not named
        for copy in filter(is_new.__contains__, alike):
            if is_upload or _names([*others, copy])[copy] == name:
                yield old, copy


def _names(searches: Sequence[str]) -> dict[str, str]:
    """The names that the runs of these searches have in one dataset."""
    runs = [Run(run_name(Path(search)), Path(search)) for search in searches]
    return {str(run.target): run.name for run in Dataset.of(POOLED, runs).runs}


def _mended(run: InventoryRun, copy: str | None) -> InventoryRun:
    """The run with other files. It keeps what a manifest has said of its sample."""
    if copy is None:
        return run
    return {**run, "target": copy, "decoy": None, "spectra": None, "spectra_choices": []}
