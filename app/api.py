"""The functions that programs and the command line call."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from percogrid.engine.calibration.simulation import Simulation
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.results import JobResult, Result, open_result
from percogrid.scheduler.job import run_job
from percogrid.scheduler.planning.plan import Job, PathLike, Plan, make_plan
from percogrid.scheduler.runners.execution import Execution
from percogrid.scheduler.steps.dispatch import Progress
from percogrid.scheduler.table_job import TableJob, run_table_job
from percogrid.writing.simulated import write_study

__all__ = ["Execution", "Progress", "Simulation", "infer_proteins", "plan", "run", "simulate"]

Paths = PathLike | Iterable[PathLike]


def run(
    inputs: Paths = (),
    output: PathLike = "",
    *,
    manifest: PathLike | None = None,
    decoy: PathLike | None = None,
    spectra: PathLike | None = None,
    fasta: PathLike | None = None,
    samples: PathLike | None = None,
    present: PathLike | None = None,
    each: bool = False,
    name: str | None = None,
    model: PathLike | None = None,
    settings: Settings | None = None,
    strict: bool | None = None,
    tsv: bool = False,
    overwrite: bool = False,
    execution: Execution | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> JobResult:
    """Rescore search results, and write a folder for each dataset under `output`.

    `inputs` are files, folders or globs. They form one dataset, called `name`, or with `each` one a
    run; a `manifest` lists datasets instead. `decoy` is the separate decoy search of a single input,
    `spectra` its spectrum file or a folder of them, and `model` a saved model to apply without training.
    `fasta` adds MAYU's protein FDR, and `present`, a list of the proteins truly present, tests the error rates.
    `samples` describes the runs: an SDRF file, or a table with a column `run`.

    A run or dataset that fails is reported in the result while the others finish. The result is then not `ok`,
    nor is it if a dataset is not trusted, unless `strict` is False here or in the settings. Raises UsageError
    if the job cannot start, and InputError if no input could be read. `on_progress` is called from
    several threads.
    """
    checked = plan(
        inputs,
        output,
        manifest=manifest,
        decoy=decoy,
        spectra=spectra,
        fasta=fasta,
        samples=samples,
        present=present,
        each=each,
        name=name,
        model=model,
        settings=settings,
        strict=strict,
        tsv=tsv,
        overwrite=overwrite,
    )
    outcomes = run_job(checked, execution or Execution(), on_progress)
    finished = [done.dataset for done in outcomes if not done.error]
    return JobResult(
        checked.output,
        {name: open_result(checked.output / name, strict=checked.job.settings.strict) for name in finished},
        {done.dataset: done.error for done in outcomes if done.error},
        {(done.dataset, run): error for done in outcomes for run, error in done.failed_runs.items()},
    )


def plan(
    inputs: Paths = (),
    output: PathLike = "",
    *,
    manifest: PathLike | None = None,
    decoy: PathLike | None = None,
    spectra: PathLike | None = None,
    fasta: PathLike | None = None,
    samples: PathLike | None = None,
    present: PathLike | None = None,
    each: bool = False,
    name: str | None = None,
    model: PathLike | None = None,
    settings: Settings | None = None,
    strict: bool | None = None,
    tsv: bool = False,
    overwrite: bool = False,
) -> Plan:
    """Check what `run` would do with these arguments, and write nothing."""
    job = Job(
        inputs=listed_paths(inputs),
        output=output,
        manifest=manifest,
        decoy=decoy,
        spectra=spectra,
        fasta=fasta,
        samples=samples,
        present=present,
        each=each,
        name=name,
        model=model,
        settings=_with_strict(settings or Settings(), strict),
        tsv=tsv,
        overwrite=overwrite,
    )
    return make_plan(job)


def infer_proteins(
    tables: Paths,
    output: PathLike,
    *,
    decoy: Paths = (),
    fasta: PathLike | None = None,
    protein_scores: PathLike | None = None,
    present: PathLike | None = None,
    settings: Settings | ProteinSettings | None = None,
    given_peps: bool = False,
    strict: bool | None = None,
    tsv: bool = False,
    overwrite: bool = False,
    execution: Execution | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Infer proteins from tables of scored PSMs or peptides, and write them straight into `output`.

    Every row of a `decoy` table is a decoy. Peptide PEPs are estimated afresh from the scores of
    PSMs, unless `given_peps` is set. `protein_scores` are another tool's, for the decoy-free estimate.
    The result is not `ok` if it, or a result whose tables it is made from, is not trusted or is incomplete.
    """
    if isinstance(settings, ProteinSettings):
        settings = Settings(proteins=settings)
    job = TableJob(
        tables=listed_paths(tables),
        output=output,
        decoys=listed_paths(decoy),
        fasta=fasta,
        protein_scores=protein_scores,
        present=present,
        settings=_with_strict(settings or Settings(), strict),
        given_peps=given_peps,
        tsv=tsv,
        overwrite=overwrite,
    )
    return open_result(run_table_job(job, execution or Execution(), on_progress), strict=job.settings.strict)


def simulate(output: PathLike, simulation: Simulation | None = None, *, overwrite: bool = False) -> list[Path]:
    """Write simulated runs as PIN files, with their truth beside them. Returns the runs' paths."""
    return write_study(Path(output), simulation or Simulation(), overwrite)


def _with_strict(settings: Settings, strict: bool | None) -> Settings:
    return settings if strict is None else replace(settings, strict=strict)


def listed_paths(paths: Paths) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)
