"""The charts that set the samples of a quantified dataset side by side, and those of one protein or peptide."""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean, median
from typing import Any, Literal, NamedTuple

import numpy as np

from percogrid.engine.plots.figures import Figure
from percogrid.engine.plots.runs import chart_by_run, sample_column, shortened
from percogrid.engine.quantification.quality import SampleFigures, SampleQuality, thinned
from percogrid.engine.quantification.swaps import conditions_of
from percogrid.engine.study.sample_columns import dividing_columns
from percogrid.engine.study.wording import LEVEL_NAMES, NOUNS
from percogrid.engine.summary import QuantificationRecord

_MOST_SAMPLES = 1000  # of the first page, so that a report can be mailed
_MOST_COLUMNS = 12
_LEAST_REPLICATES = 3  # which the search for swaps needs
_UNKNOWN_CELL = 255

Profile = Mapping[str, float]  # log2 abundances by sample


class PeptideProfile(NamedTuple):
    proforma: str
    role: str  # in its group: unique, razor or shared. Empty for a site
    is_counted: bool  # for the group's abundance
    values: Profile


def samples_view(record: QuantificationRecord, quality: SampleQuality) -> dict[str, Any]:
    """The values of abundances.html."""
    level = quality["level"]
    shown = thinned(range(len(record["samples"])), quality["samples"], _MOST_SAMPLES)
    figures = [quality["samples"][at] for at in shown]
    measured = max(record["levels"][level]["measured"], 1)
    missing = [round(100 - 100 * record["samples"][at]["counts"][level] / measured, 1) for at in shown]
    charts = [*_components(quality, figures), *_correlations(quality, shown), _distributions(level, figures)]
    if len(shown) > 1:
        signals = [sample["signal"] for sample in figures]
        title = "Signal before normalisation" if record["normalised"] else "Signal, which was not normalised"
        signal = _by_sample(title, "log2, against the median", "dots", {"Signal": signals})
        charts += [
            {**signal, "low": [0] * len(shown), "high": signals},
            _by_sample("Missing values", f"% of the {NOUNS[level]}", "bars", {"Missing, in %": missing}),
            _completeness(quality),
        ]
    sizes = Counter(filter(None, conditions_of(record)))
    return {
        "level": level,
        "rows": quality["rows"],
        "correlated": len(quality["correlated"]),
        "data": sample_data(record, quality, shown),
        "charts": charts if quality["rows"] else [],
        "has_odd_samples": any(map(_flags, figures)),
        "has_replicates": len(sizes) > 1 and max(sizes.values()) >= _LEAST_REPLICATES,
    }


def sample_data(record: QuantificationRecord, quality: SampleQuality | None, shown: Sequence[int]) -> dict[str, Any]:
    """What the page's script knows of some samples, in the shape that `run_data` has for runs."""
    described = []
    columns = []
    for at in shown:
        sample = record["samples"][at]
        flags = _flags(quality["samples"][at]) if quality else ""
        described.append({"name": shortened(sample["name"]), "flags": flags})
        plexes = {place["plex"] for place in sample["measurements"]}
        columns.append(dict(sample["columns"]))
        columns[-1].pop("sample", None)
        if record["plexes"]:
            columns[-1]["plex"] = "several" if len(plexes) > 1 else str(plexes.pop())
    dividing = dividing_columns(columns)[:_MOST_COLUMNS]
    return {"runs": described, "columns": [sample_column(name, columns) for name in dividing]}


def _flags(figures: SampleFigures) -> str:
    resembles = [f"resembles {shortened(figures['resembles'])}"] if figures["resembles"] else []
    return ", ".join([*figures["faults"], *resembles])


def _by_sample(
    title: str, unit: str, style: Literal["bars", "dots"], series: Mapping[str, Sequence[float | None]]
) -> Figure:
    return {**chart_by_run(title, unit, style, series), "x": "Sample"}


def _distributions(level: str, figures: Sequence[SampleFigures]) -> Figure:
    low, middle, high = zip(*(sample["quartiles"] or (None, None, None) for sample in figures), strict=True)
    chart = _by_sample(f"{LEVEL_NAMES[level]}: median and quartiles", "log2 abundance", "dots", {"Median": middle})
    return {**chart, "low": low, "high": high}


def _components(quality: SampleQuality, figures: Sequence[SampleFigures]) -> list[Figure]:
    """The first component against the second. The third is left to the tooltip."""
    if len(quality["explained"]) < 2:
        return []
    across, up = (f"PC{at + 1}, {quality['explained'][at]:.0%} of variance" for at in range(2))
    scores = [sample["components"] for sample in figures]
    return [{"kind": "components", "title": "Principal components", "x": across, "y": up, "scores": scores}]


def _correlations(quality: SampleQuality, shown: Sequence[int]) -> list[Figure]:
    places = {at: place for place, at in enumerate(shown)}
    kept = [row for row, at in enumerate(quality["correlated"]) if at in places]
    if not kept:
        return []
    values = np.array(quality["correlations"], dtype=float)[np.ix_(kept, kept)]
    cells = np.nan_to_num(np.rint(100 * values) + 100, nan=_UNKNOWN_CELL).astype(np.uint8)
    chart = {"kind": "correlations", "title": "Correlation between samples", "x": "Sample", "y": "Sample"}
    members = [places[quality["correlated"][row]] for row in kept]
    return [{**chart, "members": members, "cells": base64.b64encode(cells.tobytes()).decode()}]


def _completeness(quality: SampleQuality) -> Figure:
    counts = quality["completeness"]
    name = LEVEL_NAMES[quality["level"]]
    bins = {"low": 0.5, "high": len(counts) + 0.5, "counts": counts, "whole": True}
    axes = {"x": "Measured in so many samples", "y": name}
    return {"kind": "columns", "title": f"{name} by number of samples", **axes, **bins}


def profile_charts(names: Sequence[str], profile: Profile, peptides: Sequence[PeptideProfile] = ()) -> list[Figure]:
    """The chart of an item's abundance in the named samples, and for a group the chart of its peptides beside it."""
    values = _shifted(profile, names, by=0)
    charts = [{**_by_sample("Abundance by sample", "log2 abundance", "dots", {"log2": values}), "hasNoZero": True}]
    if not peptides or len(names) < 2:
        return charts
    mean = fmean(profile.values())
    lines = []
    for peptide in peptides:
        # A peptide's own mean would shift it wherever it is missing from the samples that have least.
        gaps = [value - profile[name] for name, value in peptide.values.items() if name in profile]
        level = mean + median(gaps) if gaps else fmean(peptide.values.values())
        name = f"{peptide.proforma} ({peptide.role})" if peptide.role else peptide.proforma
        lines.append({"name": name, "isCounted": peptide.is_counted, "values": _shifted(peptide.values, names, level)})
    chart = {"kind": "profiles", "title": "Its peptides by sample", "x": "Sample", "y": "log2, against the mean"}
    return [*charts, {**chart, "lines": lines, "values": _shifted(profile, names, mean)}]


def _shifted(profile: Profile, names: Sequence[str], by: float) -> list[float | None]:
    return [round(profile[name] - by, 3) if name in profile else None for name in names]
