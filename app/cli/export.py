"""`percogrid export`: a result in the formats of other programs."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from percogrid.cli.errors import explained, guarded
from percogrid.cli.options import strict_option
from percogrid.cli.progress import logging_to_terminal
from percogrid.engine import statuses
from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import UnsoundResultError
from percogrid.engine.findings import Finding
from percogrid.nodes.process.start_up import loading_libraries

_FORMATS = ["tsv", "xlsx", "mzid", "mztab", "pepxml", "flashlfq", "msstats", "matrices", "library", "msp", "sdrf"]


@click.command(short_help="Write a result as TSV, a workbook, matrices, a spectral library, or for other programs.")
@click.argument("result")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="A .xlsx, .tsv, .mzid, .mzTab, .pep.xml, .sdrf.tsv, .msp or .csv file, or a folder for TSV and matrices.",
)
@click.option("--format", type=click.Choice(_FORMATS, False), help="By default from the output's name.")
@click.option("--q", type=click.FloatRange(0, 1), metavar="Q", help="Accept the targets at or under this q-value.")
@click.option("--all", is_flag=True, help="Also write decoys and rejected rows.")
@click.option(
    "--by",
    metavar="COLUMN",
    help="A column of the samples: matrices get a column for each value, and MSstats its conditions.",
)
@click.option("--spectra", metavar="PATH", help="The spectrum file that was searched, or a folder of them.")
@click.option("--fasta", metavar="FILE", help="The database that was searched.")
@click.option(
    "--time-unit", type=click.Choice(["seconds", "minutes"]), help="Of retention times, if the input does not say."
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@strict_option
@click.option("--json", "as_json", is_flag=True, help="Print the files and the findings as JSON, for programs.")
@guarded
def export(as_json: bool, **options: Any) -> int:
    """Write the RESULT folder of a dataset in another format."""
    with loading_libraries():
        from percogrid.results import open_result
        from percogrid.writing.export import export as write_export

    try:
        with logging_to_terminal(), _logged_findings() as findings, Confinement.from_environment().enforced():
            paths = write_export(**options)
    except Exception as error:
        if not as_json:
            raise
        status, message = explained(error)
        click.echo(f"Error: {message}", err=True)
        if isinstance(error, UnsoundResultError):
            findings += open_result(options["result"]).verdict.findings
        _print_json(status, message, [], findings)
        return status
    if as_json:
        _print_json(statuses.DONE, None, paths, findings)
    else:
        for path in paths:
            click.echo(f"Wrote {path}")
    return statuses.DONE


def _print_json(status: int, error: str | None, files: Sequence[Path], findings: Sequence[Finding]) -> None:
    outcome = {
        "ok": status == statuses.DONE,
        "status": status,
        "error": error,
        "files": [str(path) for path in files],
        "findings": findings,
    }
    click.echo(json.dumps(outcome, indent=1))


class _FindingHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.findings: list[Finding] = []

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "finding"):
            self.findings.append(record.finding)


@contextmanager
def _logged_findings() -> Iterator[list[Finding]]:
    """A list that fills with the findings that are logged meanwhile."""
    handler = _FindingHandler()
    logger = logging.getLogger("percogrid")
    logger.addHandler(handler)
    try:
        yield handler.findings
    finally:
        logger.removeHandler(handler)
