"""The plots of a dataset's scores and error rates, as plain data. `assets/plots.js` draws each by its `kind`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from percogrid.engine.confidence.table import CURVE_Q
from percogrid.engine.study.wording import LEVEL_NAMES
from percogrid.engine.summary import (
    ESTIMATE_NAMES,
    Baseline,
    EntrapmentCheck,
    FidoRecord,
    LevelSummary,
    ProteinSummary,
    Summary,
    match_levels,
)

Figure = dict[str, Any]  # `kind`, `title`, the axes' labels `x` and `y`, and what that kind draws

_MAX_WEIGHTS = 40


def figures(summary: Summary) -> dict[str, list[Figure]]:
    """The plots of each section of the report."""
    levels = match_levels(summary)
    return {
        "identifications": _identifications(summary),
        "scores": [_histogram(LEVEL_NAMES[name], level) for name, level in levels.items()],
        "peps": [_peps(LEVEL_NAMES[name], level) for name, level in levels.items()],
        "weights": _weights(summary.get("weights", {})),
        "proteins": _grid(summary["fido"]) + _protein_fdr(summary["proteins"]) if "fido" in summary else [],
        "entrapment": entrapment_figures(summary["entrapment"]) if "entrapment" in summary else [],
    }


def _line(name: str, x: list[float], y: list[float] | list[int], *, is_reference: bool = False) -> Figure:
    return {"name": name, "x": x, "y": y, "reference": is_reference}


def _line_chart(title: str, lines: list[Figure], *, x: str, y: str, **options: object) -> Figure:
    return {"kind": "lines", "title": title, "x": x, "y": y, "lines": lines, **options}


_DIAGONAL = _line("agreement", [0, 0.1], [0, 0.1], is_reference=True)


def _identifications(summary: Summary) -> list[Figure]:
    """The targets accepted at each q-value, for each level that accepts any."""
    model = summary.get("model")
    raw_name = model["best_single_feature"] if model else "best single feature"
    charts = [
        _accepted_by_q(name, level, raw_name, level["baselines"])
        for name, level in match_levels(summary).items()
        if any(level["curve"])
    ]
    if "proteins" in summary and any(summary["proteins"]["curve"]):
        # The raw score's isoforms are not grouped, so its count of proteins is no count of groups.
        charts.append(_accepted_by_q("proteins", summary["proteins"], f"{raw_name}, ungrouped", baselines={}))
    return charts


def _accepted_by_q(
    level_name: str, level: LevelSummary | ProteinSummary, raw_name: str, baselines: Mapping[str, Baseline]
) -> Figure:
    q_values = CURVE_Q.tolist()
    lines = [_line("percogrid", q_values, level["curve"])]
    raw = level.get("raw_score")
    if raw:
        lines.append(_line(f"raw score ({raw_name})", q_values, raw["curve"], is_reference=True))
    lines += [_line(name, q_values, baseline["curve"]) for name, baseline in baselines.items()]
    return _line_chart(LEVEL_NAMES[level_name], lines, x="q-value", y="Accepted targets")


def _histogram(title: str, level: LevelSummary) -> Figure:
    return {"kind": "histogram", "title": title, "x": "Score", "y": "Count", **level["histogram"]}


def _peps(title: str, level: LevelSummary) -> Figure:
    curve = level["pep_curve"]
    lines = [_line("PEP", curve["score"], curve["pep"]), _line("q-value", curve["score"], curve["q_value"])]
    return _line_chart(title, lines, x="Score", y="Error", legend="top_right")


def _weights(weights: dict[str, list[float]]) -> list[Figure]:
    if not weights:
        return []
    names = sorted(weights, key=lambda name: abs(sum(weights[name])))[-_MAX_WEIGHTS:]
    title = "Feature weights" if len(names) == len(weights) else f"The {len(names)} largest of {len(weights)} weights"
    folds = [weights[name] for name in names]
    return [{"kind": "weights", "title": title, "x": "Weight", "names": names, "folds": folds}]


def _grid(fido: FidoRecord) -> list[Figure]:
    """Fido's objective for α against γ, and against β."""
    if not fido["grid"] or fido["undecided"]:
        return []
    return [_heatmap(fido, "gamma", label="γ", third="β"), _heatmap(fido, "beta", label="β", third="γ")]


