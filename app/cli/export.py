"""`percogrid export`: a result in the formats of other programs."""

from __future__ import annotations

from typing import Any

import click

from percogrid.cli.errors import guarded


@click.command(short_help="Write a result as TSV, mzIdentML or mzTab.")
@click.argument("result")
@click.option("-o", "--output", required=True, metavar="PATH", help="A .mzid or .mzTab file, or a folder for TSV.")
@click.option("--format", type=click.Choice(["tsv", "mzid", "mztab"], False), help="By default from the output's name.")
@click.option("--q", type=click.FloatRange(0, 1), metavar="Q", help="Only the targets at or under this q-value.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@guarded
def export(**options: Any) -> None:
    """Write the RESULT folder of a dataset in another format."""
    from percogrid import tools

    for path in tools.export(**options):
        click.echo(f"Wrote {path}")
