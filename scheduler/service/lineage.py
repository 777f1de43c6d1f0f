"""What a job takes over from those that it adds to: their runs, the hashes of their files, and their work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from percogrid.engine import statuses
from percogrid.engine.findings import Finding, warning
from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import link_tree, move
from percogrid.nodes.store.inputs import note_hash
from percogrid.nodes.store.stages import Store
from percogrid.scheduler.planning.arguments import JOB_WIDE_FILES
from percogrid.scheduler.planning.plan import Plan
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.earlier_intensities import is_quantified
from percogrid.scheduler.service.inventory import InputInventory, InventoryFile, tables_in
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.requests import review_of
from percogrid.scheduler.service.workspace import Workspace

_MOST_ANCESTORS = 8  # earlier jobs that are searched for work to reuse


class Lineage:
    """The jobs that a job adds to. For a job that adds to none, it is empty."""

    def __init__(self, job: Record, workspace: Workspace, database: JobDatabase) -> None:
        self._job = job
        self._workspace = workspace
        self._database = database
        inventory = database.inventory(job["id"]) if job["added_to"] else None
        self.review = review_of(job["request"], workspace, inventory) if inventory else None
        self._ancestors = [(earlier, database.inventory(earlier["id"])) for earlier in self._earlier_jobs()]
        # An earlier job may have ended only after this one was submitted. The nearest one's hash holds.
        inventories = [inventory, *(earlier for _, earlier in reversed(self._ancestors))]
        self.known_files: dict[str, InventoryFile] = {}
        for known in filter(None, inventories):
            self.known_files |= {name: file for name, file in known["files"].items() if file["sha256"]}

    def _earlier_jobs(self) -> Iterator[Record]:
        """The earlier jobs, back to one that has all its results, since any other may have only part of the work."""
        number = self._job["added_to"]
        for _ in range(_MOST_ANCESTORS):
            job = self._database.job(number, EVERYTHING) if number else None
            if job is None:
                return
            yield job
            if job["exit_status"] in (statuses.DONE, statuses.UNTRUSTED):
                return
            number = job["added_to"]

    def left_out(self) -> list[Finding]:
        """A warning for each earlier file that is gone."""
        gone = [*self._job["request"].get("left_out", ()), *(self.review.lacking() if self.review else ())]
        earlier = self._job["added_to"]
        return [warning("input-gone", f"{path} of job {earlier} is gone, and is left out.") for path in gone]

    def changed(self, hashes: dict[str, str]) -> list[Finding]:
        """A warning for each file whose content is no longer what an earlier job read."""
        names = [name for name, file in self.known_files.items() if hashes.get(name, file["sha256"]) != file["sha256"]]
        earlier = self._job["added_to"]
        return [
            warning("input-changed", f"{name} has changed since job {earlier}, and was read again.") for name in names
        ]

    def pass_work_on(self, plan: Plan, inventory: InputInventory) -> None:
        """Give this job the earlier ones' work, by hard links, so that either can be deleted or cleared alone.

        This only saves time: a stage is checked before it is used, and one that is missing is built again.
        """
        ours = Store(plan.output)
        with suppress(OSError):
            plan.output.mkdir(parents=True, exist_ok=True)
            for name, file in inventory["files"].items():
                if file["sha256"]:  # so that no worker opens an input only to learn that its work is there
                    note_hash(ours, Path(name), file["stamp"], file["sha256"])
        for job, earlier in self._ancestors:
            theirs = Store(self._workspace.results(job["id"]))
            _link_stages(theirs.root / "runs", ours.root / "runs", ours)
            names = [dataset["name"] for dataset in (earlier or job)["datasets"]]
            for dataset in plan.datasets:
                name = names[0] if len(names) == len(plan.datasets) == 1 else dataset.name
                _link_stages(theirs.dataset_folder(name), ours.dataset_folder(dataset.name), ours)
            if earlier:
                for name in self._same_results(job, earlier, inventory):
                    shared.look_up_tree(theirs.output / name)
                    _link(theirs.output / name, ours.output / name, ours)

    def _same_results(self, job: Record, then: InputInventory, now: InputInventory) -> list[str]:
        """The datasets that gain no run, where nothing else has changed. Samples bear only on abundances."""
        asked = {"settings", "tsv", *JOB_WIDE_FILES}
        samples = None
        if is_quantified(job["request"], then) or is_quantified(self._job["request"], now):
            asked |= {"reference", "normalise"}
            if tables_in(then) != tables_in(now):
                return []
        else:
            asked.remove("samples")
            samples = job["request"]["samples"]
        if any(job["request"].get(name) != self._job["request"].get(name) for name in asked):
            return []
        if any(now["files"].get(name) != file for name, file in then["files"].items() if name != samples):
            return []
        before = {dataset["name"]: dataset for dataset in then["datasets"]}
        return [dataset["name"] for dataset in now["datasets"] if before.get(dataset["name"]) == dataset]


def _link_stages(source: Path, target: Path, store: Store) -> None:
    with suppress(OSError):
        shared.look_up_tree(source)
        for stage in list(source.iterdir()):
            _link(stage, target / stage.name, store)


def _link(source: Path, target: Path, store: Store) -> None:
    """Link the files of a folder. The new folder appears whole or not at all."""
    with suppress(OSError):
        if source.is_dir() and not shared.exists(target):
            draft = store.new_scratch() / "linked"
            link_tree(source, draft)
            store.make_folder(target.parent)
            move(draft, target)
