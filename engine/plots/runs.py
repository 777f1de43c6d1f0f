"""The charts that set runs side by side, and those of each run alone. `assets/plots.js` draws them."""

from __future__ import annotations

import base64
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import quote

import numpy as np

from percogrid.engine.confidence.classes import UNMODIFIED
from percogrid.engine.plots.figures import Figure
from percogrid.engine.study.quality import QUANTILES, Histogram, RunQuality, StudyQuality
from percogrid.engine.study.sample_columns import dividing_columns, in_natural_order, readable
from percogrid.engine.study.wording import LEVEL_NAMES
from percogrid.engine.summary import RunRecord, Summary

_MODIFICATIONS_SHOWN = 6
_POINTS_IN_ALL = 25_000  # of observed against predicted retention; runs that stand out get more of them
_POINTS_IF_ODD = 300
_KEPT_START = 35  # characters of a long value in a sample's column
_KEPT_END = 24
_MANY_RUNS = 20
_MANY_ROWS = 1000
_AXES = {"retention_time": "retention time", "scan": "scan"}


_Style = Literal["bars", "dots", "stack"]
_ClassKind = Literal["charges", "missed_cleavages", "modifications"]


@dataclass(frozen=True)
class ShownRun:
    """A run, with all that a page shows of it."""

    dataset: str
    record: RunRecord
    quality: RunQuality | None
    flags: Sequence[str]  # what sets it apart
    page: str  # where its dataset is shown; empty on that page itself

    @property
    def name(self) -> str:
        return self.record["name"]

    @property
    def link(self) -> str:
        return f"{self.page}#run={quote(self.name, safe='')}"

    def accepted(self, level: str, q: str) -> int | None:
        return self.record["counts"].get(level, {}).get(q)


def shown_runs(
    summary: Summary, quality: StudyQuality | None, flags: Mapping[str, Sequence[str]], page: str = ""
) -> list[ShownRun]:
    return [
        ShownRun(
            dataset=summary["dataset"],
            record=run,
            quality=quality["runs"][number] if quality else None,
            flags=flags.get(run["name"], ()),
            page=page,
        )
        for number, run in enumerate(summary.get("runs", []))
    ]


