"""Normalise samples on their unchanged majority.

Centring each sample's median goes wrong when many proteins change in one direction, since those drag the median
along. So the offsets are fitted only to the *stable* rows: the half that vary least across the samples once the
offsets are taken off. Choosing those rows and fitting the offsets take turns, as in the concentration steps of least
trimmed squares (Rousseeuw and Van Driessen 2006).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints

MIN_SHARED_ROWS = 5  # a sample with fewer in common with the others is left as it is
_STABLE_SHARE = 0.5
_ENOUGH_ROWS = 100
_MAX_ROUNDS = 30
_SETTLED = 1e-3  # log2 units
_FAINT_SHARE = 0.1  # of all values
_NOISE_BINS = 20
_MIN_ROWS_PER_BIN = 50
_NOISE_QUANTILE = 0.25  # of the rows' spreads, so that those which really change have no say
_LEAST_NOISE = 0.02  # log2 units


@dataclass(frozen=True)
class Normalisation:
    """What is taken off each sample's log2 intensities, and how noisy those are."""

    offsets: Floats  # their median is 0
    shared_rows: Ints  # for each sample, the rows that it has in common with another
    noise_levels: Floats  # log2 intensities, ascending
    noise: Floats  # the standard deviation at each of them
    faint: float  # the log2 intensity below which an ion is often missed

    @classmethod
    def of(cls, values: Floats, is_wanted: bool = True) -> Normalisation:
        """Fit to log2 intensities, as rows × samples with NaN where missing. If not `is_wanted`, all offsets are 0."""
        values = values[np.isfinite(values).sum(axis=1) >= 2]
        shared_rows = np.isfinite(values).sum(axis=0)
        offsets = np.zeros(values.shape[1])
        is_fitted = shared_rows >= MIN_SHARED_ROWS
        if is_wanted and is_fitted.sum() >= 2:
            offsets[is_fitted] = _offsets(values[:, is_fitted])
        values = values - offsets
        faint = float(np.nanquantile(values, _FAINT_SHARE)) if len(values) else 0.0
        return cls(offsets, shared_rows, *_noise_by_level(values), faint=faint)

    def noise_at(self, levels: Floats) -> Floats:
        return np.asarray(np.interp(levels, self.noise_levels, self.noise))


def _offsets(values: Floats) -> Floats:
    counts = np.isfinite(values).sum(axis=1)
    common = values[_are_common(counts, samples=values.shape[1])]
    offsets = np.zeros(values.shape[1])
    for share in (1, _STABLE_SHARE):
        for _ in range(_MAX_ROUNDS):
            residuals = _residuals(common - offsets)
            variances = _row_variances(residuals)
            steps = _column_medians(residuals[variances <= np.quantile(variances, share)])
            offsets += steps
            if np.abs(steps).max() < _SETTLED:
                break

    # A sample that has few of the common rows, such as another tissue, is fitted to whatever it shares.
    is_apart = np.isfinite(common).sum(axis=0) < min(_ENOUGH_ROWS, len(common)) / 2
    for _ in range(_MAX_ROUNDS if is_apart.any() else 0):
        offsets[is_apart] += _column_medians(_residuals(values[counts >= 2] - offsets)[:, is_apart])
    return np.asarray(offsets - np.median(offsets))


def _are_common(counts: Ints, samples: int) -> Flags:
    """The rows that most samples have, or else the most complete ones. Only those tie the conditions together."""
    enough = np.sort(counts)[-_ENOUGH_ROWS:][0]
    return np.asarray(counts >= max(min(samples // 2 + 1, enough), 2))


def _residuals(values: Floats) -> Floats:
    """Each value less its row's mean. Every row must have one."""
    return np.asarray(values - np.nanmean(values, axis=1, keepdims=True))


def _row_variances(residuals: Floats) -> Floats:
    return np.asarray(np.nansum(residuals**2, axis=1) / (np.isfinite(residuals).sum(axis=1) - 1))


def _column_medians(residuals: Floats) -> Floats:
    """The median of each column's values, or 0 if it has none."""
    ordered = np.sort(residuals, axis=0)  # with NaN last
    counts = np.isfinite(residuals).sum(axis=0)
    columns = np.arange(residuals.shape[1])
    medians: Floats = (ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2
    return np.nan_to_num(medians)


def _noise_by_level(values: Floats) -> tuple[Floats, Floats]:
    """Some levels of intensity, and the usual standard deviation of the rows near each. Weak signals vary more."""
    if not len(values):
        return np.zeros(1), np.ones(1)
    levels = np.nanmean(values, axis=1)
    spreads = np.sqrt(_row_variances(_residuals(values)))
    bins = np.array_split(np.argsort(levels), np.clip(len(levels) // _MIN_ROWS_PER_BIN, 1, _NOISE_BINS))
    noise = np.array([np.quantile(spreads[rows], _NOISE_QUANTILE) for rows in bins])
    return np.array([np.median(levels[rows]) for rows in bins]), np.maximum(noise, _LEAST_NOISE)
