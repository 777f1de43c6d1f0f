"""Reported error rates against matches that are known to be wrong (Granholm et al. 2011; Wen et al. 2025)."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, contiguous, list_lengths, owners_of, to_numpy
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import CURVE_Q, THRESHOLDS
from percogrid.engine.findings import Finding, failure, warning
from percogrid.engine.hashing import hash_text
from percogrid.engine.summary import EntrapmentCheck

_Z95 = 1.96
_SIGNIFICANT = 0.001  # the p-value under which the calibration test fails
_SIGNIFICANT_EXCESS = 0.01  # and that under which a list has too many known wrong matches
# With millions of matches any gap is significant, so it must also be large enough to matter.
_MIN_KS = 0.03
_TAIL = 0.01
_MIN_TAIL_EXCESS = 1.5
_MIN_TESTED = 30
_PLOTTED = 120


@dataclass(frozen=True)
class GroundTruth:
    """Either a text that marks the entrapment accessions, or the proteins that are truly present."""

    pattern: str | None = None
    ratio: float = 1.0  # entrapment sequences for each real one
    present: tuple[str, ...] = ()

    @property
    def false_per_hit(self) -> float:
        return 1 + 1 / self.ratio if self.pattern else 1

    def is_wrong(self, proteins: pa.Array | pa.ChunkedArray) -> Flags:
        """Which matches are known to be wrong, because all their proteins are."""
        encoded = contiguous(proteins).flatten().dictionary_encode()
        lengths = list_lengths(proteins)
        if self.pattern:
            is_absent = to_numpy(pc.match_substring(encoded.dictionary, self.pattern, ignore_case=True))
        else:
            present = set(self.present)
            names = encoded.dictionary.to_pylist()
            is_absent = np.array([present.isdisjoint([name, *re.split(r"[|\]]", name)]) for name in names], np.bool_)
        absent = np.bincount(owners_of(lengths)[is_absent[to_numpy(encoded.indices)]], minlength=len(lengths))
        return np.asarray((absent == lengths) & (lengths > 0))


def check_level(
    blocks: Iterable[pa.Table | pa.RecordBatch], truth: GroundTruth, decoy_ratio: float = 1
) -> dict[str, Any]:
    """Measure the true error rate of one level, and test it against the reported one.

    With E known wrong matches among N accepted targets, and r entrapment sequences per real one, the error rate is
    estimated by E (1 + 1/r) / N (Wen et al. 2025). Blocks have `proteins`, `is_decoy` and `q_value`; `score` where the
    calibration test applies; and `proforma` where a peptide can recur.
    """
    by_q = by_score = ScoreCounts.merge([])
    peptides = [np.zeros(0, np.uint64)]
    for block in blocks:
        is_decoy = to_numpy(block["is_decoy"])
        is_wrong = truth.is_wrong(block["proteins"])
        q = to_numpy(block["q_value"])
        by_q = ScoreCounts.merge([by_q, ScoreCounts.of(-q[~is_decoy], is_wrong[~is_decoy])])
        null = is_decoy | is_wrong
        if "score" in block.column_names:
            by_score = ScoreCounts.merge([by_score, ScoreCounts.of(to_numpy(block["score"])[null], is_decoy[null])])
        if "proforma" in block.column_names:
            peptides.append(hash_text(block["proforma"].filter(null & (q <= max(THRESHOLDS))).drop_null()))
    repeats = _repeats(np.concatenate(peptides))
    # In `by_q` the known wrong matches take the place of decoys; in `by_score`, that of targets.
    wrong, accepted = (np.concatenate([[0], np.cumsum(n)]) for n in (by_q.decoys, by_q.targets + by_q.decoys))

    def at(thresholds: Iterable[float]) -> dict[str, list[float]]:
        rows = np.searchsorted(-by_q.scores, list(thresholds), side="right")
        shares = (
            wrong[rows] / np.maximum(accepted[rows], 1),
            *_wilson(wrong[rows] / repeats, accepted[rows] / repeats),
        )
        rates = {
            name: np.minimum(v * truth.false_per_hit, 1).round(6).tolist()
            for name, v in zip(("error", "low", "high"), shares, strict=True)
        }
        return {"accepted": accepted[rows].tolist(), "wrong": wrong[rows].tolist(), **rates}

    lists = {q: {name: values[0] for name, values in at([q]).items()} for q in THRESHOLDS}
    odds = 1 / truth.false_per_hit / decoy_ratio
    for level, listed in lists.items():
        decoys = max(math.floor(level * listed["accepted"] * decoy_ratio), 1)
        listed["p_value"] = _chance_of(listed["wrong"] / repeats, decoys / repeats, odds)
    return {
        "known_wrong": int(wrong[-1]),
        "repeats": round(repeats, 3),
        "at": {str(q): listed for q, listed in lists.items()},
        "curve": at(CURVE_Q),
        "calibration": calibration_test(by_score, repeats),
    }


def _repeats(peptides: Hashes) -> float:
    """How many wrong matches count as one: Σ n² / Σ n over the peptides' numbers of matches (Kish's design effect)."""
    return float(np.sum(Groups(peptides).sizes ** 2) / len(peptides)) if len(peptides) else 1.0


def _chance_of(wrong: float, decoys: float, odds: float) -> float:
    """The chance that so many known wrong matches, or more, come before the decoy that ends the list.

    The threshold rests on a count of decoys that is as noisy as the count of wrong matches. Each wrong match of either
    kind is a known wrong target with the given odds, which makes their number negative binomial.
    """
    from scipy.special import betainc

    return float(betainc(wrong, decoys, odds / (1 + odds))) if wrong else 1.0


def _wilson(hits: Floats, trials: Floats) -> tuple[Floats, Floats]:
    """Wilson's 95% interval of a share."""
    half = _Z95 * np.sqrt(hits * (trials - hits) / np.maximum(trials, 1) + _Z95**2 / 4)
    centre = hits + _Z95**2 / 2
    total = trials + _Z95**2
    return np.maximum(centre - half, 0) / total, (centre + half) / total


