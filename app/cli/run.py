"""`percogrid run`: the main job."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from percogrid.cli import options as shared
from percogrid.cli.closing import print_counts, print_findings, shown
from percogrid.cli.errors import guarded
from percogrid.cli.help import SectionedCommand
from percogrid.cli.outcome import print_job, print_outcome
from percogrid.cli.progress import progress_display
from percogrid.engine.findings import Finding
from percogrid.engine.parameters import Section
from percogrid.engine.settings import ProteinSettings
from percogrid.engine.statuses import DONE, FAILED
from percogrid.engine.study.wording import some_of, warning_lines
from percogrid.nodes.process.start_up import loading_libraries, start_worker_template
from percogrid.scheduler.planning.arguments import LocalArguments

if TYPE_CHECKING:
    from percogrid.api import Execution
    from percogrid.engine.quantification.sources import Quantification
    from percogrid.results import JobResult
    from percogrid.scheduler.planning.datasets import Dataset
    from percogrid.scheduler.planning.plan import Job, Plan


@click.command(cls=SectionedCommand, short_help="Rescore search results and infer proteins.")
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@shared.output_options
@shared.job_options
@shared.declared_options(LocalArguments)
@shared.execution_options
@shared.option_in(Section.MAIN, "--dry-run", is_flag=True, help="Check the batch and show the plan, but do nothing.")
@guarded
def run(dry_run: bool, quiet: bool, prints_outcome: bool, **options: Any) -> int:
    """Rescore search results, estimate q-values and PEPs, and infer proteins.

    Each INPUT is a search result, plain or compressed, or a folder or a glob of them: Percolator input,
    Mascot .dat, SQT, mzIdentML, pepXML, idXML, X!Tandem XML, MaxQuant's msms.txt, or a table of Tide or Sage.
    Each dataset gets a folder in DIR. The same command again does only what is missing or changed.
    """
    if options["workers"] and not dry_run:
        start_worker_template()
    with loading_libraries():
        from percogrid import api

    settings = shared.take_settings(options)
    execution = shared.take(api.Execution, options)
    if dry_run:
        with progress_display(quiet=True):
            plan = api.plan(settings=settings, **options)
        status = FAILED if plan.unreadable else DONE
        if prints_outcome:
            _print_plan_as_json(plan, status)
        else:
            _print_plan(plan, execution)
        return status
    with progress_display(quiet) as show:
        result = api.run(settings=settings, execution=execution, on_progress=show, **options)
    if prints_outcome:
        print_findings(list(result.datasets.values()))
        print_job(result)
    else:
        print_counts(list(result.datasets.values()))
        click.echo(f"Overview: {shown(result.path / 'overview.html')}")
    _print_errors(result)
    return result.status


def _planned_findings(dataset: Dataset) -> list[Finding]:
    table = dataset.samples.table
    return [*dataset.findings, *table.findings] if table else list(dataset.findings)


def _quantification_record(asked: Quantification) -> dict[str, Any]:
    files = [{"path": str(file.path), "format": file.format} for file in asked.files]
    return {"source": asked.source, "files": files, "reference": asked.reference, "normalise": asked.normalise}


def _quantification_text(asked: Quantification) -> str:
    tables = some_of([f"{shown(file.path)} ({file.format})" for file in asked.files]) if asked.files else ""
    source = {"tables": tables, "inputs": "the search results", "spectra": "the spectra's reporter ions"}[asked.source]
    reference = f"; reference {asked.reference}" if asked.reference else ""
    return f"{source}{reference}; {'normalised' if asked.normalise else 'not normalised'}"


def _print_plan_as_json(plan: Plan, status: int) -> None:
    datasets = [
        {"name": dataset.name, "runs": [run.name for run in dataset.runs], "findings": _planned_findings(dataset)}
        | ({"quantification": _quantification_record(dataset.quantification)} if dataset.quantification else {})
        for dataset in plan.datasets
    ]
    failed_runs = [
        {"dataset": dataset.name, "run": run.name, "error": plan.unreadable[run]}
        for dataset in plan.datasets
        for run in dataset.runs
        if run in plan.unreadable
    ]
    print_outcome(status, plan.output, datasets=datasets, failed_runs=failed_runs)


def _print_plan(plan: Plan, execution: Execution) -> None:
    for dataset in plan.datasets:
        click.echo(f"Dataset {dataset.name}: {len(dataset.runs)} run(s), into {shown(plan.output / dataset.name)}")
        for run in dataset.runs:
            files = " and ".join(f"{shown(path)} ({path.stat().st_size / 1e6:.1f} MB)" for path in run.paths)
            click.echo(f"  {run.name}: {files}{' (cannot be read)' if run in plan.unreadable else ''}")
        if dataset.quantification:
            click.echo(f"  Intensities: {_quantification_text(dataset.quantification)}")
    click.echo(f"Settings: {_settings_text(plan.job)}")
    click.echo(f"Tasks would run on {execution.describe()}. Nothing was written.")
    for line in warning_lines({dataset.name: _planned_findings(dataset) for dataset in plan.datasets}):
        click.echo(line, err=True)
    for run, error in plan.unreadable.items():
        click.echo(f"Error: run {run.name!r} would fail: {error}", err=True)


def _settings_text(job: Job) -> str:
    values = vars(job.settings) | vars(job.settings.proteins or ProteinSettings())
    values |= {"proteins": job.settings.proteins is not None, "model": job.arguments.get("model"), "reading": None}
    return ", ".join(f"{name}={value}" for name, value in values.items() if value not in (None, ()))


def _print_errors(result: JobResult) -> None:
    for (dataset, run), error in result.failed_runs.items():
        click.echo(f"Error: run {run!r} of dataset {dataset!r} failed: {error}", err=True)
    for dataset, error in result.failed_datasets.items():
        if (dataset, dataset) not in result.failed_runs:  # or its one run has said it all
            click.echo(f"Error: dataset {dataset!r} has no result: {error}", err=True)
