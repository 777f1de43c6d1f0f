"""What a job takes over from those that it adds to: their runs, the hashes of their files, and their work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from percogrid.engine import statuses
from percogrid.engine.findings import Finding, warning
from percogrid.nodes.store.disk import link_tree, move
from percogrid.nodes.store.fresh import fresh, fresh_tree
from percogrid.nodes.store.inputs import note_hash
from percogrid.nodes.store.stages import Store
from percogrid.scheduler.planning.plan import Plan
from percogrid.scheduler.service.database import JobDatabase, Record
from percogrid.scheduler.service.holdings import HeldFile, Holdings
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.requests import OF_ALL_RUNS, review_of
from percogrid.scheduler.service.workspace import Workspace

_MOST_ANCESTORS = 8


class Lineage:
    """For a job that adds to none, it is empty."""

    def __init__(self, job: Record, workspace: Workspace, database: JobDatabase) -> None:
        self._job = job
        self._workspace = workspace
        self._database = database
        own = database.holdings(job["id"]) if job["added_to"] else None
        self.review = own and review_of(job["request"], workspace, own)
        self._ancestors = [(one, database.holdings(one["id"])) for one in self._earlier_jobs()]
        # An earlier job may have ended only after this one was submitted. The nearest one's word holds.
        held = filter(None, [own, *(holdings for _, holdings in reversed(self._ancestors))])
        self.known_files: dict[str, HeldFile] = {
            name: file for holdings in held for name, file in holdings["files"].items() if file["sha256"]
        }

    def _earlier_jobs(self) -> Iterator[Record]:
        """Back to one that has all its results, since any other may have only part of the work."""
        job: Record | None = self._job
        for _ in range(_MOST_ANCESTORS):
            if job and job["added_to"] and (job := self._database.job(job["added_to"], EVERYTHING)):
                yield job
                if job["exit_status"] in (statuses.DONE, statuses.UNTRUSTED):
                    return

    def left_out(self) -> list[Finding]:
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

    def pass_work_on(self, plan: Plan, holdings: Holdings) -> None:
        """By hard links, so that it is stored once, and either job can be deleted or cleared alone.

        This only saves time: a stage is checked before it is used, and one that is missing is built again.
        """
        ours = Store(plan.output)
        with suppress(OSError):
            for name, file in holdings["files"].items():
                if file["sha256"]:  # so that no worker opens an input only to learn that its work is there
                    note_hash(ours, Path(name), file["stamp"], file["sha256"])
        for job, held in self._ancestors:
            theirs = Store(self._workspace.results(job["id"]))
            _link_stages(theirs.root / "runs", ours.root / "runs", ours)
            names = [one["name"] for one in (held or job)["datasets"]]
            for dataset in plan.datasets:
                name = names[0] if len(names) == len(plan.datasets) == 1 else dataset.name
                _link_stages(theirs.dataset_folder(name), ours.dataset_folder(dataset.name), ours)
            for name in self._same_results(job, held, holdings) if held else ():
                _link(fresh_tree(theirs.output / name), ours.output / name, ours)

    def _same_results(self, job: Record, then: Holdings, now: Holdings) -> list[str]:
        """The datasets that gain no run, where nothing has changed either but the samples, which bear on no number."""
        asked = ("settings", "tsv", *set(OF_ALL_RUNS) - {"samples"})
        samples = job["request"]["samples"]
        if any(job["request"][name] != self._job["request"][name] for name in asked):
            return []
        if any(now["files"].get(name) != file for name, file in then["files"].items() if name != samples):
            return []
        before = {one["name"]: one for one in then["datasets"]}
        return [one["name"] for one in now["datasets"] if before.get(one["name"]) == one]


def _link_stages(source: Path, target: Path, store: Store) -> None:
    with suppress(OSError):
        for stage in list(fresh_tree(source).iterdir()):
            _link(stage, target / stage.name, store)


def _link(source: Path, target: Path, store: Store) -> None:
    """A folder appears whole or not at all."""
    with suppress(OSError):
        if source.is_dir() and not fresh(target).exists():
            draft = store.new_scratch() / "linked"
            link_tree(source, draft)
            target.parent.mkdir(parents=True, exist_ok=True)
            move(draft, target)
