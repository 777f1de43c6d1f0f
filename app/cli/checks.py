"""`percogrid check` and `qvality`: error rates of what is scored already."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import click

from percogrid.cli import options as shared
from percogrid.cli.closing import print_table, print_verdict
from percogrid.cli.errors import guarded
from percogrid.engine.errors import UsageError
from percogrid.engine.settings import PepMethod
from percogrid.engine.study.wording import LEVEL_NAMES
from percogrid.engine.verdict import Verdict


@click.command(short_help="Test a result's error rates against a known truth.")
@click.argument("result")
@shared.named_options("entrapment", "entrapment_ratio", "present")
@click.option("-o", "--output", metavar="DIR", help="For entrapment.html and .json.  [default: the result's folder]")
@click.option("--overwrite", is_flag=True, help="Replace the files of an earlier check.")
@shared.strict_option
@guarded
def check(result: str, output: str | None, **options: Any) -> int:
    """Compare the error rates that the RESULT folder reports with those that entrapment shows."""
    from percogrid import open_result, tools

    opened = open_result(result)
    checked = tools.check_error_rates(opened, output=output or opened.path, **options)
    print_table(_error_rate_rows(checked))
    click.echo(f"{checked['verdict']}\nReport: {Path(output or opened.path, 'entrapment.html')}")
    print_verdict(Verdict.from_findings(opened.name, checked["findings"]))
    return int(checked["status"])


def _error_rate_rows(checked: Mapping[str, Any]) -> list[list[str]]:
    rows = [["", "q", "Accepted", "Known wrong", "True error", "95% interval", "Calibration test"]]
    for name, level in checked["levels"].items():
        calibration = ""
        if level["calibration"] is not None:
            calibration = "passed" if level["calibration"]["passed"] else "failed"
        for q, found in level["at"].items():
            test = ["", "", ""]
            if found["accepted"] and checked["holds"] is not None:
                test = [f"{found['error']:.1%}", f"{found['low']:.1%} to {found['high']:.1%}", calibration]
            rows.append([LEVEL_NAMES[name], q, f"{found['accepted']:,}", f"{found['wrong']:,}", *test])
    return rows


@click.command(short_help="PEPs and q-values for plain lists of scores.")
@click.argument("target", type=click.Path(path_type=Path))
@click.argument("null", type=click.Path(path_type=Path), required=False)
@click.option("--method", type=click.Choice(get_args(PepMethod)), default="spline", show_default=True)
@click.option("-o", "--output-file", type=click.Path(path_type=Path), help="Instead of standard output.")
@click.option("-r", "--reverse", is_flag=True, help="Low scores are better.")
@click.option(
    "-Y", "--tdc-input", "competition", is_flag=True, help="The scores won a competition, so pi0 is not used."
)
@click.option("-d", "--include-negative", "include_null", is_flag=True, help="List the null scores too.")
@click.option("-n", "--number-of-bins", "bins", type=int, default=500, show_default=True)
@click.option("-v", "--verbose", type=int, default=2, help="0 prints nothing but the table.")
@click.option("-s", "--epsilon-step", type=float, hidden=True)
@click.option("-c", "--epsilon-cross-validation", type=float, hidden=True)
@click.option("-g", "--generalized", is_flag=True, hidden=True)
@guarded
def qvality(target: Path, null: Path | None, output_file: Path | None, verbose: int, **options: Any) -> None:
    """Print Score, PEP and q-value for each score in TARGET, given the scores in NULL.

    With one file, it holds p-values. The flags are qvality's.
    """
    from percogrid import tools
    from percogrid.engine.formats.tables.score_lists import read_scores
    from percogrid.writing.destinations import check_destinations, write_text

    if options.pop("generalized"):
        raise UsageError("-g (--generalized) is not supported")
    epsilons = [options.pop("epsilon_step"), options.pop("epsilon_cross_validation")]
    if verbose and any(epsilon is not None for epsilon in epsilons):
        click.echo("Note: -s and -c are ignored; the fit always runs to convergence.", err=True)
    check_destinations([output_file] if output_file else [], [target, null or target], overwrite=True)
    target_scores = read_scores(target, null is None)
    null_scores = read_scores(null) if null else None
    table = tools.qvality(target_scores, null_scores, **options)
    if verbose and not options["competition"]:
        click.echo(f"Selecting pi_0={float(table.schema.metadata[b'pi0']):g}", err=True)
    rows = zip(*table.to_pydict().values(), strict=True)
    lines = ["\t".join(table.column_names), *("\t".join(f"{value:g}" for value in row) for row in rows)]
    if output_file:
        write_text(output_file, lines)
    else:
        click.echo("\n".join(lines))
