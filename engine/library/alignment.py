"""The retention times of many runs on one scale.

The run with the most peptides gives the scale. The others join it one at a time, and next is always the one that
shares the most peptides with all that have joined. So fractions are chained by their neighbours. A run that shares too
few joins by the hydrophobicity that the retention network predicts. Each time is put on the scale by a curve that is
fitted to its own run, so units play no part. A run is fitted only a few times, however many others there are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats, Ints, bounds_of, ranges
from percogrid.engine.library.curves import Curve, central_range, fit_curve

Way = Literal["reference", "shared peptides", "prediction"]

# Limits of `Curve.scatter`. Unrelated times have about 0.25. The six runs of iPRG 2016 have up to 0.001 against each
# other, and the human library of DeepLC has 0.03 against the predictor.
_MOST_SCATTER = 0.04
_MOST_PREDICTED_SCATTER = 0.1
_FEWEST_PREDICTED = 50  # peptides; the predictor's errors must average out
_CONTRADICTING = 20  # so many shared peptides that fit no curve show another chromatography
_FARTHEST = 0.15  # from a point that a curve fits, as a share of the run's range of times
_RETRY_GROWTH = 1.5  # of its shared peptides, after which a run that did not fit is tried again
_REFERENCES_TRIED = 3
_MOST_CALIBRATING = 20_000  # peptides


class RunTimes(NamedTuple):
    """When a run saw each of its peptides, in any unit."""

    peptides: NDArray[np.int32]  # distinct numbers
    times: NDArray[np.float32]


@dataclass(frozen=True)
class Alignment:
    times: Floats  # of each peptide: the median of the aligned runs, in the unit of the reference; NaN if none has it
    ways: list[Way | None]  # how each run was aligned; None if it could not be


def align(runs: Sequence[RunTimes], peptide_count: int, predict: Callable[[], Floats]) -> Alignment:
    """Put the runs on one scale. `predict` gives each peptide's hydrophobicity, and is called only if that is needed.

    If most runs do not fit the largest, that may be the odd one, and the next is tried as the reference.
    """
    index = _RunsOfPeptides(runs, peptide_count)
    predict = cache(predict)
    untried = [run for run in range(len(runs)) if len(runs[run].times) == 1 or _has_spread(runs[run])]
    untried.sort(key=lambda run: -len(runs[run].peptides))
    chains: list[_Chain] = []
    while untried and len(chains) < _REFERENCES_TRIED:
        chain = _Chain(runs, index, predict)
        chain.grow(untried[0])
        chains.append(chain)
        if 2 * chain.size() > len(index.runs):
            break
        untried = [run for run in untried if run not in chain.aligned]
    if not chains:
        return Alignment(np.full(peptide_count, np.nan), [None] * len(runs))
    best = max(chains, key=_Chain.size)
    peptides = np.concatenate([runs[run].peptides for run in best.aligned])
    times = np.concatenate(list(best.aligned.values()))
    return Alignment(medians_by_key(peptides, times, peptide_count), best.ways)


def medians_by_key(keys: NDArray[np.integer], values: NDArray[np.floating], key_count: int) -> Floats:
    """The median of the values of each key from 0 on. NaN is passed over, and a key without values gets it."""
    is_known = np.isfinite(values)
    keys = keys[is_known]
    values = values[is_known]
    ordered = values[np.lexsort((values, keys))]
    counts = np.bincount(keys, minlength=key_count)
    present = np.flatnonzero(counts)
    starts = bounds_of(counts)[present]
    medians = np.full(key_count, np.nan)
    medians[present] = (ordered[starts + (counts[present] - 1) // 2] + ordered[starts + counts[present] // 2]) / 2
    return medians


def _has_spread(run: RunTimes) -> bool:
    """Whether a run has times. Some converters write the same number for every spectrum."""
    return bool(len(run.times) and np.ptp(run.times))


class _RunsOfPeptides:
    """An index from each peptide to the runs that have it."""

    def __init__(self, runs: Sequence[RunTimes], peptide_count: int) -> None:
        self.counts = np.zeros(peptide_count, np.int64)
        for run in runs:
            self.counts[run.peptides] += 1
        self._starts = bounds_of(self.counts)
        self.runs = np.empty(self._starts[-1], np.int32)
        free = self._starts.copy()
        for number, run in enumerate(runs):
            self.runs[free[run.peptides]] = number
            free[run.peptides] += 1

    def of(self, peptides: NDArray[np.int32]) -> Ints:
        return self.runs[ranges(self._starts[peptides], self.counts[peptides])].astype(np.int64)


class _Chain:
    """The runs that have joined one reference."""

    def __init__(self, runs: Sequence[RunTimes], index: _RunsOfPeptides, predict: Callable[[], Floats]) -> None:
        self._runs = runs
        self._index = index
        self._predict = predict
        self._scale = np.full(len(index.counts), np.nan)  # each peptide's time, from the first run that had it
        self._shared = np.zeros(len(runs), np.int64)  # how many of each run's peptides are on the scale
        self._failed_with = np.zeros(len(runs), np.int64)  # how many were, when it last did not fit
        self._is_waiting = np.ones(len(runs), np.bool_)
        self._known = 0  # peptides on the scale
        self._calibrated_with = 0
        self._calibration: Curve | None = None
        self.aligned: dict[int, NDArray[np.float32]] = {}
        self.ways: list[Way | None] = [None] * len(runs)

    def size(self) -> int:
        return sum(map(len, self.aligned.values()))

    def grow(self, reference: int) -> None:
        self._join(reference, self._runs[reference].times.astype(np.float64), "reference")
        self._join_by_shared_peptides()
        for run in sorted(range(len(self._runs)), key=lambda run: -len(self._runs[run].peptides)):
            if self._is_waiting[run] and self._failed_with[run] < _CONTRADICTING:
                times = self._by_prediction(self._runs[run], self._runs[run].times.astype(np.float64))
                if np.isfinite(times).any():
                    self._join(run, times, "prediction")
                    self._join_by_shared_peptides()

    def _join_by_shared_peptides(self) -> None:
        while True:
            is_due = self._is_waiting & (self._shared > _RETRY_GROWTH * self._failed_with)
            if not is_due.any():
                return
            run = int(np.argmax(self._shared * is_due))
            times = self._by_shared_peptides(self._runs[run])
            if times is None:
                self._failed_with[run] = self._shared[run]
            else:
                self._join(run, times, "shared peptides")

    def _join(self, run: int, times: Floats, way: Way) -> None:
        peptides = self._runs[run].peptides
        is_new = np.isnan(self._scale[peptides]) & np.isfinite(times)
        self._scale[peptides[is_new]] = times[is_new]
        self._known += int(is_new.sum())
        np.add.at(self._shared, self._index.of(peptides[is_new]), 1)
        self._is_waiting[run] = False
        self.aligned[run] = times.astype(np.float32)
        self.ways[run] = way

    def _by_shared_peptides(self, run: RunTimes) -> Floats | None:
        """A run's times on the scale, or None if its shared peptides fit no curve.

        They say nothing of a stretch of the run in which there are none. The predictor bridges that, or else its
        times are NaN.
        """
        times = run.times.astype(np.float64)
        known = self._scale[run.peptides]
        is_shared = np.isfinite(known)
        curve = fit_curve(times[is_shared], known[is_shared])
        if curve is None or curve.scatter > _MOST_SCATTER:
            return None
        aligned = curve(times)
        is_far = curve.distance_to_support(times) > _FARTHEST * central_range(times)
        if is_far.any():
            predicted = self._by_prediction(run, np.concatenate([times[is_far], curve.support]))
            at_far, at_support = np.split(predicted, [is_far.sum()])
            aligned[is_far] = at_far + np.interp(times[is_far], curve.support, curve(curve.support) - at_support)
        return aligned

    def _by_prediction(self, run: RunTimes, times: Floats) -> Floats:
        """Some times of a run on the scale: where peptides of the same mean hydrophobicity elute. NaN if unknown.

        Hydrophobicity is regressed on time on both sides. The predictor's errors then cancel, whereas a regression of
        time on hydrophobicity would draw all times to the middle.
        """
        unknown = np.full(len(times), np.nan)
        if len(run.peptides) < _FEWEST_PREDICTED:
            return unknown
        on_scale = self._calibrated()
        in_run = self._hydrophobicity_curve(run.times.astype(np.float64), run.peptides)
        if on_scale is None or in_run is None:
            return unknown
        aligned = on_scale.inverse(in_run(times))
        is_near = on_scale.distance_to_support(aligned) <= _FARTHEST * central_range(on_scale.support)
        return np.where(is_near, aligned, np.nan)

    def _calibrated(self) -> Curve | None:
        """The mean hydrophobicity along the scale. It is fitted anew whenever the scale has grown by half."""
        if self._known >= max(_FEWEST_PREDICTED, _RETRY_GROWTH * self._calibrated_with):
            peptides = np.flatnonzero(np.isfinite(self._scale))[:: self._known // _MOST_CALIBRATING + 1]
            self._calibration = self._hydrophobicity_curve(self._scale[peptides], peptides)
            self._calibrated_with = self._known
        return self._calibration

    def _hydrophobicity_curve(self, times: Floats, peptides: NDArray[np.integer]) -> Curve | None:
        curve = fit_curve(times, self._predict()[peptides])
        return curve if curve and curve.scatter <= _MOST_PREDICTED_SCATTER else None
