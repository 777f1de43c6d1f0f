"""How a study's samples compare: their distributions, correlations and principal components, and which stand out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints
from percogrid.engine.findings import Finding, warning
from percogrid.engine.quantification.swaps import conditions_of, misplaced
from percogrid.engine.study.wording import NOUNS, some_of
from percogrid.engine.summary import QuantificationRecord

MOST_CORRELATED = 150  # samples; more would have less than two pixels each
FEW_VALUES = "few values"
LOW_SIGNAL = "low signal"

_COMPONENTS = 3
_LEAST_SAMPLES = 3  # the row-centred values of two samples always correlate at -1
_LEAST_SHARED_ROWS = 10
_ENOUGH_ROWS = 50
_FEW_SHARE = 0.5  # of the usual number of values
# A sample is faint below the second of these, or below the first if that is also far out of the samples' spread.
# On a real TMT study of 19 samples, the faintest had -0.6. docs/error-rates.md has the false alarms.
_FAINT = -2.0  # log2 units
_VERY_FAINT = -3.0
_FAR_OUT = 5.0  # robust standard deviations
_MAD_TO_SD = 1.4826
_MOST_NAMED = 10


class SampleFigures(TypedDict):
    quartiles: list[float] | None  # of its log2 abundances; None if it has none
    signal: float | None  # log2, before normalisation, less that of the usual sample
    components: list[float] | None
    faults: list[str]  # FEW_VALUES and LOW_SIGNAL
    resembles: str | None  # the other condition with which it sits


class SampleQuality(TypedDict):
    """The content of sample_quality.json."""

    format_version: int
    level: str  # whose abundances were compared
    rows: int  # how many of them
    completeness: list[int]  # of all that are measured, those that 1, 2, 3… samples have
    explained: list[float]  # each component's share of the variance
    samples: list[SampleFigures]  # in the order of the record's
    correlated: list[int]  # the samples of `correlations`
    correlations: list[list[float | None]]


class AbundanceMatrix(NamedTuple):
    """The log2 abundances of one level, or of an unbiased part of its rows."""

    level: str
    values: Floats  # rows × samples, with NaN where missing
    completeness: list[int]


def telling_level(record: QuantificationRecord) -> str:
    """The level by which samples are compared."""
    proteins = record["levels"].get("proteins")
    return "proteins" if proteins and proteins["measured"] else "peptides"


def sample_quality(record: QuantificationRecord, matrix: AbundanceMatrix) -> SampleQuality:
    values = matrix.values
    centred = row_centred(values)
    conditions = conditions_of(record)
    counts = np.array([sample["counts"][matrix.level] for sample in record["samples"]])
    signals = _signals(record, centred, counts)
    is_thin = _unless_whole_condition(counts < _FEW_SHARE * _usual(counts), conditions)
    is_faint = _unless_whole_condition(signals < _faint_limit(signals), conditions)
    judged = [None if is_thin[at] or is_faint[at] else condition for at, condition in enumerate(conditions)]
    resembled = misplaced(values, judged, [sample["measurements"][0]["plex"] for sample in record["samples"]])

    compared = np.flatnonzero(np.isfinite(centred).sum(axis=0) >= _LEAST_SHARED_ROWS)
    if len(compared) < _LEAST_SAMPLES:
        compared = compared[:0]
    scores, explained = principal_components(centred[:, compared])
    components = dict(zip(compared.tolist(), scores.round(3).tolist(), strict=True))
    samples = []
    for at, column in enumerate(values.T):
        seen = column[np.isfinite(column)]
        figures = SampleFigures(
            quartiles=np.quantile(seen, [0.25, 0.5, 0.75]).round(3).tolist() if len(seen) else None,
            signal=_rounded(signals[at]),
            components=components.get(at) or None,
            faults=[fault for fault, has in ((FEW_VALUES, is_thin), (LOW_SIGNAL, is_faint)) if has[at]],
            resembles=resembled.get(at),
        )
        samples.append(figures)
    correlated = thinned(compared.tolist(), samples, MOST_CORRELATED)
    return SampleQuality(
        format_version=1,
        level=matrix.level,
        rows=len(values),
        completeness=matrix.completeness,
        explained=explained.round(4).tolist(),
        samples=samples,
        correlated=correlated,
        correlations=[list(map(_rounded, row)) for row in correlations(centred[:, correlated])],
    )


def thinned(numbers: Sequence[int], samples: Sequence[SampleFigures], count: int) -> list[int]:
    """At most `count` of some samples' numbers: those that stand out, and an even part of the others."""
    odd = [at for at in numbers if samples[at]["faults"] or samples[at]["resembles"]][:count]
    usual = sorted(set(numbers) - set(odd))
    room = min(count - len(odd), len(usual))
    return sorted(odd + [usual[step * len(usual) // room] for step in range(room)])


def row_centred(values: Floats) -> Floats:
    """The rows that at least half of the samples have, each less its mean. If those are few, all that two have."""
    counts = np.isfinite(values).sum(axis=1)
    is_kept = counts >= max(values.shape[1] / 2, 2)
    if is_kept.sum() < _ENOUGH_ROWS:
        is_kept = counts >= 2
    kept = values[is_kept]
    return np.asarray(kept - np.nansum(kept, axis=1, keepdims=True) / counts[is_kept, None])


def correlations(centred: Floats) -> Floats:
    """Pearson's r of each pair of columns over the rows that both have, or NaN if those are few.

    r = (Σxy − ΣxΣy/n) / √((Σx² − (Σx)²/n)(Σy² − (Σy)²/n))
    """
    is_seen = np.isfinite(centred).astype(float)
    filled = np.nan_to_num(centred)
    shared = is_seen.T @ is_seen
    shared[shared < _LEAST_SHARED_ROWS] = np.nan
    sums = filled.T @ is_seen
    squares = (filled**2).T @ is_seen - sums**2 / shared
    squares[squares < 1e-12] = np.nan
    return np.asarray((filled.T @ filled - sums * sums.T / shared) / np.sqrt(squares * squares.T))


def principal_components(centred: Floats) -> tuple[Floats, Floats]:
    """The samples' scores on the first components, and each component's share of the variance.

    With X = U S Vᵀ, the scores are V S, and the shares S² / ΣS². A missing value counts as its row's mean, and so pulls
    its sample in no direction. The sample that is farthest out on a component has a positive score.
    """
    filled = np.nan_to_num(centred)
    total = (filled**2).sum()
    if total < 1e-12:
        return np.zeros((filled.shape[1], 0)), np.zeros(0)
    is_tall = filled.shape[0] >= filled.shape[1]
    variances, vectors = np.linalg.eigh(filled.T @ filled if is_tall else filled @ filled.T)
    count = min(_COMPONENTS, filled.shape[1] - 1)
    variances = np.maximum(variances[::-1][:count], 0)
    vectors = vectors[:, ::-1][:, :count]
    scores = vectors * np.sqrt(variances) if is_tall else filled.T @ vectors
    farthest = scores[np.abs(scores).argmax(axis=0), np.arange(count)]
    return scores * np.sign(farthest), variances / total


def _rounded(value: float) -> float | None:
    return round(float(value), 3) if np.isfinite(value) else None


def _usual(values: Floats | Ints) -> float:
    """The upper median of the finite values, so that the better of two samples is the measure of the other."""
    known = np.sort(values[np.isfinite(values)])
    return float(known[len(known) // 2]) if len(known) else 0.0


def _signals(record: QuantificationRecord, centred: Floats, counts: Ints) -> Floats:
    """What normalisation took off each sample, and what it left. One in several channels goes by its faintest."""
    signals = np.full(len(counts), np.nan)
    for at in np.flatnonzero(counts):
        seen = centred[np.isfinite(centred[:, at]), at]
        offset = min(place["offset"] for place in record["samples"][at]["measurements"])
        # After normalisation, what is left comes from real changes, and is no matter of loading.
        is_normalised = all(place["is_normalised"] for place in record["samples"][at]["measurements"])
        signals[at] = offset + (np.median(seen) if len(seen) and not is_normalised else 0)
    return np.asarray(signals - _usual(signals))


def _faint_limit(signals: Floats) -> float:
    spread = _MAD_TO_SD * _usual(np.abs(signals))
    return float(np.clip(-_FAR_OUT * spread, _VERY_FAINT, _FAINT))


def _unless_whole_condition(is_low: Flags, conditions: Sequence[str | None]) -> list[bool]:
    """Which samples are low, but for replicates that all are, as the controls of a pull-down should be."""
    sound = {condition for condition, low in zip(conditions, is_low, strict=True) if not low}
    excused = {condition for condition, size in Counter(conditions).items() if condition and size > 1} - sound
    return [bool(low) and condition not in excused for condition, low in zip(conditions, is_low, strict=True)]


def sample_findings(record: QuantificationRecord, quality: SampleQuality) -> list[Finding]:
    """The warnings that name the samples which stand out. Samples without any abundance have one already."""
    level = quality["level"]
    usual_count = _usual(np.array([sample["counts"][level] for sample in record["samples"]]))
    swapped = []
    thin = []
    faint = []
    for sample, figures, condition in zip(record["samples"], quality["samples"], conditions_of(record), strict=True):
        name = sample["name"]
        if figures["resembles"]:
            swapped.append(f"{name} (listed as {condition}, but like {figures['resembles']})")
        if FEW_VALUES in figures["faults"] and sample["counts"]["peptides"]:
            thin.append(f"{name} ({sample['counts'][level]:,})")
        if LOW_SIGNAL in figures["faults"] and figures["signal"]:
            place = min(sample["measurements"], key=lambda place: place["offset"])
            where = f", in channel {place['channel']} of {place['plex']}" if place["channel"] else ""
            faint.append(f"{name} ({2 ** figures['signal']:.1%} of it{where})")
    findings = []
    if swapped:
        message = f"Some samples resemble another condition more than their own: {some_of(swapped, _MOST_NAMED)}."
        advice = "Check the sample table against your records, since channels or files may have been swapped."
        findings.append(warning("misplaced-samples", message, advice))
    if thin:
        message = (
            f"Some samples have less than half of the usual {usual_count:,.0f} {NOUNS[level]} with an abundance: "
            f"{some_of(thin, _MOST_NAMED)}."
        )
        findings.append(warning("sparse-samples", message, "Check whether their preparation or their runs failed."))
    if faint:
        message = f"Some samples have far less than the usual signal: {some_of(faint, _MOST_NAMED)}."
        advice = (
            "Check their loading or labelling. Normalisation cannot make up for that, since it scales up the noise too."
        )
        findings.append(warning("faint-samples", message, advice))
    return findings
