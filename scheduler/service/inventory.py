"""A job's input inventory: its runs, and the state of their files. A job that adds to it begins with these.

The job database stores it as JSON, in the table `holdings`.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Collection, Container, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NotRequired, TypedDict

from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import UsageError
from percogrid.engine.loading.run import Run
from percogrid.engine.study.samples import Samples
from percogrid.engine.summary import InputFile, Summary
from percogrid.nodes.store.inputs import stamp_of
from percogrid.scheduler.planning.arguments import JOB_WIDE_FILES
from percogrid.scheduler.planning.datasets import Dataset, run_name
from percogrid.scheduler.planning.earlier import Earlier
from percogrid.scheduler.planning.intensities import EarlierTables, searches_by_source, serves_all
from percogrid.scheduler.planning.plan import Plan

_MOST_NAMED = 5  # of the files that are gone, in a message


class InventoryFile(TypedDict):
    real: str  # its path, with links followed
    stamp: list[int]
    sha256: str | None  # once a job has read it with this stamp


class InventoryRun(TypedDict):
    target: str
    decoy: str | None
    spectra: str | None
    spectra_choices: list[str]
    is_named: bool
    sample: dict[str, str]  # from a manifest's further columns
    quantify: NotRequired[str]  # from a manifest


class InventoryDataset(TypedDict):
    name: str
    fasta: str | None  # from a manifest
    runs: list[InventoryRun]


class InventoryTables(TypedDict):
    """The tables of intensities that one source held."""

    tables: list[str]
    inputs: list[str]  # the searches that a manifest gave them for; if none, they serve any run
    age: int  # 0 if the source is the job's own, which is searched again at each start; else how many jobs ago it was


class InputInventory(TypedDict):
    datasets: list[InventoryDataset]
    files: dict[str, InventoryFile]
    intensities: NotRequired[list[InventoryTables]]
    lost: NotRequired[list[str]]  # searches that were in a result of an earlier try


def _text(path: Path | None) -> str | None:
    return str(path) if path else None


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None


def _as_now(path: Path) -> InventoryFile:
    return {"stamp": list(stamp_of(path) or ()), "real": os.path.realpath(path), "sha256": None}


def _is_same(then: InventoryFile, now: InventoryFile) -> bool:
    return bool(now["stamp"]) and then["stamp"] == now["stamp"] and then["real"] == now["real"]


def inventory_of(plan: Plan, known: dict[str, InventoryFile]) -> InputInventory:
    """The inventory of a plan. A file keeps its `known` hash if it has not changed."""
    job_files = plan.job.files
    runs = [run for dataset in plan.datasets for run in dataset.runs]
    paths = {path for run in runs for path in (*run.paths, *run.spectra_choices)}
    paths |= {job_files[name] for name in JOB_WIDE_FILES if name in job_files and name != "quantify"}
    intensities = _tables_of(plan)
    paths |= {Path(table) for group in intensities for table in group["tables"]}
    paths |= {dataset.fasta for dataset in plan.datasets if dataset.fasta}
    files = {str(path): _as_now(path) for path in sorted(paths)}
    files |= {name: known[name] for name, now in files.items() if name in known and _is_same(known[name], now)}
    datasets = [_dataset_record(dataset, job_files.get("fasta")) for dataset in plan.datasets]
    return {"datasets": datasets, "files": files, "intensities": intensities}


def _tables_of(plan: Plan) -> list[InventoryTables]:
    """The tables of the job's own sources, and those of earlier jobs that are not among them."""
    of_job = _text(plan.job.files.get("quantify"))
    by_source: dict[str, InventoryTables] = {}
    for dataset in plan.datasets:
        if not dataset.quantification or dataset.quantification.source != "tables":
            continue
        for source, searches in searches_by_source(dataset, plan.job.arguments).items():
            if source and source not in by_source:
                paths = dict.fromkeys(file.path for file in dataset.quantification.files)
                tables = [str(path) for path in paths if source in (str(path), str(path.parent))]
                by_source[source] = InventoryTables(tables=tables, inputs=[], age=0)
            if source and source != of_job:
                by_source[source]["inputs"] += searches

    groups = list(by_source.values())
    holders = defaultdict[str, list[InventoryTables]](list)
    for group in groups:
        for table in group["tables"]:
            holders[table].append(group)
    for earlier in plan.job.earlier.tables if plan.job.earlier else ():
        tables = [
            table
            for table in map(str, earlier.paths)
            if not any(serves_all(group["inputs"], earlier.inputs) for group in holders[table])
        ]
        if tables:
            groups.append(InventoryTables(tables=tables, inputs=list(earlier.inputs), age=earlier.age))
    return groups


