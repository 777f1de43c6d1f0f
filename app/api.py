"""The functions that programs and the command line call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from percogrid.engine.calibration.simulation import Simulation
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.results import JobResult, Result, open_result
from percogrid.scheduler.job import run_job
from percogrid.scheduler.planning.arguments import (
    PathLike,
    Paths,
    ProteinArguments,
    RunArguments,
    keywords_of,
    listed_paths,
)
from percogrid.scheduler.planning.plan import Job, Plan, make_plan
from percogrid.scheduler.runners.execution import Execution
from percogrid.scheduler.steps.dispatch import Progress
from percogrid.scheduler.table_job import TableJob, run_table_job
from percogrid.writing.simulated import write_study

__all__ = ["Execution", "Progress", "Simulation", "infer_proteins", "plan", "run", "simulate"]


@keywords_of(RunArguments)
def run(
    inputs: Paths = (),
    output: PathLike = "",
    *,
    execution: Execution | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    **arguments: Unpack[RunArguments],
) -> JobResult:
    """Rescore search results, and write a folder for each dataset under `output`.

    `inputs` are files, folders or globs. They form one dataset, called `name`, or with `each` one a
    run; a `manifest` lists datasets instead. The other keywords mean what the flags of `percogrid run` do.

    A run or dataset that fails is reported in the result while the others finish. The result is then not `ok`,
    nor is it if a dataset is not trusted, unless `strict` is False here or in the settings. Raises UsageError
    if the job cannot start, and InputError if no input could be read. `on_progress` is called from
    several threads.
    """
    checked = plan(inputs, output, **arguments)
    outcomes = run_job(checked, execution or Execution(), on_progress)
    finished = [outcome.dataset for outcome in outcomes if not outcome.error]
    results = {name: open_result(checked.output / name, strict=checked.job.settings.strict) for name in finished}
    failed_datasets = {outcome.dataset: outcome.error for outcome in outcomes if outcome.error}
    failed_runs = {(outcome.dataset, run): error for outcome in outcomes for run, error in outcome.failed_runs.items()}
    return JobResult(checked.output, results, failed_datasets, failed_runs)


@keywords_of(RunArguments)
def plan(inputs: Paths = (), output: PathLike = "", **arguments: Unpack[RunArguments]) -> Plan:
    """Check what `run` would do with these arguments, and write nothing."""
    job = Job(
        inputs=listed_paths(inputs),
        output=output,
        arguments=arguments,
        settings=_with_strict(arguments["settings"], arguments["strict"]),
        overwrite=arguments["overwrite"],
    )
    return make_plan(job)


@keywords_of(ProteinArguments)
def infer_proteins(
    tables: Paths,
    output: PathLike,
    *,
    execution: Execution | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    **arguments: Unpack[ProteinArguments],
) -> Result:
    """Infer proteins from tables of scored PSMs or peptides, and write them straight into `output`.

    Every row of a `decoy` table is a decoy. Peptide PEPs are estimated afresh from the scores of
    PSMs, unless `given_peps` is set. `protein_scores` are another tool's, for the decoy-free estimate.
    The result is not `ok` if it, or a result whose tables it is made from, is not trusted or is incomplete.
    """
    settings = arguments["settings"]
    if isinstance(settings, ProteinSettings):
        settings = Settings(proteins=settings)
    job = TableJob(
        tables=listed_paths(tables),
        output=output,
        decoys=listed_paths(arguments["decoy"]),
        fasta=arguments["fasta"],
        gene_map=arguments["gene_map"],
        protein_scores=arguments["protein_scores"],
        present=arguments["present"],
        settings=_with_strict(settings, arguments["strict"]),
        given_peps=arguments["given_peps"],
        tsv=bool(arguments["tsv"]),
        overwrite=arguments["overwrite"],
    )
    folder = run_table_job(job, execution or Execution(), on_progress)
    return open_result(folder, strict=job.settings.strict)


def simulate(output: PathLike, simulation: Simulation | None = None, *, overwrite: bool = False) -> list[Path]:
    """Write simulated runs as PIN files, with their truth beside them. Returns the runs' paths."""
    return write_study(Path(output), simulation or Simulation(), overwrite)


def _with_strict(settings: Settings | None, strict: bool | None) -> Settings:
    settings = settings or Settings()
    return settings if strict is None else replace(settings, strict=strict)
