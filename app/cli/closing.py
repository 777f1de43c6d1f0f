"""What a command prints when it ends."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from percogrid.engine.errors import InputError, PercogridError
from percogrid.engine.study.wording import LEVEL_NAMES, gain_note, outlier_lines, telling_q, warning_lines, zero_lines
from percogrid.engine.verdict import Verdict

if TYPE_CHECKING:
    from percogrid.results import JobResult, Result

LEVELS = LEVEL_NAMES
_GROUPS_SHOWN = 12


def shown(path: Path) -> Path:
    """A path as the user would type it."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def single_result(job: JobResult) -> Result:
    """For commands whose files have no place to say that a run is missing."""
    if job.failed_runs:
        raise InputError("\n".join(job.failed_runs.values()))
    if job.failed_datasets:
        raise PercogridError("\n".join(job.failed_datasets.values()))
    return next(iter(job.datasets.values()))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *values in rows:
        cells = [value.rjust(width) for value, width in zip(values, widths[1:], strict=True)]
        click.echo("  ".join([name.ljust(widths[0]), *cells]).rstrip())


def print_verdict(verdict: Verdict) -> None:
    if not verdict.is_sound:
        click.echo("\n  - ".join(verdict.lines), err=True)


def print_findings(results: Sequence[Result]) -> None:
    """The verdicts and the warnings, on standard error."""
    for result in results:
        print_verdict(result.verdict)
    for line in warning_lines({result.name: result.findings for result in results}):
        click.echo(line, err=True)


def print_counts(results: Sequence[Result]) -> None:
    """The findings, the accepted targets of each dataset, and where its files are."""
    print_findings(results)
    if not results:
        return
    marks = [run["decoy_mark"] for result in results for run in result.summary.get("runs", [])]
    marks += [mark for result in results for mark in result.summary.get("decoy_marks", [])]
    marks += [further for mark in marks if mark for further in mark.get("also", ())]
    named = sorted({f"the {mark['place']} {mark['text']!r}" for mark in marks if mark})
    if named:
        click.echo(f"Decoy proteins carry {' or '.join(named)}.")
    levels = [level for level in LEVELS if any(level in result.levels for result in results)]
    rows = [["Targets at q <= 0.01", *(LEVELS[level] for level in levels)]]
    for result in results:
        name = result.name if result.verdict.is_sound else f"{result.name} ({result.verdict.label})"
        counts = result.summary["counts"]
        rows.append([name, *(f"{counts[level]['0.01']:,}" if level in counts else "" for level in levels)])
    if len(results) == 1:
        for name, found in results[0].summary.get("psms", {}).get("baselines", {}).items():
            rows.append([f"  by Mascot's {name}", f"{found['accepted']['0.01']:,}", *[""] * (len(levels) - 1)])
    print_table(rows)
    if len(results) == 1 and results[0].trusted and (gain := gain_note(results[0].summary)):
        click.echo(gain)
    for line in zero_lines({result.name: result.summary["counts"] for result in results}, "in the report"):
        click.echo(line)
    if len(results) == 1 and telling_q(results[0].summary["counts"].get("peptides", {})) == 0.05:
        click.echo(f"For tables at 5%: percogrid export {shown(results[0].path)} --format matrices --q 0.05 -o FOLDER")
    _print_outliers(results)
    for result in results:
        _print_groups(result)
        if result.summary.get("entrapment", {}).get("holds"):
            click.echo(f"{result.name}: {result.summary['entrapment']['verdict']}")
    if len(results) == 1:
        click.echo(f"Results:  {shown(results[0].path)}\nReport:   {shown(results[0].report)}")


def _print_outliers(results: Sequence[Result]) -> None:
    from percogrid.engine.study.outliers import run_figures, standing_out

    for line in outlier_lines(standing_out({result.name: run_figures(result.summary) for result in results})):
        click.echo(line)


def _print_groups(result: Result) -> None:
    """What each group of --fdr-groups accepts by its own q-values, from the largest."""
    levels = [result.summary.get(level, {}).get("groups", []) for level in ("psms", "peptides")]
    psms, peptides = ({group["name"]: f"{group['accepted']['0.01']:,}" for group in own} for own in levels)
    rows = [[f"  {name}", count, peptides.get(name, "")] for name, count in psms.items()]
    if rows:
        print_table([[f"{result.name}, at group_q_value <= 0.01", "PSMs", "Peptides"], *rows[:_GROUPS_SHOWN]])
    if len(rows) > _GROUPS_SHOWN:
        click.echo(f"  and {len(rows) - _GROUPS_SHOWN:,} more groups, which summary.json lists")