def calibration_test(counts: ScoreCounts, repeats: float = 1) -> dict[str, Any] | None:
    """Test whether wrong targets score as decoys do, so that their p-values are uniform (Granholm et al. 2011).

    Kolmogorov and Smirnov's statistic tests the whole range. It is blind to the few best scores, which decide the FDR,
    so the wrong targets among them are tested too. There is no result for too few matches.
    """
    wrong = counts.total_targets
    decoys = counts.total_decoys
    if min(wrong, decoys) < _MIN_TESTED:
        return None
    observed = np.cumsum(counts.targets) / wrong
    p_values = np.cumsum(counts.decoys) / decoys
    statistic = float(np.abs(observed - p_values).max())
    pairs = wrong * decoys / (wrong + decoys) / repeats
    ks_p = _kolmogorov_p_value(statistic * math.sqrt(pairs))

    edge = int(np.searchsorted(p_values, _TAIL))
    pooled = (observed[edge] * wrong + p_values[edge] * decoys) / (wrong + decoys)
    sigmas = (observed[edge] - p_values[edge]) / max(math.sqrt(pooled * (1 - pooled) / pairs), 1e-12)
    excess = float(observed[edge] / p_values[edge])
    tail_p = math.erfc(sigmas / math.sqrt(2)) / 2
    differs = ks_p < _SIGNIFICANT and statistic > _MIN_KS
    is_liberal = (differs and (observed - p_values).max() > _MIN_KS) or (
        tail_p < _SIGNIFICANT and excess > _MIN_TAIL_EXCESS
    )

    ranks = np.unique(np.geomspace(1, wrong, _PLOTTED).round())
    rows = np.searchsorted(np.cumsum(counts.targets), ranks)
    return {
        "passed": not (differs or is_liberal),
        "direction": "liberal" if is_liberal else "conservative" if differs else None,
        "ks_statistic": round(statistic, 6),
        "ks_p_value": ks_p,
        "tail_excess": round(excess, 4),
        "tail_p_value": tail_p,
        "qq": {
            "uniform": (ranks / (wrong + 1)).tolist(),
            "observed": ((p_values[rows] * decoys + 1) / (decoys + 1)).tolist(),
        },
    }


def _kolmogorov_p_value(x: float) -> float:
    """The tail of Kolmogorov's distribution, 2 Σ (−1)ᵏ⁻¹ exp(−2 k² x²)."""
    if x <= 0.1:
        return 1.0
    return min(1.0, 2 * sum((-1) ** (k - 1) * math.exp(-2 * (k * x) ** 2) for k in range(1, 100)))


def verdict(levels: dict[str, dict[str, Any]], names: dict[str, str], truth: GroundTruth) -> tuple[bool | None, str]:
    """Whether the reported error rates hold, and a sentence that says so."""
    if truth.pattern and not any(level["known_wrong"] for level in levels.values()):
        return (
            None,
            f"No match is to a protein with {truth.pattern!r} in its name, so nothing was tested. Check the pattern.",
        )
    if not any(level["at"]["0.05"]["accepted"] for level in levels.values()):
        return None, "Nothing is accepted at q ≤ 0.05, so there is no error rate to test."
    faults = []
    for key, level in levels.items():
        over = [(q, listed["error"]) for q, listed in level["at"].items() if listed["p_value"] < _SIGNIFICANT_EXCESS]
        if over:
            faults.append(f"{over[0][1]:.1%} of the {names[key]} at q ≤ {over[0][0]} are wrong")
        elif level["calibration"] and level["calibration"]["direction"] == "liberal":
            faults.append(f"wrong {names[key]} score better than decoys do")
    if faults:
        return False, f"The reported error rates are too low: {'; '.join(faults)}."
    found = [
        f"{level['at']['0.01']['error']:.1%} of {names[key]}"
        for key, level in levels.items()
        if level["at"]["0.01"]["accepted"]
    ]
    detail = f": at q ≤ 0.01, {', '.join(found)} are wrong, which chance allows" if found else ""
    return True, f"The reported error rates hold{detail}."


def entrapment_findings(checked: EntrapmentCheck) -> list[Finding]:
    if checked["holds"] is None:
        return [warning("entrapment-untested", checked["verdict"])]
    return [] if checked["holds"] else [failure("entrapment-failed", checked["verdict"])]
