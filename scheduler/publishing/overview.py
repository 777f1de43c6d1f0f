"""The batch overview: a row for each dataset in the output folder and for each of its runs."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any
from urllib.parse import quote

import pyarrow as pa

from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.plots.report import render_overview
from percogrid.engine.plots.views import batch_view
from percogrid.engine.study.outliers import run_figures, standing_out
from percogrid.engine.study.wording import other_warnings
from percogrid.engine.summary import RunRecord, Summary
from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import move, storage_errors
from percogrid.nodes.store.results import REPORT_FILE, read_quality, read_summary
from percogrid.scheduler.planning.datasets import OVERVIEW
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.publishing.output import Output

COLUMNS = (
    *("dataset", "run", "status", "psms_read", "spectra", "psms_q01", "peptides_q01", "proteins_q01"),
    *("psms_q05", "peptides_q05", "proteins_q05", "psms_within_run_q01", "identified_share", "outlier", "note"),
)
Row = dict[str, Any]  # by column; those that do not apply are left out
_PAGE_MARK = b'<meta name="generator" content="percogrid'


def write_overview(output: Output, outcomes: Sequence[Outcome]) -> None:
    """Write overview.tsv and overview.html, unless they would stay as they are."""
    with storage_errors(output.folder):
        summaries = {path.name: read_summary(path) for path in output.folder.iterdir()}
        found = {name: summary for name, summary in summaries.items() if summary and "runs" in summary}
        rows = overview_rows(found, outcomes)
        failed = {outcome.dataset for outcome in outcomes if outcome.error}
        batch = batch_view(
            {name: summary for name, summary in found.items() if name not in failed},
            lambda name: read_quality(output.folder / name),
            lambda name: f"./{quote(name, safe='')}/{REPORT_FILE}",
        )
        _write_both(output, overview_tsv(rows), partial(render_overview, rows, batch))


def overview_tsv(rows: Sequence[Row]) -> bytes:
    """The rows as text."""
    table = pa.table({name: [row.get(name) for row in rows] for name in COLUMNS})
    return b"".join(tsv_lines(table.schema, [table], None))


def _write_both(output: Output, table: bytes, render_page: Callable[[str], bytes]) -> None:
    """Write the table and the page. The page holds the table's checksum, so an edited table is known and set aside."""
    table_path = output.folder / f"{OVERVIEW}.tsv"
    page_path = output.folder / f"{OVERVIEW}.html"
    old_table = table_path.read_bytes() if shared.is_file(table_path) else b""
    old_page = page_path.read_bytes() if shared.is_file(page_path) else b""
    files = [
        (table_path, table, old_table, _checksum(old_table).encode() in old_page),
        (page_path, render_page(_checksum(table)), old_page, _PAGE_MARK in old_page),
    ]
    for path, content, old, is_ours in files:
        if content == old:
            continue
        if path.exists() and not is_ours:
            path.rename(output.set_aside(path.name))
        draft = output.store.new_scratch() / path.name
        draft.write_bytes(content)
        move(draft, path)


def _checksum(table: bytes) -> str:
    return hashlib.sha256(table).hexdigest()


def overview_rows(summaries: Mapping[str, Summary], outcomes: Sequence[Outcome]) -> list[Row]:
    """A row for each dataset, followed by one for each of its runs."""
    failed = {outcome.dataset: outcome for outcome in outcomes if outcome.error}
    sections = {name: _result_rows(name, summary) for name, summary in summaries.items() if name not in failed}
    for name, outcome in failed.items():
        note = f"{outcome.error}{'; its folder holds an earlier result' if name in summaries else ''}"
        sections[name] = [{"dataset": name, "run": "", "status": "failed", "note": note}]
        sections[name] += [_failed_run(name, *failure) for failure in outcome.failed_runs.items()]

    flags = standing_out({name: run_figures(summary) for name, summary in summaries.items() if name not in failed})
    for name, by_run in flags.items():
        for row in sections[name][1:]:
            row["outlier"] = "; ".join(by_run.get(row["run"], []))
    return [row for name in sorted(sections) for row in sections[name]]


def _result_rows(name: str, summary: Summary) -> list[Row]:
    runs: list[Row] = [
        {
            "dataset": name,
            "run": run["name"],
            "status": "done",
            "psms_within_run_q01": run["counts"]["psms_within_run"]["0.01"],
            **_figures(run, run["spectra"]),
        }
        for run in summary["runs"]
    ]
    note = "NOT TRUSTED; " if summary["trusted"] is False else ""
    warnings = other_warnings(summary["findings"])
    if warnings:
        note += f"{len(warnings)} warning(s)"
    whole = {
        "dataset": name,
        "run": "",
        "status": "done" if summary["complete"] else "incomplete",
        "note": note,
        **_figures(summary, sum(run["spectra"] for run in runs)),
    }
    return [whole, *runs, *(_failed_run(name, run["name"], run["error"]) for run in summary["missing_runs"])]


def _failed_run(dataset: str, run: str, error: str) -> Row:
    return {"dataset": dataset, "run": run, "status": "failed", "note": error}


def _figures(record: Summary | RunRecord, spectra: int) -> Row:
    counts = record["counts"]
    accepted = {
        f"{level}_q{threshold[2:]}": counts[level][threshold]
        for level in ("psms", "peptides", "proteins")
        for threshold in counts.get(level, ())
    }
    share = round(counts["psms"]["0.01"] / spectra, 4)
    return {"psms_read": record["psms_read"], "spectra": spectra, "identified_share": share, **accepted}
