"""`percogrid clean`: free the disk that cached work and superseded results take."""

from __future__ import annotations

from pathlib import Path

import click

from percogrid.cli.errors import guarded
from percogrid.cli.jobs import size_text
from percogrid.engine.errors import UsageError


@click.command(short_help="Clear the cached work and the superseded results of a folder.")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--older-than", metavar="AGE", help="Clear the work that no job has used for this long, such as 30d.")
@click.option("--down-to", metavar="SIZE", help="Clear the longest unused work until this is left, such as 500GB.")
@click.option("--dry-run", is_flag=True, help="Only say what would be cleared.")
@guarded
def clean(folder: Path, older_than: str | None, down_to: str | None, dry_run: bool) -> None:
    """Clear the work that jobs keep for reuse, and the older results in .superseded; by default all of both.

    FOLDER is the output folder of a job, or a server's workspace. Current results stay, and so do the files that you
    wrote or edited, a complete result whose successor is incomplete, and the work of a job that has not ended.
    A job that is run again afterwards starts from its inputs.
    """
    from percogrid.scheduler.publishing.cache import Limits, clear, is_in_use, measure
    from percogrid.scheduler.publishing.superseded import delete_superseded, superseded_results

    limits = Limits(size=0) if older_than is None and down_to is None else Limits.parse(older_than, down_to)
    outputs, unfinished = _outputs(folder)
    work = [usage for usage in map(measure, outputs) if usage.kept_bytes]
    # A superseded result is measured as a folder by itself, so each is kept with the output folder that holds it.
    superseded = {usage: output for output in outputs for usage in superseded_results(output)}
    occupied = sorted({*(usage.output for usage in work), *superseded.values()})
    busy = [output for output in occupied if output in unfinished or is_in_use(output)]
    spared = [*busy, *(usage.output for usage, output in superseded.items() if output in busy)]
    excess = limits.excess([*work, *superseded], spared)
    cleared = [usage for usage in excess if usage not in superseded and (dry_run or clear(usage.output))]
    deleted = [usage for usage in excess if usage in superseded and (dry_run or delete_superseded(usage.output))]

    cleared_bytes = sum(usage.kept_bytes for usage in cleared)
    deleted_bytes = sum(usage.kept_bytes for usage in deleted)
    left = sum(usage.kept_bytes for usage in (*work, *superseded)) - cleared_bytes - deleted_bytes
    for output in busy:
        click.echo(f"{output}: left alone, because its job has not ended")
    for usage in deleted:
        if not dry_run and usage.output.exists():
            click.echo(f"{usage.output}: the files that you wrote or edited stay")
    verb = "Would clear" if dry_run else "Cleared"
    results = f" and {size_text(deleted_bytes)} in {len(deleted)} superseded result(s)" if superseded else ""
    click.echo(
        f"{verb} {size_text(cleared_bytes)} of cached work in {len(cleared)} folder(s)"
        f"{results}, which leaves {size_text(left)}."
    )


def _outputs(folder: Path) -> tuple[list[Path], set[Path]]:
    """The output folders that are meant, and those of a server's unfinished jobs."""
    from percogrid.nodes.store import shared
    from percogrid.nodes.store.stages import Store
    from percogrid.scheduler.service.database import unfinished_jobs
    from percogrid.scheduler.service.workspace import Workspace

    folder = folder.resolve()
    workspace = Workspace(folder, ())
    if shared.is_file(workspace.database):
        unfinished = {workspace.results(job) for job in unfinished_jobs(workspace.database)}
        return list(workspace.result_folders().values()), unfinished
    if not shared.is_folder(Store(folder).root):
        raise UsageError(f"{folder}: is neither the output folder of a job nor the workspace of a server")
    above = Workspace(folder.parent.parent, ())  # if this is the output folder of a server's job
    jobs = unfinished_jobs(above.database) if shared.is_file(above.database) else ()
    return [folder], {above.results(job) for job in jobs}
