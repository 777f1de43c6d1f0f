"""What each plot shows, as plain data. `assets/plots.js` draws it."""

from __future__ import annotations

from typing import Any

from percogrid.engine.confidence.table import CURVE_Q

Figure = dict[str, Any]
Summary = dict[str, Any]

LEVEL_NAMES = {"psms": "PSMs", "peptides": "Peptides", "proteins": "Protein groups"}
_MOST_WEIGHTS = 40


def figures(summary: Summary) -> dict[str, list[Figure]]:
    """The plots of each section of the report."""
    levels = [level for level in LEVEL_NAMES if level in summary]
    return {
        "identifications": [_identifications(summary, level) for level in levels],
        "scores": [_histogram(summary, level) for level in levels if "histogram" in summary[level]],
        "weights": _weights(summary.get("weights", {})),
        "proteins": _grid(summary["fido"]) + _protein_fdr(summary["proteins"]) if "fido" in summary else [],
    }


def line(name: str, x: list[float], y: list[float], is_reference: bool = False) -> Figure:
    return {"name": name, "x": x, "y": y, "reference": is_reference}


def _identifications(summary: Summary, level: str) -> Figure:
    lines = [line("percogrid", CURVE_Q.tolist(), summary[level]["curve"])]
    if raw := summary[level].get("raw_score"):
        name = (summary.get("model") or {}).get("best_single_feature", "best single feature")
        lines.append(line(f"raw score ({name})", CURVE_Q.tolist(), raw["curve"], is_reference=True))
    lines += [line(name, CURVE_Q.tolist(), b["curve"]) for name, b in summary[level].get("baselines", {}).items()]
    return {"kind": "lines", "title": LEVEL_NAMES[level], "x": "q-value", "y": "Accepted targets", "lines": lines}


def _histogram(summary: Summary, level: str) -> Figure:
    return {"kind": "histogram", "title": LEVEL_NAMES[level], "x": "Score", "y": "Count", **summary[level]["histogram"]}


def _weights(weights: dict[str, list[float]]) -> list[Figure]:
    names = sorted(weights, key=lambda name: abs(sum(weights[name])))[-_MOST_WEIGHTS:]
    title = "Feature weights" if len(names) == len(weights) else f"The {len(names)} largest of {len(weights)} weights"
    folds = [weights[name] for name in names]
    return [{"kind": "weights", "title": title, "x": "Weight", "names": names, "folds": folds}] if names else []


def _grid(fido: Summary) -> list[Figure]:
    """α against γ and against β. A cell holds the best objective over the third parameter."""
    found = []
    for rows, label, other in (("gamma", "γ", "β"), ("beta", "β", "γ")):
        cells: dict[tuple[float, float], float] = {}
        for point in fido["grid"]:
            cell = point["alpha"], point[rows]
            cells[cell] = max(cells.get(cell, point["objective"]), point["objective"])
        if cells:
            found.append(
                {
                    "kind": "heatmap",
                    "title": f"Fido's objective, at the best {other}",
                    "x": "α",
                    "y": label,
                    "cells": [[*cell, objective] for cell, objective in sorted(cells.items())],
                    "chosen": [fido["alpha"], fido[rows]],
                }
            )
    return found


def _protein_fdr(proteins: Summary) -> list[Figure]:
    curves = proteins["calibration"]
    lines = [line(name, curves["estimated"], q) for name, q in curves.items() if name != "estimated"]
    if not lines:
        return []
    lines.append(line("agreement", [0, 0.1], [0, 0.1], is_reference=True))
    labels = {"x": "Estimated q-value (from Fido)", "y": "Empirical q-value (from decoys)"}
    return [{"kind": "lines", "title": "Protein FDR", **labels, "lines": lines, "legend": "top_left"}]
