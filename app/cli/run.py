"""`percogrid run`: the main job."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from percogrid.cli import options as shared
from percogrid.cli.closing import print_counts, shown
from percogrid.cli.errors import FAILED, guarded
from percogrid.cli.help import GroupedCommand
from percogrid.cli.progress import progress_display
from percogrid.engine.settings import ProteinSettings

if TYPE_CHECKING:
    from percogrid.api import Execution
    from percogrid.results import JobResult
    from percogrid.scheduler.planning.plan import Plan


@click.command(cls=GroupedCommand, short_help="Rescore search results and infer proteins.")
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@shared.output_options
@click.option("--dry-run", is_flag=True, help="Check the batch and show the plan, but do nothing.")
@shared.samples_option
@shared.job_options
@shared.execution_options
@guarded
def run(dry_run: bool, quiet: bool, **options: Any) -> int:
    """Rescore search results, estimate q-values and PEPs, and infer proteins.

    Each INPUT is a search result, plain or compressed, or a folder or a glob of them: Percolator input,
    Mascot .dat, SQT, mzIdentML, pepXML, idXML, X!Tandem XML, MaxQuant's msms.txt, or a table of Tide or Sage.
    Each dataset gets a folder in DIR. The same command again does only what is missing or changed.
    """
    from percogrid import api

    settings = shared.job_settings(options)
    execution = shared.take(api.Execution, options)
    if dry_run:
        with progress_display(quiet=True):
            return _print_plan(api.plan(settings=settings, **options), execution)
    with progress_display(quiet) as show:
        result = api.run(settings=settings, execution=execution, on_progress=show, **options)
    return _print_result(result)


def _print_plan(plan: Plan, execution: Execution) -> int:
    for dataset in plan.datasets:
        click.echo(f"Dataset {dataset.name}: {len(dataset.runs)} run(s), into {shown(plan.output / dataset.name)}")
        for run in dataset.runs:
            files = " and ".join(f"{shown(path)} ({path.stat().st_size / 1e6:.1f} MB)" for path in run.paths)
            click.echo(f"  {run.name}: {files}{' (cannot be read)' if run in plan.unreadable else ''}")
    settings = vars(plan.job.settings) | vars(plan.job.settings.proteins or ProteinSettings())
    settings |= {"proteins": plan.job.settings.proteins is not None, "model": plan.job.model, "reading": None}
    click.echo(
        "Settings: " + ", ".join(f"{name}={value}" for name, value in settings.items() if value not in (None, ()))
    )
    click.echo(f"Tasks would run on {execution.describe()}. Nothing was written.")
    told = [part for dataset in plan.datasets for part in (dataset.samples, dataset.samples.table) if part]
    for warning in dict.fromkeys(warning for part in told for warning in part.warnings):
        click.echo(f"Warning: {warning}", err=True)
    for run, error in plan.unreadable.items():
        click.echo(f"Error: run {run.name!r} would fail: {error}", err=True)
    return FAILED if plan.unreadable else 0


def _print_result(result: JobResult) -> int:
    print_counts(list(result.datasets.values()))
    click.echo(f"Overview: {shown(result.path / 'overview.html')}")
    for (dataset, run), error in result.failed_runs.items():
        click.echo(f"Error: run {run!r} of dataset {dataset!r} failed: {error}", err=True)
    for dataset, error in result.failed_datasets.items():
        if (dataset, dataset) not in result.failed_runs:  # or its one run has said it all
            click.echo(f"Error: dataset {dataset!r} has no result: {error}", err=True)
    return 0 if result.ok else FAILED
