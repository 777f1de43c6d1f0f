"""What a command prints when it ends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from percogrid.engine.errors import InputError, PercogridError
from percogrid.engine.study.lists import list_counts, site_lines
from percogrid.engine.study.wording import LEVEL_NAMES, gain_note, outlier_lines, telling_q, warning_lines, zero_lines
from percogrid.engine.summary import Counts, match_levels
from percogrid.engine.verdict import Verdict

if TYPE_CHECKING:
    from percogrid.results import JobResult, Result

_GROUPS_SHOWN = 12


def shown(path: Path) -> Path:
    """A path as the user would type it."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def single_result(job: JobResult) -> Result:
    """A job's only result, for commands whose files have no place to say that a run is missing."""
    if job.failed_runs:
        raise InputError("\n".join(job.failed_runs.values()))
    if job.failed_datasets:
        raise PercogridError("\n".join(job.failed_datasets.values()))
    return next(iter(job.datasets.values()))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print a table, with the first column aligned to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *values in rows:
        cells = [value.rjust(width) for value, width in zip(values, widths[1:], strict=True)]
        click.echo("  ".join([name.ljust(widths[0]), *cells]).rstrip())


def print_verdict(verdict: Verdict) -> None:
    if not verdict.is_sound:
        click.echo("\n  - ".join(verdict.lines), err=True)


def print_findings(results: Sequence[Result]) -> None:
    """Print the verdicts and the warnings, on standard error."""
    for result in results:
        print_verdict(result.verdict)
    for line in warning_lines({result.name: result.findings for result in results}):
        click.echo(line, err=True)


def print_counts(results: Sequence[Result]) -> None:
    """Print the findings, the accepted targets of each dataset, and where its files are."""
    print_findings(results)
    if not results:
        return
    only = results[0] if len(results) == 1 else None
    _print_decoy_marks(results)
    print_table(_result_rows(results))
    gain = gain_note(only.summary) if only and only.trusted else None
    if gain:
        click.echo(gain)
    for line in site_lines([result.summary for result in results]):
        click.echo(line)
    for line in zero_lines({result.name: list_counts(result.summary) for result in results}, "in the report"):
        click.echo(line)
    if only and telling_q(only.summary["counts"].get("peptides", {})) == 0.05:
        click.echo(f"For tables at 5%: percogrid export {shown(only.path)} --format matrices --q 0.05 -o FOLDER")
    _print_outliers(results)
    for result in results:
        _print_groups(result)
        _print_quantification(result, prefix="" if only else f"{result.name}: ")
        if result.summary.get("entrapment", {}).get("holds"):
            click.echo(f"{result.name}: {result.summary['entrapment']['verdict']}")
    if only:
        click.echo(f"Results:  {shown(only.path)}\nReport:   {shown(only.report)}")


def _print_decoy_marks(results: Sequence[Result]) -> None:
    marks = [run["decoy_mark"] for result in results for run in result.summary.get("runs", [])]
    marks += [mark for result in results for mark in result.summary.get("decoy_marks", [])]
    marks += [further for mark in marks if mark for further in mark.get("also", ())]
    named = sorted({f"the {mark['place']} {mark['text']!r}" for mark in marks if mark})
    if named:
        click.echo(f"Decoy proteins carry {' or '.join(named)}.")


def count_rows(datasets: Mapping[str, Mapping[str, Counts]]) -> list[list[str]]:
    """A header, and each dataset's accepted targets in every list that any of them has."""
    levels = [level for level in LEVEL_NAMES if any(level in counts for counts in datasets.values())]
    rows = [["Targets at q <= 0.01", *(LEVEL_NAMES[level] for level in levels)]]
    for name, counts in datasets.items():
        rows.append([name, *(f"{counts[level]['0.01']:,}" if level in counts else "" for level in levels)])
    return rows


def _result_rows(results: Sequence[Result]) -> list[list[str]]:
    """The accepted targets of each dataset. A lone one is compared with Mascot's thresholds, if it has them."""
    datasets = {}
    for result in results:
        name = result.name if result.verdict.is_sound else f"{result.name} ({result.verdict.label})"
        datasets[name] = list_counts(result.summary)
    rows = count_rows(datasets)
    if len(results) == 1:
        blanks = ["" for _ in rows[0][2:]]
        for name, baseline in results[0].summary.get("psms", {}).get("baselines", {}).items():
            rows.append([f"  by Mascot's {name}", f"{baseline['accepted']['0.01']:,}", *blanks])
    return rows


def _print_outliers(results: Sequence[Result]) -> None:
    from percogrid.engine.study.outliers import run_figures, standing_out

    for line in outlier_lines(standing_out({result.name: run_figures(result.summary) for result in results})):
        click.echo(line)


def _print_quantification(result: Result, prefix: str) -> None:
    """Print what has abundances, and what became of the accepted PSMs."""
    if "quantification" not in result.summary:
        return
    record = result.summary["quantification"]
    *firsts, last = (f"{counts['measured']:,} {level}" for level, counts in record["levels"].items())
    measured = f"{', '.join(firsts)} and {last}" if firsts else last
    samples = "1 sample" if len(record["samples"]) == 1 else f"{len(record['samples']):,} samples"
    click.echo(f"{prefix}Quantified {measured} in {samples} ({record['method']}).")
    psms = record["psms"]
    reasons = ", ".join(f"{count:,} ({reason})" for reason, count in psms["dropped"].items())
    others = f" Left out: {reasons}." if reasons else ""
    click.echo(f"{prefix}{psms['kept']:,} of {psms['read']:,} accepted PSMs found an intensity.{others}")


def _print_groups(result: Result) -> None:
    """Print what each group of --fdr-groups accepts by its own q-values, from the largest."""
    levels = [level.get("groups", []) for level in match_levels(result.summary).values()]
    if not levels:
        return
    psms, peptides = ({group["name"]: f"{group['accepted']['0.01']:,}" for group in groups} for groups in levels)
    rows = [[f"  {name}", count, peptides.get(name, "")] for name, count in psms.items()]
    if rows:
        totals = [f"{sum(group['accepted']['0.01'] for group in groups):,}" for groups in levels]
        header = [f"{result.name}, at group_q_value <= 0.01", "PSMs", "Peptides"]
        print_table([header, ["  all groups, as exported", *totals], *rows[:_GROUPS_SHOWN]])
    if len(rows) > _GROUPS_SHOWN:
        click.echo(f"  and {len(rows) - _GROUPS_SHOWN:,} more groups, which summary.json lists")
