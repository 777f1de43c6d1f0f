"""`percogrid clean`: free the disk that kept work and superseded results take."""

from __future__ import annotations

from pathlib import Path

import click

from percogrid.cli.errors import guarded
from percogrid.cli.jobs import size_text
from percogrid.engine.errors import UsageError


@click.command(short_help="Clear the kept work and the superseded results of a folder.")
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
    from percogrid.scheduler.publishing.kept_work import Limits, clear, is_in_use, measure
    from percogrid.scheduler.publishing.superseded import delete_superseded, superseded_results

    limits = Limits(size=0) if older_than is None and down_to is None else Limits.parse(older_than, down_to)
    outputs, unfinished = _outputs(folder)
    work = [usage for usage in map(measure, outputs) if usage.kept_bytes]
    older = {usage: output for output in outputs for usage in superseded_results(output)}
    holding = sorted({*(one.output for one in work), *older.values()})
    busy = [output for output in holding if output in unfinished or is_in_use(output)]
    spared = [*busy, *(one.output for one, output in older.items() if output in busy)]
    excess = limits.excess([*work, *older], spared)
    cleared = [one for one in excess if one not in older and (dry_run or clear(one.output))]
    deleted = [one for one in excess if one in older and (dry_run or delete_superseded(one.output))]
    freed, of_results = (sum(one.kept_bytes for one in own) for own in (cleared, deleted))
    left = sum(one.kept_bytes for one in (*work, *older)) - freed - of_results
    for output in busy:
        click.echo(f"{output}: left alone, because its job has not ended")
    for one in deleted:
        if not dry_run and one.output.exists():
            click.echo(f"{one.output}: the files that you wrote or edited stay")
    results = f" and {size_text(of_results)} in {len(deleted)} superseded result(s)" * bool(older)
    click.echo(
        f"{'Would clear' if dry_run else 'Cleared'} {size_text(freed)} of kept work in {len(cleared)} folder(s)"
        f"{results}, which leaves {size_text(left)}."
    )


def _outputs(folder: Path) -> tuple[list[Path], set[Path]]:
    """The output folders that are meant, and those of a server's unfinished jobs."""
    from percogrid.nodes.store.fresh import refresh_all
    from percogrid.nodes.store.stages import Store
    from percogrid.scheduler.service.database import unfinished_jobs
    from percogrid.scheduler.service.workspace import Workspace

    folder = folder.resolve()
    own = Workspace(folder, ())
    above = Workspace(folder.parent.parent, ())
    refresh_all([own.database, above.database, Store(folder).root])
    if own.database.is_file():
        return list(own.result_folders().values()), set(map(own.results, unfinished_jobs(own.database)))
    if not Store(folder).root.is_dir():
        raise UsageError(f"{folder}: is neither the output folder of a job nor the workspace of a server")
    return [folder], set(map(above.results, unfinished_jobs(above.database) if above.database.is_file() else ()))
