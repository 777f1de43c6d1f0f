"""What a job holds: its runs, and the state of their files. A job that adds to it begins with these."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import UsageError
from percogrid.engine.loading.run import Run
from percogrid.engine.study.samples import Samples
from percogrid.engine.summary import InputFile, Summary
from percogrid.nodes.store.inputs import stamp_of
from percogrid.scheduler.planning.datasets import Dataset, absolute, run_name
from percogrid.scheduler.planning.earlier import Earlier
from percogrid.scheduler.planning.plan import Plan

_GONE_NAMED = 5


class HeldFile(TypedDict):
    real: str  # its path, with links followed
    stamp: list[int]
    sha256: str | None  # once a job has read it with this stamp


class HeldRun(TypedDict):
    target: str
    decoy: str | None
    spectra: str | None
    spectra_choices: list[str]
    is_named: bool
    sample: dict[str, str]  # from a manifest's further columns


class HeldDataset(TypedDict):
    name: str
    fasta: str | None  # from a manifest
    runs: list[HeldRun]


class Holdings(TypedDict):
    datasets: list[HeldDataset]
    files: dict[str, HeldFile]


def _text(path: Path | None) -> str | None:
    return str(path) if path else None


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None


def _as_now(path: Path) -> HeldFile:
    return {"stamp": list(stamp_of(path) or ()), "real": os.path.realpath(path), "sha256": None}


def _is_same(then: HeldFile, now: HeldFile) -> bool:
    return bool(now["stamp"]) and (then["stamp"], then["real"]) == (now["stamp"], now["real"])


def holdings_of(plan: Plan, known: dict[str, HeldFile]) -> Holdings:
    """A file keeps its `known` hash if it has not changed."""
    job = plan.job
    runs = [run for dataset in plan.datasets for run in dataset.runs]
    paths = {path for run in runs for path in (*run.paths, *run.spectra_choices)}
    paths |= {absolute(path) for path in (job.fasta, job.samples, job.present, job.model) if path}
    paths |= {dataset.fasta for dataset in plan.datasets if dataset.fasta}
    files = {str(path): _as_now(path) for path in sorted(paths)}
    files |= {name: known[name] for name, now in files.items() if name in known and _is_same(known[name], now)}
    of_job = absolute(job.fasta) if job.fasta else None
    datasets = [
        HeldDataset(name=one.name, fasta=None if one.fasta == of_job else _text(one.fasta), runs=_held_runs(one))
        for one in plan.datasets
    ]
    return {"datasets": datasets, "files": files}


def _held_runs(dataset: Dataset) -> list[HeldRun]:
    return [
        {
            "target": str(run.target),
            "decoy": _text(run.decoy),
            "spectra": _text(run.spectra),
            "spectra_choices": list(map(str, run.spectra_choices)),
            "is_named": run.is_named,
            "sample": dict(dataset.samples.by_input.get(str(run.target), {})),
        }
        for run in dataset.runs
    ]


def files_read(summary: Summary) -> Iterator[InputFile]:
    yield from (file for run in summary["runs"] for file in run["inputs"])
    if "proteins" in summary and (fasta := summary["proteins"]["fasta"]):
        yield fasta


def with_hashes(holdings: Holdings, hashes: dict[str, str]) -> Holdings:
    """A hash is of the stamp that was noted before the job only if the file still has that stamp after it."""
    files = dict(holdings["files"])
    for name in hashes.keys() & files.keys():
        if _is_same(files[name], _as_now(Path(name))):
            files[name] = {**files[name], "sha256": hashes[name]}
    return {**holdings, "files": files}


class Review:
    """The files of some holdings as they are now. None of them is opened."""

    def __init__(self, holdings: Holdings, readable: Confinement) -> None:
        """`readable` is where the server may read at all."""
        now = {name: _as_now(Path(name)) for name in holdings["files"]}
        self._holdings = holdings
        # One that has become a link is not gone but changed, so that nobody learns whether its target exists.
        self.gone = {
            name
            for name, file in holdings["files"].items()
            if not now[name]["stamp"] and file["real"] == now[name]["real"]
        }
        self.unchanged = {
            name: file
            for name, file in holdings["files"].items()
            if _is_same(file, now[name]) and readable.allows(Path(name))
        }

    def held_for_all_runs(self, path: Path) -> Path | None:
        """The real path of an unchanged file such as the FASTA. Not of spectra: a run's choices may be anyone's."""
        runs = (run for one in self._holdings["datasets"] for run in one["runs"])
        if str(path) not in self.unchanged or path.is_dir() or any(str(path) in run["spectra_choices"] for run in runs):
            return None
        return Path(self.unchanged[str(path)]["real"])

    def extended(self, within: Confinement) -> Confinement:
        """With the unchanged files that lie outside it, as those do which the facility gave a customer's job."""
        inherited = [Path(file["real"]) for name, file in self.unchanged.items() if not within.allows(Path(name))]
        return replace(within, inherited=tuple(inherited))

    def _lacks(self, run: HeldRun) -> list[str]:
        choices = run["spectra_choices"] if self.gone.issuperset(run["spectra_choices"]) else []
        return [name for name in (run["target"], run["decoy"], run["spectra"], *choices) if name in self.gone and name]

    def lacking(self) -> list[str]:
        """For each run that has lost a file, that file."""
        return [lost[0] for one in self._holdings["datasets"] for run in one["runs"] if (lost := self._lacks(run))]

    def earlier(self, skips_missing: bool) -> Earlier:
        lacking = self.lacking()
        if lacking and not skips_missing:
            more = f" and {len(lacking) - _GONE_NAMED} more" if len(lacking) > _GONE_NAMED else ""
            raise UsageError(
                f"files of earlier runs are gone: {', '.join(lacking[:_GONE_NAMED])}{more}. "
                "Put them back, or leave those runs out with --skip-missing"
            )
        datasets = [
            Dataset(one["name"], runs, _path(one["fasta"]), samples=_samples(one))
            for one in self._holdings["datasets"]
            if (runs := tuple(self._run(run) for run in one["runs"] if not self._lacks(run)))
        ]
        return Earlier(datasets, frozenset(run for one in datasets for run in one.runs if self._is_unchanged(run)))

    def _run(self, run: HeldRun) -> Run:
        target = Path(run["target"])
        choices = [name for name in run["spectra_choices"] if name not in self.gone]
        files = _path(run["decoy"]), _path(run["spectra"])
        return Run(run_name(target), target, *files, run["is_named"], tuple(map(Path, choices)))

    def _is_unchanged(self, run: Run) -> bool:
        return all(str(path) in self.unchanged for path in (*run.paths, *run.spectra_choices))


def _samples(dataset: HeldDataset) -> Samples:
    return Samples(by_input={run["target"]: run["sample"] for run in dataset["runs"] if run["sample"]})