def at_most(runs: Sequence[ShownRun], count: int) -> list[ShownRun]:
    """The runs that stand out, and of the others an even sample."""
    odd = [number for number, run in enumerate(runs) if run.flags][:count]
    usual = [number for number, run in enumerate(runs) if not run.flags]
    room = min(count - len(odd), len(usual))
    sampled = [usual[step * len(usual) // room] for step in range(room)]
    return [runs[number] for number in sorted(odd + sampled)]


def chart_by_run(title: str, unit: str, style: _Style, series: Mapping[str, Sequence[float | None]]) -> Figure:
    """A chart of some named series, each of which has a value for every run of the page."""
    rows = [{"name": name, "values": values} for name, values in series.items()]
    return {"kind": "byRun", "title": title, "x": "Run", "y": unit, "style": style, "series": rows}


def side_by_side(runs: Sequence[ShownRun]) -> list[Figure]:
    """A chart for each measure that any of the runs has."""
    charges = sorted(_totals(runs, "charges"))
    missed_cleavages = sorted(_totals(runs, "missed_cleavages"))
    modifications = [name for name, _ in _totals(runs, "modifications").most_common() if name != UNMODIFIED]
    charts = [
        _accepted(runs, "peptides"),
        _accepted(runs, "proteins"),
        _identified(runs),
        _mass_errors(runs),
        _retention_gaps(runs),
    ]
    # A single class would be all of every run.
    if len(charges) > 1:
        charts.append(chart_by_run("Charges by run", "% of PSMs", "stack", _shares(runs, "charges", charges)))
    if len(missed_cleavages) > 1:
        shares = _shares(runs, "missed_cleavages", missed_cleavages)
        charts.append(chart_by_run("Missed cleavages by run", "% of PSMs", "stack", shares))
    shares = _shares(runs, "modifications", modifications[:_MODIFICATIONS_SHOWN])
    charts.append(chart_by_run("Modifications by run", "% of PSMs", "dots", shares))
    return [chart for chart in charts if any(any(series["values"]) for series in chart["series"])]


def _threshold(runs: Sequence[ShownRun], level: str) -> str:
    return "0.01" if any(run.accepted(level, "0.01") for run in runs) else "0.05"


def _accepted(runs: Sequence[ShownRun], level: str) -> Figure:
    q = _threshold(runs, level)
    counts = [run.accepted(level, q) for run in runs]
    return chart_by_run(f"{LEVEL_NAMES[level]} by run", f"At q ≤ {q}", "bars", {"Accepted": counts})


def _identified(runs: Sequence[ShownRun]) -> Figure:
    q = _threshold(runs, "psms")
    shares = [round(100 * (run.accepted("psms", q) or 0) / run.record["spectra"], 1) for run in runs]
    return chart_by_run("Spectra identified", f"% at q ≤ {q}", "bars", {"Identified": shares})


def _mass_errors(runs: Sequence[ShownRun]) -> Figure:
    errors_by_run = [run.quality["mass_errors"] if run.quality else None for run in runs]

    def quantile(share: float) -> list[float | None]:
        return [errors["quantiles"][QUANTILES.index(share)] if errors else None for errors in errors_by_run]

    chart = chart_by_run("Mass error: median and quartiles", "ppm", "dots", {"Median": quantile(0.5)})
    return {**chart, "low": quantile(0.25), "high": quantile(0.75)}


def _retention_gaps(runs: Sequence[ShownRun]) -> Figure:
    fits = [run.quality["elution"] if run.quality else None for run in runs]
    gaps = [fit["error"] if fit else None for fit in fits]
    return chart_by_run("Gap from the predicted retention", "Median, in % of the run", "dots", {"Gap": gaps})


def _totals(runs: Sequence[ShownRun], kind: _ClassKind) -> Counter[str]:
    totals = Counter[str]()
    for run in runs:
        if run.quality:
            totals.update(run.quality[kind])
    return totals


def _shares(runs: Sequence[ShownRun], kind: _ClassKind, names: Sequence[str]) -> dict[str, list[float | None]]:
    """Each named class in per cent of each run's PSMs."""

    def share(quality: RunQuality | None, name: str) -> float | None:
        if not (quality and quality["psms"]):
            return None
        return round(100 * quality[kind].get(name, 0) / quality["psms"], 1)

    return {name: [share(run.quality, name) for run in runs] for name in names}


def overlaps(summary: Summary, quality: StudyQuality | None) -> list[Figure]:
    """The charts of how many runs the accepted rows were found in, and of what each pair of runs has in common."""
    charts: list[Figure] = [
        {
            "kind": "columns",
            "title": f"{LEVEL_NAMES[level]} by number of runs",
            "x": "Found in so many runs",
            "y": LEVEL_NAMES[level],
            "low": 0.5,
            "high": len(counts) + 0.5,
            "counts": counts,
            "whole": True,
            # The few rows that many runs have would vanish beside those of one run.
            "log": len(counts) > _MANY_RUNS and max(counts) > _MANY_ROWS,
        }
        for level, counts in summary.get("overlap", {}).items()
        if any(counts)
    ]
    if charts and quality and quality["shared"] and len(quality["shared"]) > 2:
        both = np.array(quality["shared"])
        either = np.maximum(both.diagonal()[:, None] + both.diagonal() - both, 1)
        per_cent = np.rint(100 * both / either).astype(np.uint8)
        cells = base64.b64encode(per_cent.tobytes()).decode()
        title = "Peptides that two runs share, in %"
        charts.append({"kind": "pairs", "title": title, "x": "Run", "y": "Run", "cells": cells})
    return charts


def run_data(runs: Sequence[ShownRun], with_charts: bool) -> dict[str, Any]:
    """What the page's script knows of each run, and the columns by which it can colour and order them."""
    odd = sum(bool(run.flags) for run in runs)
    points = _POINTS_IN_ALL // max(len(runs), 1)
    points_if_odd = max(points, min(_POINTS_IF_ODD, _POINTS_IN_ALL // max(2 * odd, 1)))
    described = []
    for run in runs:
        entry: dict[str, Any] = {"name": run.name, "page": run.page, "flags": ", ".join(run.flags)}
        if with_charts and run.quality:
            entry["charts"] = _charts_of_run(run.quality, points_if_odd if run.flags else points)
        described.append(entry)
    samples = [run.record.get("sample", {}) for run in runs]
    columns = [sample_column(name, samples) for name in dividing_columns(samples)]
    return {"runs": described, "columns": columns}


def sample_column(name: str, samples: Sequence[Mapping[str, str]]) -> dict[str, Any]:
    """A column's values in order, and for each run the number of its value. Runs without one come last."""
    texts = [sample.get(name, "") for sample in samples]
    values = in_natural_order(set(texts) - {""})
    if "" in texts:
        values.append("")
    numbers = {value: number for number, value in enumerate(values)}
    labels = [shortened(readable(value) or "not given") for value in values]
    return {"name": name, "labels": labels, "ofRun": [numbers[text] for text in texts]}


def shortened(label: str) -> str:
    if len(label) <= _KEPT_START + 1 + _KEPT_END:
        return label
    return f"{label[:_KEPT_START]}…{label[-_KEPT_END:]}"


def _charts_of_run(quality: RunQuality, points: int) -> list[Figure]:
    charts: list[Figure] = []
    timeline = quality["timeline"]
    if timeline:
        axis = _AXES.get(timeline["column"], "time").capitalize()
        charts.append(_columns("PSMs along the run", axis, timeline))
    errors = quality["mass_errors"]
    if errors:
        charts.append(_columns("Mass error", "ppm", errors) | {"zero": True})
    elution = quality["elution"]
    if elution:
        axis = _AXES.get(elution["column"], "time")
        step = math.ceil(len(elution["observed"]) / points)
        charts.append(
            {
                "kind": "points",
                "title": "Observed against predicted retention",
                "x": f"Predicted {axis}",
                "y": f"Observed {axis}",
                "xs": elution["expected"][::step],
                "ys": elution["observed"][::step],
            }
        )
    modifications = dict(list(quality["modifications"].items())[:_MODIFICATIONS_SHOWN])
    for title, counts in (
        ("Charges", quality["charges"]),
        ("Missed cleavages", quality["missed_cleavages"]),
        ("Modifications", modifications),
    ):
        if set(counts) - {"unknown"}:
            charts.append({"kind": "classes", "title": title, "x": "PSMs", "counts": list(counts.items())})
    return charts


def _columns(title: str, axis: str, histogram: Histogram) -> Figure:
    bins = {"low": histogram["low"], "high": histogram["high"], "counts": histogram["counts"]}
    return {"kind": "columns", "title": title, "x": axis, "y": "PSMs", **bins}
