"""The charts that set runs side by side, and those of each run alone. `assets/plots.js` draws them."""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import numpy as np

from percogrid.engine.confidence.classes import UNMODIFIED
from percogrid.engine.plots.figures import Figure, Record
from percogrid.engine.study.quality import RunQuality, StudyQuality
from percogrid.engine.study.sample_columns import dividing_columns, in_natural_order, readable
from percogrid.engine.study.wording import LEVEL_NAMES

_MODIFICATIONS_SHOWN = 6
_POINTS_IN_ALL = 25_000  # of observed against predicted retention; runs that stand out get more of them
_POINTS_IF_ODD = 300
_LONGEST_VALUE = 60  # of a sample's column
_AXES = {"retention_time": "retention time", "scan": "scan"}


@dataclass(frozen=True)
class ShownRun:
    dataset: str
    record: Record  # from the summary
    quality: RunQuality | None
    flags: Sequence[str]  # what sets it apart
    page: str  # where its dataset is shown; empty on that page itself

    @property
    def name(self) -> str:
        return str(self.record["name"])

    @property
    def link(self) -> str:
        return f"{self.page}#run={quote(self.name, safe='')}"

    def accepted(self, level: str, q: str) -> int | None:
        count: int | None = self.record["counts"].get(level, {}).get(q)
        return count


def shown_runs(
    summary: Record, quality: StudyQuality | None, flags: Mapping[str, Sequence[str]], page: str = ""
) -> list[ShownRun]:
    return [
        ShownRun(summary["dataset"], run, quality["runs"][at] if quality else None, flags.get(run["name"], ()), page)
        for at, run in enumerate(summary.get("runs", []))
    ]


