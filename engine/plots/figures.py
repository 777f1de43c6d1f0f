"""What each plot shows, as plain data. `assets/plots.js` draws it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from percogrid.engine.confidence.table import CURVE_Q
from percogrid.engine.study.wording import LEVEL_NAMES
from percogrid.engine.summary import ESTIMATE_NAMES

Figure = dict[str, Any]
Record = Mapping[str, Any]  # a part of the summary, whose levels are looked up by name

_MAX_WEIGHTS = 40


def figures(summary: Record) -> dict[str, list[Figure]]:
    """The plots of each section of the report."""
    levels = [level for level in LEVEL_NAMES if level in summary]
    return {
        "identifications": [_identifications(summary, level) for level in levels if any(summary[level]["curve"])],
        "scores": [_histogram(summary, level) for level in levels if "histogram" in summary[level]],
        "peps": [_peps(summary, level) for level in levels if "pep_curve" in summary[level]],
        "weights": _weights(summary.get("weights", {})),
        "proteins": _grid(summary["fido"]) + _protein_fdr(summary["proteins"]) if "fido" in summary else [],
        "entrapment": entrapment_figures(summary["entrapment"]) if "entrapment" in summary else [],
    }


def line(name: str, x: list[float], y: list[float], is_reference: bool = False) -> Figure:
    return {"name": name, "x": x, "y": y, "reference": is_reference}


_DIAGONAL = line("agreement", [0, 0.1], [0, 0.1], is_reference=True)


def _identifications(summary: Record, level: str) -> Figure:
    lines = [line("percogrid", CURVE_Q.tolist(), summary[level]["curve"])]
    raw = summary[level].get("raw_score")
    if raw:
        name = (summary.get("model") or {}).get("best_single_feature", "best single feature")
        # Isoforms are not grouped there, so its count of proteins is no count of groups.
        name += ", ungrouped" * (level == "proteins")
        lines.append(line(f"raw score ({name})", CURVE_Q.tolist(), raw["curve"], is_reference=True))
    lines += [line(name, CURVE_Q.tolist(), b["curve"]) for name, b in summary[level].get("baselines", {}).items()]
    return {"kind": "lines", "title": LEVEL_NAMES[level], "x": "q-value", "y": "Accepted targets", "lines": lines}


def _histogram(summary: Record, level: str) -> Figure:
    return {"kind": "histogram", "title": LEVEL_NAMES[level], "x": "Score", "y": "Count", **summary[level]["histogram"]}


def _peps(summary: Record, level: str) -> Figure:
    curve = summary[level]["pep_curve"]
    lines = [line("PEP", curve["score"], curve["pep"]), line("q-value", curve["score"], curve["q_value"])]
    return {
        "kind": "lines",
        "title": LEVEL_NAMES[level],
        "x": "Score",
        "y": "Error",
        "lines": lines,
        "legend": "top_right",
    }


def _weights(weights: dict[str, list[float]]) -> list[Figure]:
    names = sorted(weights, key=lambda name: abs(sum(weights[name])))[-_MAX_WEIGHTS:]
    title = "Feature weights" if len(names) == len(weights) else f"The {len(names)} largest of {len(weights)} weights"
    folds = [weights[name] for name in names]
    return [{"kind": "weights", "title": title, "x": "Weight", "names": names, "folds": folds}] if names else []


def _grid(fido: Record) -> list[Figure]:
    """α against γ and against β. A cell holds the best objective over the third parameter."""
    found = []
    for rows, label, other in (("gamma", "γ", "β"), ("beta", "β", "γ")):
        cells: dict[tuple[float, float], float] = {}
        for point in fido["grid"]:
            cell = point["alpha"], point[rows]
            cells[cell] = max(cells.get(cell, point["objective"]), point["objective"])
        if cells and not fido.get("undecided"):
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


def _protein_fdr(proteins: Record) -> list[Figure]:
    found = []
    curves = proteins["calibration"]
    lines = [line(ESTIMATE_NAMES[name], curves["estimated"], q) for name, q in curves.items() if name != "estimated"]
    if lines:
        labels = {"x": "Estimated q-value (from Fido)", "y": "q-value from decoys", "legend": "top_left"}
        found.append(
            {"kind": "lines", "title": "Fido's estimate against the decoys", **labels, "lines": [*lines, _DIAGONAL]}
        )
    lines = [
        line(ESTIMATE_NAMES[name], CURVE_Q.tolist(), counts) for name, counts in proteins["curve_by_estimate"].items()
    ]
    labels = {"x": "q-value", "y": "Accepted groups"}
    return [*found, {"kind": "lines", "title": "Every estimate of the protein FDR", **labels, "lines": lines}]


def entrapment_figures(check: Record) -> list[Figure]:
    """For each level: true against reported error, the hidden-decoy and ROC plots, and the Q–Q plot."""
    errors, hidden, rocs, quantiles = (list[Figure]() for _ in range(4))
    for key, level in check["levels"].items():
        curve = level["curve"]
        name = LEVEL_NAMES[key]
        rows = [at for at, accepted in enumerate(curve["accepted"]) if accepted]
        x, low, high, error = (
            [values[at] for at in rows] for values in (CURVE_Q.tolist(), *map(curve.get, ("low", "high", "error")))
        )
        lines = [{**line("true error, with its 95% band", x, error), "low": low, "high": high}, _DIAGONAL]
        errors.append(
            {
                "title": f"{name}: true error",
                "x": "Reported q-value",
                "y": "Share wrong",
                "lines": lines,
                "legend": "top_left",
            }
        )
        lines = [line(name, curve["wrong"], curve["accepted"])]
        hidden.append(
            {"title": f"{name}: hidden decoys", "x": "Known wrong matches", "y": "Accepted targets", "lines": lines}
        )
        right = [
            round(accepted * (1 - share)) for accepted, share in zip(curve["accepted"], curve["error"], strict=True)
        ]
        rocs.append(
            {
                "title": f"{name}: ROC",
                "x": "Share wrong",
                "y": "Right targets",
                "lines": [line(name, curve["error"], right)],
            }
        )
        test = level["calibration"]
        if test:
            least = test["qq"]["uniform"][0]
            lines = [
                line(name, test["qq"]["uniform"], test["qq"]["observed"]),
                line("agreement", [least, 1], [least, 1], True),
            ]
            outcome = "passed" if test["passed"] else "failed"
            title = f"{name}: Q–Q plot, K–S statistic {test['ks_statistic']:.3f}, {outcome}"
            quantiles.append(
                {"title": title, "x": "Uniform quantile", "y": "Entrapment p-value", "lines": lines, "log": True}
            )
    return [{"kind": "lines", **figure} for figure in (*errors, *hidden, *rocs, *quantiles)]
