"""`percogrid export`: a result in the formats of other programs."""

from __future__ import annotations

from typing import Any

import click

from percogrid.cli.errors import guarded
from percogrid.cli.progress import logging_to_terminal

_FORMATS = ["tsv", "mzid", "mztab", "pepxml", "flashlfq", "matrices"]


@click.command(short_help="Write a result as TSV, mzIdentML, mzTab, pepXML, matrices or for FlashLFQ.")
@click.argument("result")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="A .mzid, .mzTab or .pep.xml file, or a folder for TSV and matrices.",
)
@click.option("--format", type=click.Choice(_FORMATS, False), help="By default from the output's name.")
@click.option("--q", type=click.FloatRange(0, 1), metavar="Q", help="Only the targets at or under this q-value.")
@click.option("--by", metavar="COLUMN", help="Matrices: add up the runs that agree in this column of their samples.")
@click.option("--spectra", metavar="PATH", help="The spectrum file that was searched, or a folder of them.")
@click.option("--fasta", metavar="FILE", help="The database that was searched.")
@click.option(
    "--time-unit", type=click.Choice(["seconds", "minutes"]), help="Of retention times, if the input does not say."
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@guarded
def export(**options: Any) -> None:
    """Write the RESULT folder of a dataset in another format."""
    from percogrid import tools

    with logging_to_terminal():
        paths = tools.export(**options)
    for path in paths:
        click.echo(f"Wrote {path}")
