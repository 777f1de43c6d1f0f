"""What a command prints when it ends."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from percogrid.engine.errors import InputError, PercogridError

if TYPE_CHECKING:
    from percogrid.results import JobResult, Result

LEVELS = {"psms": "PSMs", "peptides": "Peptides", "proteins": "Protein groups"}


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


def print_counts(results: Sequence[Result]) -> None:
    """The warnings, the accepted targets of each dataset, and where its files are."""
    for result in (result for result in results if result.trusted is False):
        click.echo(f"NOT TRUSTED: the error rates of {result.name} cannot be relied on.", err=True)
        click.echo("".join(f"  - {doubt}\n" for doubt in result.summary["doubts"]), err=True, nl=False)
    for result in results:
        errors = tuple(run["error"] for run in result.summary.get("missing_runs", []))
        for warning in result.warnings:
            if not (warning.endswith(errors) or warning in result.summary["doubts"]):  # those have their own place
                click.echo(f"Warning: {f'{result.name}: ' if len(results) > 1 else ''}{warning}", err=True)
    if not results:
        return
    marks = [run["decoy_mark"] for result in results for run in result.summary.get("runs", [])]
    marks += [mark for result in results for mark in result.summary.get("decoy_marks", [])]
    if named := sorted({f"the {mark['place']} {mark['text']!r}" for mark in marks if mark}):
        click.echo(f"Decoy proteins carry {' or '.join(named)}.")
    levels = [level for level in LEVELS if any(level in result.levels for result in results)]
    rows = [["Targets at q <= 0.01", *(LEVELS[level] for level in levels)]]
    for result in results:
        name = (
            result.name
            + ("" if result.summary["complete"] else " (incomplete)")
            + " (NOT TRUSTED)" * (result.trusted is False)
        )
        counts = result.summary["counts"]
        rows.append([name, *(f"{counts[level]['0.01']:,}" if level in counts else "" for level in levels)])
    if len(results) == 1:
        for name, found in results[0].summary.get("psms", {}).get("baselines", {}).items():
            rows.append([f"  by Mascot's {name}", f"{found['accepted']['0.01']:,}", *[""] * (len(levels) - 1)])
    print_table(rows)
    for result in results:
        _explain_zeros(result)
        if result.summary.get("entrapment", {}).get("holds"):
            click.echo(f"{result.name}: {result.summary['entrapment']['verdict']}")
    if len(results) == 1:
        click.echo(f"Results:  {shown(results[0].path)}\nReport:   {shown(results[0].report)}")


def _explain_zeros(result: Result) -> None:
    """Counting decoys needs 100 discoveries to show 1%, so a small search can have none there and many at 5%."""
    counts = result.summary["counts"]
    if found := [f"{LEVELS[level]} {n['0.05']:,}" for level, n in counts.items() if n["0.05"] and not n["0.01"]]:
        click.echo(f"{result.name}: too few to show 1%. At q <= 0.05: {', '.join(found)}.")
