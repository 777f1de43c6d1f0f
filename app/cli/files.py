"""`percogrid convert` and `database`: one file in, another out."""

from __future__ import annotations

from typing import Any, get_args

import click

from percogrid.cli import options as shared
from percogrid.cli.errors import guarded
from percogrid.engine.settings import EnzymeName

_overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")


def _warn(facts: dict[str, Any]) -> None:
    for warning in facts["warnings"]:
        click.echo(f"Warning: {warning}", err=True)


@click.command(short_help="Write a search result as Percolator input.")
@click.argument("search", metavar="INPUT")
@click.option("-o", "--output", required=True, metavar="OUT.pin", help="Compressed if it ends in .gz.")
@_overwrite
@shared.reading_options
@guarded
def convert(**options: Any) -> None:
    """Write a search result of any known format as Percolator input (PIN), with all its features."""
    from percogrid import tools

    settings = shared.take_settings(options)
    facts = tools.convert(settings=settings, **options)
    _warn(facts)
    counts = f"{facts['psms']:,} PSMs, {facts['decoys']:,} of them decoys, with {len(facts['features'])} features"
    click.echo(f"Wrote {counts} to {options['output']}")


@click.command(short_help="Add decoy and entrapment sequences to a FASTA.")
@click.argument("fasta")
@click.option("-o", "--output", required=True, metavar="OUT.fasta", help="Compressed if it ends in .gz.")
@click.option(
    "--decoys", type=click.Choice(["reverse", "shuffle", "none"]), help="[default: reverse; shuffle with --entrapment]"
)
@click.option("--decoy-prefix", metavar="TEXT", help="[default: decoy_]")
@click.option("--entrapment", type=int, metavar="R", help="Entrapment sequences for each real one.  [default: 0]")
@click.option("--entrapment-prefix", metavar="TEXT", help="[default: entrapment_]")
@click.option("--enzyme", type=click.Choice(get_args(EnzymeName), False), help="[default: trypsin]")
@click.option("--seed", type=int, metavar="N", help="[default: 1]")
@_overwrite
@guarded
def database(fasta: str, output: str, overwrite: bool, **options: Any) -> None:
    """Write the proteins of FASTA, shuffled entrapment copies of them, and a decoy of each."""
    from percogrid import tools

    wanted = shared.take(tools.Database, options)
    facts = tools.make_database(fasta, output, wanted, overwrite=overwrite)
    _warn(facts)
    click.echo(
        f"Wrote {facts['targets']:,} targets, {facts['entrapment']:,} entrapment sequences "
        f"and {facts['decoys']:,} decoys to {output}"
    )
    if wanted.entrapment:
        click.echo(
            f"After the search, add: --entrapment {wanted.entrapment_prefix} --entrapment-ratio {wanted.entrapment}"
        )