def tables_in(inventory: InputInventory) -> set[str]:
    return {table for group in inventory.get("intensities", ()) for table in group["tables"]}


def with_tables(inventory: InputInventory, kept: Container[str]) -> InputInventory:
    """The inventory with only some of its tables of intensities."""
    groups: list[InventoryTables] = [
        {**group, "tables": [table for table in group["tables"] if table in kept]}
        for group in inventory.get("intensities", ())
    ]
    return {**inventory, "intensities": [group for group in groups if group["tables"]]}


def searches_of(run: InventoryRun) -> set[str]:
    return {name for name in (run["target"], run["decoy"]) if name}


def searches_in(datasets: list[InventoryDataset]) -> set[str]:
    return {name for dataset in datasets for run in dataset["runs"] for name in searches_of(run)}


def with_datasets(inventory: InputInventory, datasets: list[InventoryDataset]) -> InputInventory:
    """The inventory with other datasets, and without the searches that none of them has."""
    dropped = searches_in(inventory["datasets"]) - searches_in(datasets)
    files = {name: file for name, file in inventory["files"].items() if name not in dropped}
    return {**inventory, "datasets": [dataset for dataset in datasets if dataset["runs"]], "files": files}


def without_files(inventory: InputInventory, names: Collection[str]) -> InputInventory:
    """The inventory without these tables of intensities, and without the runs of these searches."""
    datasets: list[InventoryDataset] = [
        {**dataset, "runs": [run for run in dataset["runs"] if not any(name in names for name in searches_of(run))]}
        for dataset in inventory["datasets"]
    ]
    return with_tables(with_datasets(inventory, datasets), tables_in(inventory).difference(names))


def _dataset_record(dataset: Dataset, job_fasta: Path | None) -> InventoryDataset:
    runs = [
        InventoryRun(
            target=str(run.target),
            decoy=_text(run.decoy),
            spectra=_text(run.spectra),
            spectra_choices=list(map(str, run.spectra_choices)),
            is_named=run.is_named,
            sample=dict(dataset.samples.by_input.get(str(run.target), {})),
        )
        for run in dataset.runs
    ]
    for record, run in zip(runs, dataset.runs, strict=True):
        if run.quantify:
            record["quantify"] = run.quantify
    fasta = None if dataset.fasta == job_fasta else _text(dataset.fasta)
    return InventoryDataset(name=dataset.name, fasta=fasta, runs=runs)


def files_read(summary: Summary) -> Iterator[InputFile]:
    """The inputs of a result, with their hashes."""
    for run in summary["runs"]:
        yield from run["inputs"]
    fasta = summary["proteins"]["fasta"] if "proteins" in summary else None
    if fasta:
        yield fasta
    gene_map = summary["genes"]["gene_map"] if "genes" in summary else None
    if gene_map:
        yield gene_map
    if "quantification" in summary:
        yield from summary["quantification"]["inputs"]


def with_hashes(inventory: InputInventory, hashes: dict[str, str]) -> InputInventory:
    """The inventory with the hashes that a job found, for those files that have not changed since it was taken."""
    files = dict(inventory["files"])
    for name in hashes.keys() & files.keys():
        if _is_same(files[name], _as_now(Path(name))):
            files[name] = {**files[name], "sha256": hashes[name]}
    return {**inventory, "files": files}