def _heatmap(fido: FidoRecord, parameter: Literal["beta", "gamma"], *, label: str, third: str) -> Figure:
    """The objective for α against another parameter. A cell holds the best over the third."""
    cells: dict[tuple[float, float], float] = {}
    for point in fido["grid"]:
        cell = (point["alpha"], point[parameter])
        cells[cell] = max(cells.get(cell, point["objective"]), point["objective"])
    return {
        "kind": "heatmap",
        "title": f"Fido's objective, at the best {third}",
        "x": "α",
        "y": label,
        "cells": [[*cell, objective] for cell, objective in sorted(cells.items())],
        "chosen": [fido["alpha"], fido[parameter]],
    }


def _protein_fdr(proteins: ProteinSummary) -> list[Figure]:
    charts = []
    curves = proteins["calibration"]
    by_decoys = [
        _line(ESTIMATE_NAMES[name], curves["estimated"], q_values)
        for name, q_values in curves.items()
        if name != "estimated"
    ]
    if by_decoys:
        chart = _line_chart(
            "Fido's estimate against the decoys",
            [*by_decoys, _DIAGONAL],
            x="Estimated q-value (from Fido)",
            y="q-value from decoys",
            legend="top_left",
        )
        charts.append(chart)
    accepted = [
        _line(ESTIMATE_NAMES[name], CURVE_Q.tolist(), counts) for name, counts in proteins["curve_by_estimate"].items()
    ]
    charts.append(_line_chart("Every estimate of the protein FDR", accepted, x="q-value", y="Accepted groups"))
    return charts


def entrapment_figures(check: EntrapmentCheck) -> list[Figure]:
    """The plots of a test against entrapment: true against reported error, hidden decoys, ROC and Q–Q, by level."""
    levels = {LEVEL_NAMES[name]: level for name, level in check["levels"].items()}
    return [
        *(_true_error(name, level["curve"]) for name, level in levels.items()),
        *(_hidden_decoys(name, level["curve"]) for name, level in levels.items()),
        *(_roc(name, level["curve"]) for name, level in levels.items()),
        *(_quantiles(name, level["calibration"]) for name, level in levels.items() if level["calibration"]),
    ]


def _true_error(name: str, curve: Mapping[str, list[float]]) -> Figure:
    def where_accepted(values: list[float]) -> list[float]:
        return [value for value, accepted in zip(values, curve["accepted"], strict=True) if accepted]

    error = _line("true error, with its 95% band", where_accepted(CURVE_Q.tolist()), where_accepted(curve["error"]))
    error["low"] = where_accepted(curve["low"])
    error["high"] = where_accepted(curve["high"])
    lines = [error, _DIAGONAL]
    return _line_chart(f"{name}: true error", lines, x="Reported q-value", y="Share wrong", legend="top_left")


def _hidden_decoys(name: str, curve: Mapping[str, list[float]]) -> Figure:
    lines = [_line(name, curve["wrong"], curve["accepted"])]
    return _line_chart(f"{name}: hidden decoys", lines, x="Known wrong matches", y="Accepted targets")


def _roc(name: str, curve: Mapping[str, list[float]]) -> Figure:
    right = [round(accepted * (1 - share)) for accepted, share in zip(curve["accepted"], curve["error"], strict=True)]
    return _line_chart(f"{name}: ROC", [_line(name, curve["error"], right)], x="Share wrong", y="Right targets")


def _quantiles(name: str, test: Mapping[str, Any]) -> Figure:
    uniform = test["qq"]["uniform"]
    ends = [uniform[0], 1]
    lines = [_line(name, uniform, test["qq"]["observed"]), _line("agreement", ends, ends, is_reference=True)]
    outcome = "passed" if test["passed"] else "failed"
    title = f"{name}: Q–Q plot, K–S statistic {test['ks_statistic']:.3f}, {outcome}"
    return _line_chart(title, lines, x="Uniform quantile", y="Entrapment p-value", log=True)
