"""The rows of a result's samples: one for each run and channel, with all that the job was told of it.

The summary has only one merged row for each run. So the sample table is read again, if it still says the same.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.tables.samples import SampleTable, read_samples
from percogrid.engine.formats.writers.sdrf import MODIFICATIONS, Cells
from percogrid.engine.quantification.design import (
    CHANNEL_COLUMNS,
    SAMPLE_COLUMNS,
    DescribedRow,
    isobaric_design,
    rows_of_runs,
)
from percogrid.engine.study.sample_columns import short_name, values_in
from percogrid.engine.study.samples import KnownRun, Samples, runs_meant, with_samples
from percogrid.engine.summary import QuantificationRecord, Summary


class GivenRow(NamedTuple):
    run: str
    file: str  # as the sample table names the run; empty if it does not
    cells: Cells


def given_rows(summary: Summary, findings: list[Finding]) -> list[GivenRow]:
    """The rows in the order of the runs. A run that no table describes has one without cells."""
    path = summary["samples"]["path"] if "samples" in summary else None
    table = _unchanged_table(Path(path), summary) if path else None
    if table:
        return _rows_of_table(summary, table)
    if path:
        message = (
            f"{path} has gone or changed since the result was made. The export has what the result kept of it, which "
            "may lack the data files' names, and the values in which the rows of one run differ."
        )
        findings.append(warning("unfit-for-archive", message, "Run the job again with --samples, which is quick."))
    record = summary.get("quantification")
    channels = _quantified_channels(record) if record else {}
    return [row for run in summary["runs"] for row in _kept_rows(run["name"], run.get("sample", {}), channels)]


def _unchanged_table(path: Path, summary: Summary) -> SampleTable | None:
    problems: list[str] = []
    table = read_samples(path, problems) if path.is_file() else None
    if table is None or problems:
        return None
    if any(row.dataset == summary["dataset"] for row in table.rows):
        table = replace(table, rows=tuple(row for row in table.rows if row.dataset in ("", summary["dataset"])))
    described, _ = with_samples(summary, Samples(table))
    columns = {name for row in table.rows for name, _ in row.cells}
    for now, then in zip(described["runs"], summary["runs"], strict=True):
        if now["sample"] != {name: text for name, text in then["sample"].items() if name in columns}:
            return None
    record = summary.get("quantification")
    return table if not (record and record["plexes"]) or _has_same_plexes(table, summary, record) else None


def _has_same_plexes(table: SampleTable, summary: Summary, record: QuantificationRecord) -> bool:
    """Whether each channel still holds its sample. Merged rows would not show that two were swapped."""
    runs = KnownRun.all_of(summary)[: len(summary["runs"])]
    try:
        design = isobaric_design(rows_of_runs(runs, Samples(table)), record["reference"])
    except InputError:
        return False
    now = sorted(list(group.channels.values()) for group in design.groups)
    return now == sorted(list(channels.values()) for channels in record["plexes"].values())


def _rows_of_table(summary: Summary, table: SampleTable) -> list[GivenRow]:
    by_run = defaultdict(list)
    for row, found in runs_meant(table.rows, KnownRun.all_of(summary)).items():
        if len(found) == 1:
            by_run[found[0]].append(row)
    rows = []
    for number, run in enumerate(summary["runs"]):
        sample = run["sample"]
        # Rows that contradict each other were not used.
        used = {row.cells: row for row in by_run[number] if all(name in sample for name, _ in row.cells)}
        for row in used.values():
            of_manifest = [(name, text) for name, text in sample.items() if name not in dict(row.cells)]
            rows.append(GivenRow(run["name"], row.run, [*row.as_given, *of_manifest]))
        if not used:
            rows.append(GivenRow(run["name"], "", list(sample.items())))
    return rows


def _quantified_channels(record: QuantificationRecord) -> dict[str, list[dict[str, str]]]:
    """The cells that the quantification has for each channel, by run."""
    channels = defaultdict(list)
    for sample in record["samples"]:
        others = {
            name: text
            for name, text in sample["columns"].items()
            if short_name(name) not in (*SAMPLE_COLUMNS, *CHANNEL_COLUMNS)
        }
        for place in sample["measurements"]:
            for run in (run for fraction in place["fractions"] for run in fraction if place["channel"]):
                channels[run].append({"sample": sample["name"], "channel": place["channel"] or "", **others})
    return channels


def _kept_rows(run: str, sample: Mapping[str, str], channels: Mapping[str, list[dict[str, str]]]) -> list[GivenRow]:
    is_multiplexed = len(values_in(DescribedRow(run, dict(sample)).cell(CHANNEL_COLUMNS) or "")) > 1
    shared: Cells = []
    for name, text in sample.items():
        if name.casefold() == MODIFICATIONS:
            shared += [(name, value) for value in values_in(text)]
        elif not is_multiplexed or len(values_in(text)) == 1:
            shared.append((name, text))
    if is_multiplexed and run not in channels:
        shared.append(("channel", "unknown"))
    names = {name for name, _ in shared}
    return [
        GivenRow(run, "", [*((name, text) for name, text in cells.items() if name not in names), *shared])
        for cells in channels.get(run, [{}])
    ]