class InventoryReview:
    """The files of an inventory as they are now. None of them is opened."""

    def __init__(self, inventory: InputInventory, readable: Confinement) -> None:
        """Look at each file. `readable` is where the server may read at all."""
        self._datasets = inventory["datasets"]
        self._runs = [run for dataset in self._datasets for run in dataset["runs"]]
        self._spectra_choices = {name for run in self._runs for name in run["spectra_choices"]}
        self._tables = [group for group in inventory.get("intensities", ()) if group["age"]]
        self.gone: set[str] = set()
        self.unchanged: dict[str, InventoryFile] = {}
        for name, then in inventory["files"].items():
            now = _as_now(Path(name))
            # A file that has become a link is not gone but changed, so that nobody learns whether its target exists.
            if not now["stamp"] and then["real"] == now["real"]:
                self.gone.add(name)
            if _is_same(then, now) and readable.allows(Path(name)):
                self.unchanged[name] = then

    def job_wide_file(self, path: Path) -> Path | None:
        """The real path of an unchanged file such as the FASTA. Not of spectra: a run's choices may be anyone's."""
        name = str(path)
        if name not in self.unchanged or path.is_dir() or name in self._spectra_choices:
            return None
        return Path(self.unchanged[name]["real"])

    def extended(self, within: Confinement) -> Confinement:
        """The confinement with the unchanged files outside it, such as those that the facility gave a customer."""
        inherited = [Path(file["real"]) for name, file in self.unchanged.items() if not within.allows(Path(name))]
        return replace(within, inherited=tuple(inherited))

    def _lost_files(self, run: InventoryRun) -> list[str]:
        choices = run["spectra_choices"] if self.gone.issuperset(run["spectra_choices"]) else []
        return [name for name in (run["target"], run["decoy"], run["spectra"], *choices) if name and name in self.gone]

    def lacking(self) -> list[str]:
        """One file for each run that has lost any, and the tables of intensities that are gone."""
        of_runs = [lost[0] for lost in map(self._lost_files, self._runs) if lost]
        tables = [table for group in self._tables for table in group["tables"] if table in self.gone]
        return list(dict.fromkeys([*of_runs, *tables]))

    def earlier(self, skips_missing: bool) -> Earlier:
        """The datasets that a new job begins with."""
        lacking = self.lacking()
        if lacking and not skips_missing:
            more = f" and {len(lacking) - _MOST_NAMED} more" if len(lacking) > _MOST_NAMED else ""
            raise UsageError(
                f"files of earlier runs are gone: {', '.join(lacking[:_MOST_NAMED])}{more}. "
                "Put them back, or go on without them with --skip-missing"
            )
        datasets = []
        for record in self._datasets:
            runs = tuple(self._run(run) for run in record["runs"] if not self._lost_files(run))
            if runs:
                datasets.append(Dataset(record["name"], runs, _path(record["fasta"]), samples=_samples(record)))
        unchanged = frozenset(run for dataset in datasets for run in dataset.runs if self._is_unchanged(run))
        tables = []
        for group in self._tables:
            paths = tuple(Path(table) for table in group["tables"] if table not in self.gone)
            if paths:
                tables.append(EarlierTables(paths, tuple(group["inputs"]), group["age"]))
        return Earlier(datasets, unchanged, tables)

    def _run(self, record: InventoryRun) -> Run:
        target = Path(record["target"])
        return Run(
            name=run_name(target),
            target=target,
            decoy=_path(record["decoy"]),
            spectra=_path(record["spectra"]),
            is_named=record["is_named"],
            spectra_choices=tuple(Path(name) for name in record["spectra_choices"] if name not in self.gone),
            quantify=record.get("quantify"),
        )

    def _is_unchanged(self, run: Run) -> bool:
        return all(str(path) in self.unchanged for path in (*run.paths, *run.spectra_choices))


def _samples(dataset: InventoryDataset) -> Samples:
    return Samples(by_input={run["target"]: run["sample"] for run in dataset["runs"] if run["sample"]})