def at_most(runs: Sequence[ShownRun], count: int) -> list[ShownRun]:
    """Those that stand out, and of the others an even sample."""
    odd = [at for at, run in enumerate(runs) if run.flags][:count]
    usual = [at for at, run in enumerate(runs) if not run.flags]
    room = min(count - len(odd), len(usual))
    return [runs[at] for at in sorted(odd + [usual[step * len(usual) // room] for step in range(room)])]


def side_by_side(runs: Sequence[ShownRun]) -> list[Figure]:
    """A chart for each measure that any of the runs has."""

    def counts(level: str) -> tuple[str, list[int | None]]:
        q = "0.01" if any(run.accepted(level, "0.01") for run in runs) else "0.05"
        return q, [run.accepted(level, q) for run in runs]

    def chart(title: str, unit: str, style: str, **series: Sequence[float | None]) -> Figure:
        rows = [{"name": name, "values": values} for name, values in series.items()]
        return {"kind": "byRun", "title": title, "x": "Run", "y": unit, "style": style, "series": rows}

    def measured(part: str, value: Callable[[Any], float]) -> list[float | None]:
        return [value(found) if (found := dict[str, Any](run.quality or {}).get(part)) else None for run in runs]

    def quantile(at: int) -> list[float | None]:
        return measured("mass_errors", lambda errors: errors["quantiles"][at])

    def shares(title: str, part: str, style: str, names: Sequence[str]) -> Figure:
        names = names if len(names) > 1 or style != "stack" else []  # one class is all of every run
        rows = [{"name": name, "values": [_share(run.quality, part, name) for run in runs]} for name in names]
        return {**chart(title, "% of PSMs", style), "series": rows}

    q, psms = counts("psms")
    identified = [round(100 * (count or 0) / run.record["spectra"], 1) for run, count in zip(runs, psms, strict=True)]
    modifications = [name for name, _ in _totals(runs, "modifications").most_common() if name != UNMODIFIED]
    charts = [
        *(
            chart(f"{name} by run", f"At q ≤ {own_q}", "bars", Accepted=accepted)
            for name, (own_q, accepted) in ((LEVEL_NAMES[level], counts(level)) for level in ("peptides", "proteins"))
        ),
        chart("Spectra identified", f"% at q ≤ {q}", "bars", Identified=identified),
        {
            **chart("Mass error: median and quartiles", "ppm", "dots", Median=quantile(2)),
            "low": quantile(1),
            "high": quantile(3),
        },
        chart(
            "Gap from the predicted retention",
            "Median, in % of the run",
            "dots",
            Gap=measured("elution", lambda fit: fit["error"]),
        ),
        shares("Charges by run", "charges", "stack", sorted(_totals(runs, "charges"))),
        shares("Missed cleavages by run", "missed_cleavages", "stack", sorted(_totals(runs, "missed_cleavages"))),
        shares("Modifications by run", "modifications", "dots", modifications[:_MODIFICATIONS_SHOWN]),
    ]
    return [chart for chart in charts if any(any(series["values"]) for series in chart["series"])]


def _totals(runs: Sequence[ShownRun], part: str) -> Counter[str]:
    totals = Counter[str]()
    for run in runs:
        totals.update(dict[str, Any](run.quality or {}).get(part))
    return totals


def _share(quality: Record | None, part: str, name: str) -> float | None:
    return round(100 * quality[part].get(name, 0) / quality["psms"], 1) if quality and quality["psms"] else None


def overlaps(summary: Record, quality: StudyQuality | None) -> list[Figure]:
    """In how many runs the accepted rows were found, and what each pair of runs has in common."""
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
            "log": len(counts) > 20
            and max(counts) > 1000,  # the few that many runs have would vanish beside those of one run
        }
        for level, counts in summary.get("overlap", {}).items()
        if any(counts)
    ]
    if charts and quality and quality["shared"] and len(quality["shared"]) > 2:
        both = np.array(quality["shared"])
        either = np.maximum(both.diagonal()[:, None] + both.diagonal() - both, 1)
        cells = base64.b64encode(np.rint(100 * both / either).astype(np.uint8).tobytes()).decode()
        title = "Peptides that two runs share, in %"
        charts.append({"kind": "pairs", "title": title, "x": "Run", "y": "Run", "cells": cells})
    return charts


def run_data(runs: Sequence[ShownRun], with_charts: bool) -> dict[str, Any]:
    """What the page's script knows of each run, and the columns by which it can colour and order them."""
    odd = sum(bool(run.flags) for run in runs)
    points = _POINTS_IN_ALL // max(len(runs), 1)
    points_if_odd = max(points, min(_POINTS_IF_ODD, _POINTS_IN_ALL // max(2 * odd, 1)))
    described = [
        {"name": run.name, "page": run.page, "flags": ", ".join(run.flags)}
        | (
            {"charts": _alone(run.quality, points_if_odd if run.flags else points)}
            if with_charts and run.quality
            else {}
        )
        for run in runs
    ]
    samples = [run.record.get("sample", {}) for run in runs]
    columns = [_column(name, [own.get(name, "") for own in samples]) for name in dividing_columns(samples)]
    return {"runs": described, "columns": columns}


def _column(name: str, texts: Sequence[str]) -> dict[str, Any]:
    """Its values in order, and for each run the number of its own. Runs without one come last."""
    values = in_natural_order(set(texts) - {""}) + [""] * ("" in texts)
    numbers = {value: at for at, value in enumerate(values)}
    labels = [readable(value) or "not given" for value in values]
    labels = [own if len(own) <= _LONGEST_VALUE else f"{own[:35]}…{own[36 - _LONGEST_VALUE :]}" for own in labels]
    return {"name": name, "labels": labels, "ofRun": [numbers[text] for text in texts]}


def _alone(quality: RunQuality, points: int) -> list[Figure]:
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
        step = -(-len(elution["observed"]) // points)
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


def _columns(title: str, axis: str, histogram: Record) -> Figure:
    bins = {name: histogram[name] for name in ("low", "high", "counts")}
    return {"kind": "columns", "title": title, "x": axis, "y": "PSMs", **bins}
