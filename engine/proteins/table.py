"""The protein table and its summary, at the chosen point of the grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, lists_of, owners_of, to_numpy
from percogrid.engine.confidence.table import CURVE_Q, accepted_at, at_thresholds
from percogrid.engine.proteins.fdr import Ranking, probabilities
from percogrid.engine.proteins.fido import Fido
from percogrid.engine.proteins.graph import ProteinGraph

_CALIBRATION_POINTS = 200
_DOUBTFUL_PEP = 0.5
_DISAGREEMENT = 3  # the factor between two estimates that deserves a warning


def describe_groups(graph: ProteinGraph, accessions: pa.Array) -> pa.Table:
    """What is known of each group before inference."""
    peptides = graph.per_pattern(graph.entry_counts)
    return pa.table(
        {
            "proteins": accessions,
            "n_peptides": graph.per_group(peptides).astype(np.int64),
            "n_unique_peptides": graph.per_group(peptides * ~graph.is_shared()).astype(np.int64),
            "best_peptide_pep": graph.best_peps(),
            "best_unique_pep": graph.best_peps(unique_only=True),
        }
    )


def protein_table(
    fido: Fido, groups: pa.Table, point: Floats, grouping: bool, decoy_ratio: float, least_q: float = 0
) -> tuple[pa.Table, dict[str, Any], list[str]]:
    """The rows from the best, their summary, and warnings."""
    odds = fido.log_odds(point[None])[0]
    ranking = Ranking.of(odds, fido.is_decoy, fido.weights, decoy_ratio)
    targets = np.diff(ranking.targets, prepend=0)
    estimates = {"estimated": ranking.estimated()}
    if fido.is_decoy.any():
        estimates["empirical"] = ranking.empirical()
    estimates = {name: np.maximum(q, least_q) for name, q in estimates.items()}
    accepted = {name: at_thresholds(q, targets) for name, q in estimates.items()}
    strictest = min(estimates, key=lambda name: list(accepted[name].values()))

    rows, accessions = owners_of(fido.weights), groups["proteins"].combine_chunks()
    if not grouping:
        accessions = lists_of(np.ones(len(rows), np.int64), accessions.flatten())
    at = ranking.positions(odds)[rows]
    is_approximate = np.isin(rows, fido.approximate.groups)
    columns = {
        "proteins": accessions,
        "is_decoy": fido.is_decoy[rows],
        "probability": probabilities(odds)[rows],
        "pep": probabilities(-odds)[rows],
        "q_value": estimates[strictest][at],
        **{f"q_value_{name}": q[at] for name, q in estimates.items()},
        "group": rows,
        **{name: groups[name].take(rows) for name in groups.column_names[1:]},
        "approximate": is_approximate,
    }
    summary = {
        "targets": int((~fido.is_decoy[rows]).sum()),
        "decoys": int(fido.is_decoy[rows].sum()),
        "accepted": accepted[strictest],
        "q_value": strictest,
        "accepted_by_estimate": accepted,
        "approximate": int(is_approximate.sum()),
        "curve": accepted_at(estimates[strictest], targets, CURVE_Q),
        "calibration": _calibration_curve(estimates),
    }
    table = pa.table(columns).take(np.argsort(at, kind="stable"))
    return table, summary, _warnings(summary, estimates, ranking) + _borrowed_evidence(table)


def _calibration_curve(estimates: dict[str, Floats]) -> dict[str, list[float]]:
    estimated = estimates["estimated"]
    at = np.unique(np.searchsorted(estimated, np.linspace(0, 0.1, _CALIBRATION_POINTS), side="right") - 1)
    return {name: q[at[at >= 0]].round(6).tolist() for name, q in estimates.items()}


def _warnings(summary: dict[str, Any], estimates: dict[str, Floats], ranking: Ranking) -> list[str]:
    found = []
    if summary["approximate"]:
        found.append(
            f"{summary['approximate']:,} protein groups share peptides too widely for exact inference. "
            "Their probabilities are approximate, and the column `approximate` marks them."
        )
    at = int(np.searchsorted(estimates["estimated"], 0.01, side="right")) - 1
    if "empirical" in estimates and at >= 0 and ranking.decoys[at] >= 5:
        counted = estimates["empirical"][at]
        if counted > _DISAGREEMENT * 0.01:
            found.append(
                f"Where Fido estimates a protein FDR of 1%, the decoys show {counted:.1%}: its probabilities "
                "are too kind here. The column q_value holds the stricter estimate."
            )
    return found


def _borrowed_evidence(table: pa.Table) -> list[str]:
    """Fido lets an absent protein borrow from a present relative, and no decoy can show that."""
    accepted = (to_numpy(table["q_value"]) <= 0.01) & ~to_numpy(table["is_decoy"])
    borrowing = int((to_numpy(table["best_unique_pep"])[accepted] > _DOUBTFUL_PEP).sum())
    if borrowing <= 0.02 * accepted.sum():
        return []
    return [
        f"{borrowing:,} of the {accepted.sum():,} protein groups at q ≤ 0.01 have no good peptide of their own. "
        "They may be absent relatives of present proteins, which decoys cannot show, so the true error may be "
        "far above 1%. See the column best_unique_pep."
    ]
