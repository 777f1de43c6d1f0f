"""`percogrid simulate`: runs whose truth is known."""

from __future__ import annotations

from typing import Any

import click

from percogrid.cli.errors import guarded
from percogrid.cli.options import take


@click.command(short_help="Write simulated runs whose truth is known.")
@click.option("-o", "--output", required=True, metavar="DIR", help="The output folder.")
@click.option("--runs", type=int, metavar="N", help="[default: 4]")
@click.option("--spectra", type=int, metavar="N", help="In each run.  [default: 10000]")
@click.option("--proteins", type=int, metavar="N", help="Targets in the database.  [default: 3000]")
@click.option(
    "--correct", type=float, metavar="SHARE", help="Spectra whose peptide is in the database.  [default: 0.4]"
)
@click.option("--seed", type=int, metavar="N", help="[default: 1]")
@click.option("--overwrite", is_flag=True, help="Replace the simulated runs that DIR holds.")
@guarded
def simulate(output: str, overwrite: bool, **options: Any) -> None:
    """Write simulated runs as PIN files, with truth_psms.parquet and truth_proteins.parquet.

    The same seed gives the same files.
    """
    from percogrid import api

    paths = api.simulate(output, take(api.Simulation, options), overwrite=overwrite)
    click.echo(f"Wrote {len(paths)} run(s) and their truth to {output}")
