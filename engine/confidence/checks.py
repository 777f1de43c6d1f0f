"""Signs that the assumptions behind an error estimate do not hold."""

from __future__ import annotations

import math

import numpy as np

from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.poor_matches import TOLERATED_IMBALANCE, PoorMatches
from percogrid.engine.confidence.table import THRESHOLDS, ConfidenceTable, count_q_values
from percogrid.engine.findings import Code, Finding, failure, warning

OF_DECOY_COUNTS: tuple[Code, ...] = ("decoy-imbalance", "too-few-decoys")
IMBALANCED_RUN = failure(
    "decoy-imbalance",
    "its poor matches are not split between targets and decoys as the decoy ratio says.",
    "Check that it was not filtered, and that it searched the same database as the others.",
)
IMBALANCE_SIGMAS = 4  # from so many standard deviations on, an imbalance of targets and decoys is a finding
_MIN_DECOYS = 20  # fewer cannot show an error rate
_MIN_DECOY_SHARE = 0.055  # a list that was cut at an FDR of 5% has fewer
_MIN_SCORED_DECOY_SHARE = 0.02  # among scored peptides; a list that was cut at 1% has fewer
_FEWEST_IN_A_WHOLE_SEARCH = 0.1  # decoys per target, which a search has if 82% of its spectra are identified
_BY_CHANCE = 0.01  # the p-value under which so few decoys are no luck
# A ratio over 1 lowers every q-value, so the data must bear it out. The engine's score has more right matches among
# its poor ones, but no leak can bend it.
_SIGMAS_OF_A_CLAIM = 3
_TOLERATED_CLAIM = 1.3
_TOLERATED_CLAIM_BY_ENGINE = 2
_MOST_DECOYS_PER_TARGET = 10
_SAME_RATIO = math.log(1.2)  # two ratios whose logarithms are closer than this agree
_MOST_NOISE = 0.2  # in the logarithm of a ratio that is advised
_TOLERATED_FALSE = 5  # the PEPs of a short list may add up to this many errors more or fewer than were counted


def decoy_imbalance(counts: ScoreCounts, decoy_ratio: float, is_chimeric: bool = False) -> float:
    """The target-decoy imbalance: by how many standard deviations the poor matches contradict the decoy ratio.

    Where a spectrum keeps several peptides, the decoys of a separate search outlast its right match. Their excess is
    then no evidence.
    """
    sigmas = PoorMatches.among(counts).sigmas_from(decoy_ratio, TOLERATED_IMBALANCE)
    return max(-sigmas, 0) if is_chimeric else abs(sigmas)


def check_decoy_ratio(
    counts: ScoreCounts, raw: ScoreCounts, decoy_ratio: float, *, repeats: float = 1, is_chimeric: bool = False
) -> list[Finding]:
    """A failure if the poor matches contradict the decoy ratio. `raw` has the counts by the engine's own score.

    `repeats` is how often a wrong peptide is matched. Replicate runs repeat their errors, and a repeat is no new
    evidence, so the variance of the counts is that much larger.
    """
    poor = PoorMatches.among(counts)
    claims = [(poor, _TOLERATED_CLAIM), (PoorMatches.among(raw), _TOLERATED_CLAIM_BY_ENGINE)]
    refuting = [shown for shown, tolerated in claims if -shown.sigmas_from(decoy_ratio, tolerated) > _SIGMAS_OF_A_CLAIM]
    is_refuted = decoy_ratio > 1 and bool(refuting)
    if is_refuted:
        poor = refuting[0]
    elif decoy_imbalance(counts, decoy_ratio, is_chimeric) <= IMBALANCE_SIGMAS * math.sqrt(repeats):
        return []
    found = (
        f"Among poor matches there are {poor.decoys:,} decoys to {poor.targets:,} targets, "
        f"not {decoy_ratio:g} per target."
    )
    if is_refuted:
        message = f"{found} The data do not bear out the given decoy ratio, so the q-values are TOO LOW."
        return [failure("decoy-imbalance", message)]
    if poor.ratio > decoy_ratio:
        message = (
            f"{found} A feature may give the label away, targets may have been filtered out, or the database has more "
            "decoys than that."
        )
        return [failure("decoy-imbalance", message)]
    message = (
        f"{found} Either the input was filtered, by a score or of its decoys, or the database has too few decoys or "
        "unfair ones and the q-values are TOO LOW."
    )
    return [failure("decoy-imbalance", message, "If the input was filtered, give the whole search.")]


