"""Counts, curves and findings from a protein table."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Floats, to_numpy
from percogrid.engine.confidence.table import CURVE_Q, THRESHOLDS
from percogrid.engine.findings import Finding, failure, warning
from percogrid.engine.proteins.estimates.ranking import CHECKED_PROBABILITIES, Ranking
from percogrid.engine.summary import ESTIMATE_NAMES, OF_PICKED_GROUPS, ProteinSummary

_PREFIX = "q_value_"
_CALIBRATION_POINTS = 200
_MIN_FOR_ONE_PERCENT = 100  # groups; (D + 1) / T cannot reach 1% with fewer
_NOTED_SHARE = 0.02  # of the listed groups may rest on shared peptides without a warning
_MANY_GROUPS = 5  # fewer could be the few false ones that a short list may have
# Overconfidence earns a warning from this share on, if it rests on at least so many decoys.
_NOTED_OVERCONFIDENCE = 0.5
_NOTED_DECOYS = 10
# Estimates disagree if the longest list at 1% exceeds the shortest both by this factor and by so many groups.
_WIDE_RATIO = 1.5
_WIDE_GAP = 30


def summarise(table: pa.Table, chosen: str) -> tuple[ProteinSummary, list[Finding]]:
    """The summary, and findings on Fido and the other estimates. `chosen` names the estimate that is reported."""
    is_target = ~to_numpy(table["is_decoy"])
    estimates = {
        name.removeprefix(_PREFIX): to_numpy(table[name])[is_target]
        for name in table.column_names
        if name.startswith(_PREFIX)
    }
    accepted = {name: {str(t): int((q <= t).sum()) for t in THRESHOLDS} for name, q in estimates.items()}
    curves = {name: np.searchsorted(np.sort(q), CURVE_Q, side="right").tolist() for name, q in estimates.items()}
    summary: ProteinSummary = {
        "targets": int(is_target.sum()),
        "decoys": int((~is_target).sum()),
        "accepted": accepted[chosen],
        "q_value": chosen,
        "accepted_by_estimate": accepted,
        "approximate": int(to_numpy(table["approximate"]).sum()),
        "curve": curves[chosen],
        "curve_by_estimate": curves,
        "calibration": _calibration_curve(estimates),
    }
    borrowed = [] if chosen in OF_PICKED_GROUPS else _borrowed_evidence(table)
    borrowed = borrowed or _borrowed_probability(table)
    return summary, _approximations(table) + _disagreement(summary) + borrowed


def refuted_probabilities(ranking: Ranking) -> list[Finding]:
    """A warning if the decoys show many more errors than Fido's probabilities allow for."""
    targets, decoys, expected = ranking.lists_above(CHECKED_PROBABILITIES)
    excess = np.where(decoys >= _NOTED_DECOYS, ranking.overconfidence(), 0)
    worst = excess.argmax()
    if excess[worst] < _NOTED_OVERCONFIDENCE:
        return []
    message = (
        f"Fido's probabilities are too high. They allow for {expected[worst]:,.0f} wrong groups among the "
        f"{targets[worst]:,.0f} with a probability of {CHECKED_PROBABILITIES[worst]:g} or more, and the decoys show "
        f"{decoys[worst]:,.0f}."
    )
    return [warning("fido-overconfident", message, "Judge a group by its q-value. A lower γ would fit better.")]


def _calibration_curve(estimates: dict[str, Floats]) -> dict[str, list[float]]:
    order = np.argsort(estimates["estimated"], kind="stable")
    at = np.unique(
        np.searchsorted(estimates["estimated"][order], np.linspace(0, 0.1, _CALIBRATION_POINTS), side="right") - 1
    )
    by_fido = [name for name in ("estimated", "empirical", "pi0", "mayu") if name in estimates]
    return {name: estimates[name][order[at[at >= 0]]].round(6).tolist() for name in by_fido}


def _listed(table: pa.Table) -> tuple[Flags, str]:
    """The groups that a reader is shown, which are those that a finding must count, and words for them."""
    q_values = to_numpy(table["q_value"])
    is_target = ~to_numpy(table["is_decoy"])
    q = next((q for q in THRESHOLDS if (q_values[is_target] <= q).any()), THRESHOLDS[-1])
    listed = is_target & (q_values <= q)
    return listed, f"the {listed.sum():,} protein groups at q ≤ {q}"


def _approximations(table: pa.Table) -> list[Finding]:
    listed, words = _listed(table)
    count = int(to_numpy(table["approximate"])[listed].sum())
    message = (
        f"{count:,} of {words} share peptides too widely for exact inference, so Fido's probabilities for them are "
        "approximate."
    )
    return [warning("fido-approximate", message, "The column `approximate` marks them.")] if count else []


def _disagreement(summary: ProteinSummary) -> list[Finding]:
    counts = {name: accepted["0.01"] for name, accepted in summary["accepted_by_estimate"].items()}
    if summary["q_value"] == "picked" and not counts["picked"] and counts.get("empirical", 0) < _MIN_FOR_ONE_PERCENT:
        return []  # too few to show 1%, which is said with the counts
    if max(counts.values()) <= max(_WIDE_RATIO * min(counts.values()), min(counts.values()) + _WIDE_GAP):
        return []
    listed = ", ".join(f"{ESTIMATE_NAMES[name]} {count:,}" for name, count in counts.items())
    message = (
        f"The estimates of protein FDR disagree widely. Groups at q ≤ 0.01: {listed}. "
        f"The one reported is “{ESTIMATE_NAMES[summary['q_value']]}”."
    )
    return [warning("protein-estimates-disagree", message)]


def _borrowed_evidence(table: pa.Table) -> list[Finding]:
    """A finding if many accepted groups rest on shared peptides.

    Fido lets an absent protein borrow from a present relative, and no decoy can show that.
    """
    for q in THRESHOLDS:
        accepted = (to_numpy(table["q_value"]) <= q) & ~to_numpy(table["is_decoy"])
        borrowing = int(to_numpy(table["rests_on_shared"])[accepted].sum())
        if borrowing > 2 * q * accepted.sum():
            message = (
                f"{borrowing:,} of the {accepted.sum():,} protein groups at q ≤ {q} have no good unique "
                "peptide. They may be absent relatives of present proteins, so the true error may be far higher."
            )
            advice = "Report picked groups, which are the default, in place of Fido's list."
            return [(failure if borrowing >= _MANY_GROUPS else warning)("shared-evidence", message, advice)]
    return []


def _borrowed_probability(table: pa.Table) -> list[Finding]:
    """A warning if the column `probability` often rests on shared peptides, although the list may be sound."""
    listed, words = _listed(table)
    borrowing = int(to_numpy(table["rests_on_shared"])[listed].sum())
    if borrowing <= _NOTED_SHARE * listed.sum():
        return []
    message = (
        f"For {borrowing:,} of {words}, Fido's probability rests on peptides that they share with other groups, and "
        "may be too high."
    )
    return [warning("shared-evidence", message, "The column rests_on_shared marks them.")]