def ratio_shown(counts: ScoreCounts, raw: ScoreCounts, given: float) -> float | None:
    """Another number of decoys per target than the given one, if the evidence is that of a database which was built so.

    That gives a whole number or its inverse, at every poor score, by the model and by the engine alike. After a filter
    the ratio falls as the score rises, and a leak bends only the model's.
    """
    lowest = PoorMatches.among(counts, high=0.35)
    for other in (PoorMatches.among(counts, low=0.35, high=0.7), PoorMatches.among(raw, high=0.35)):
        noise = math.hypot(lowest.noise, other.noise)
        if noise > _MOST_NOISE or abs(math.log(lowest.ratio / other.ratio)) > _SAME_RATIO + noise:
            return None
    whole: int = round(max(lowest.ratio, 1 / lowest.ratio))
    ratio = whole if lowest.ratio > 1 else 1 / whole
    is_near_whole = abs(math.log(lowest.ratio / ratio)) < _SAME_RATIO / 2 + 2 * lowest.noise
    differs = abs(math.log(ratio / given)) > _SAME_RATIO
    return ratio if is_near_whole and differs and whole <= _MOST_DECOYS_PER_TARGET else None


def check_decoy_count(counts: ScoreCounts, decoy_ratio: float) -> list[Finding]:
    """A finding if there are too few decoys to show that they are all there. A whole search has many."""
    targets = counts.total_targets
    decoys = counts.total_decoys
    if decoys >= max(_MIN_DECOYS, _MIN_DECOY_SHARE * decoy_ratio * targets):
        return []
    if count_q_values(counts, "competition", decoy_ratio).min(initial=1) > THRESHOLDS[-1]:
        return []  # nothing is accepted, so nothing can be wrong
    return [_too_few_decoys(decoys, targets, decoy_ratio, _MIN_DECOY_SHARE)]


def check_scored_list(peptides: ScoreCounts, decoy_ratio: float) -> list[Finding]:
    """The checks of peptides that another tool has scored.

    Such a list is often cut at some score, which keeps the estimate true. So an imbalance counts only if the ratio is
    the same at every poor score, as it is when decoys are missing throughout.
    """
    targets = peptides.total_targets
    decoys = peptides.total_decoys
    if not decoys:
        return []
    if decoys < _MIN_SCORED_DECOY_SHARE * decoy_ratio * targets:
        return [_too_few_decoys(decoys, targets, decoy_ratio, _MIN_SCORED_DECOY_SHARE)]
    shown = ratio_shown(peptides, peptides, decoy_ratio)
    if shown is None or shown > decoy_ratio or decoy_imbalance(peptides, decoy_ratio) <= IMBALANCE_SIGMAS:
        return []
    poor = PoorMatches.among(peptides)
    message = (
        f"Among poor peptides there are {poor.decoys:,} decoys to {poor.targets:,} targets, not {decoy_ratio:g} per "
        "target, so the q-values are TOO LOW."
    )
    advice = f"Give all the decoys. If the database had so few, set --decoy-ratio {shown:.3g}."
    return [failure("decoy-imbalance", message, advice)]


def _too_few_decoys(decoys: int, targets: int, decoy_ratio: float, filtered: float) -> Finding:
    """A failure if the list was evidently filtered, and a warning if it may only be short.

    Under `filtered` decoys per target a list looks cut. The evidence is a binomial test of its decoys against the
    fewest that a whole search has.
    """
    from scipy.special import bdtr

    message = f"There are only {decoys:,} decoys to {targets:,} targets, too few to show the error rate."
    advice = "If the input was filtered by a score or an FDR, give the whole search."
    whole = _FEWEST_IN_A_WHOLE_SEARCH * decoy_ratio
    chance = bdtr(decoys, decoys + targets, whole / (1 + whole))
    is_evident = decoys < filtered * decoy_ratio * targets and chance < _BY_CHANCE
    return (failure if is_evident else warning)("too-few-decoys", message, advice)


def check_peps(level: str, table: ConfidenceTable) -> list[Finding]:
    """A warning if every PEP is 1, or if the mean PEP of the accepted targets is far from their q-value."""
    targets = table.counts.targets
    if targets.any() and table.peps[targets > 0].min() >= 1:
        return [warning("nothing-found", f"Every PEP of the {level} is 1: targets score no better than decoys.")]
    accepted = int(np.searchsorted(table.q_values, 0.05, side="right"))
    count = int(targets[:accepted].sum())
    if count == 0:
        return []
    q = float(table.q_values[accepted - 1])
    mean_pep = float(np.average(table.peps[:accepted], weights=targets[:accepted]))
    if abs(mean_pep - q) > max(0.025, _TOLERATED_FALSE / count):
        message = f"PEPs and q-values of the {level} disagree: the mean PEP at q ≤ {q:.3f} is {mean_pep:.3f}."
        return [warning("pep-mismatch", message, "Go by the q-values.")]
    return []
