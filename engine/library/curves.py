"""A rising curve through points of which some are wrong."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats

_FEWEST_POINTS = 8
_LEAST_Z = 3  # which chance gives about once in a thousand
_MOST_TESTED = 300  # points, since the test looks at all pairs
_MOST_SEGMENTS = 40
_POINTS_IN_MEDIAN = 9  # at least, in the running median from which the fit starts
_REWEIGHTINGS = 5
_BIWEIGHT = 7  # in median absolute residuals; this is Tukey's usual 4.685 standard deviations
_LEAST_CUT_OFF = 0.04  # of the range of y; among very exact points, a bend would otherwise pass for wrong points
_PENALTIES = 10.0 ** np.arange(-2, 5)
_CAUTION = 1.4  # Kim and Gu's (2004) factor on the degrees of freedom, against GCV's occasional overfitting


@dataclass(frozen=True)
class Curve:
    """A rising, piecewise linear function, which goes on beyond its ends at half to twice its mean slope."""

    x: Floats
    y: Floats
    support: Floats  # the x of the points that it fits, in ascending order
    scatter: float  # the median absolute residual, as a share of the range of y

    def __call__(self, x: Floats) -> Floats:
        mean_slope = (self.y[-1] - self.y[0]) / (self.x[-1] - self.x[0])
        slopes = (np.diff(self.y) / np.diff(self.x)).clip(mean_slope / 2, mean_slope * 2)
        beyond = x - x.clip(self.x[0], self.x[-1])
        return np.asarray(np.interp(x, self.x, self.y) + beyond * np.where(beyond < 0, slopes[0], slopes[-1]))

    def inverse(self, y: Floats) -> Floats:
        return Curve(x=self.y, y=self.x, support=self(self.support), scatter=self.scatter)(y)

    def distance_to_support(self, x: Floats) -> Floats:
        above = np.searchsorted(self.support, x).clip(1, len(self.support) - 1)
        return np.asarray(np.minimum(np.abs(self.support[above] - x), np.abs(self.support[above - 1] - x)))


def fit_curve(x: Floats, y: Floats) -> Curve | None:
    """Fit y as a rising function of x. None if the points are too few, or do not rise beyond chance.

    The curve is a linear P-spline (Eilers and Marx 1996), which minimises Σ w (y − f(x))² + λ Σ (change of slope)².
    Generalised cross-validation chooses λ. The weights are Tukey's biweights w = (1 − (r / c)²)² of the residuals r,
    and 0 beyond c, so that a wrong point has no pull at all.
    """
    from scipy.optimize import isotonic_regression

    order = np.lexsort((y, x))
    x = x[order]
    y = y[order]
    if len(x) < _FEWEST_POINTS or not (central_range(x) and central_range(y) and _rises(x, y)):
        return None
    segments = min(int(np.sqrt(len(x))), _MOST_SEGMENTS)
    knots = _knots(x, segments)
    basis = np.stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))], axis=1)
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None] * np.diff(knots).mean()
    bends = np.diff(slopes, axis=0)

    residuals = _first_residuals(x, y)
    for _ in range(_REWEIGHTINGS):
        cut_off = max(_BIWEIGHT * float(np.median(np.abs(residuals))), _LEAST_CUT_OFF * central_range(y))
        weights = (1 - (residuals / cut_off).clip(-1, 1) ** 2) ** 2
        if not np.ptp(x[weights > 0]):
            return None
        values = _smoothed(basis, y, weights, bends.T @ bends)
        residuals = y - basis @ values
    values = isotonic_regression(values).x
    if values[-1] <= values[0]:
        return None
    values += 1e-9 * np.ptp(values) * np.arange(len(values))  # without flat pieces, it has an inverse
    scatter = float(np.median(np.abs(y - basis @ values))) / central_range(y)
    return Curve(x=knots, y=values, support=x[weights > 0], scatter=scatter)


def central_range(values: Floats) -> float:
    """The range of the central nine tenths."""
    low, high = np.quantile(values, [0.05, 0.95])
    return float(high - low)


def _rises(x: Floats, y: Floats) -> bool:
    """Whether y rises with x beyond chance, by Kendall's test.

    S is the number of pairs of points that rise, less those that fall, and z = S / √(n (n − 1) (2n + 5) / 18).
    """
    step = len(x) // _MOST_TESTED + 1
    x = x[::step]
    y = y[::step]
    count = len(x)
    excess = np.sum(np.sign(x[:, None] - x) * np.sign(y[:, None] - y)) / 2
    return bool(excess >= _LEAST_Z * np.sqrt(count * (count - 1) * (2 * count + 5) / 18))


def _knots(x: Floats, segments: int) -> Floats:
    """Knots halfway between even spacing and equal counts, so that neither a crowd nor a thin stretch takes all."""
    quantiles = np.quantile(x, np.linspace(0, 1, segments + 1))
    return np.asarray((quantiles + np.linspace(x[0], x[-1], segments + 1)) / 2)


def _first_residuals(x: Floats, y: Floats) -> Floats:
    """The residuals from a start that wrong points do not bend: a line through the medians of neighbouring points."""
    groups = np.array_split(np.arange(len(x)), int(np.clip(len(x) // _POINTS_IN_MEDIAN, 2, _MOST_SEGMENTS)))
    centres = np.array([np.median(x[group]) for group in groups])
    levels = np.array([np.median(y[group]) for group in groups])
    slope = (levels[-1] - levels[0]) / ((centres[-1] - centres[0]) or 1)
    detrended = y - slope * x
    return np.asarray(detrended - np.interp(x, centres, [np.median(detrended[group]) for group in groups]))


def _smoothed(basis: Floats, y: Floats, weights: Floats, roughness: Floats) -> Floats:
    """The curve's values at the knots, under the penalty with the least GCV = RSS / (n − degrees of freedom)²."""
    weighted = basis.T * weights
    gram = weighted @ basis
    moments = weighted @ y
    fits = []
    for penalty in _PENALTIES:
        inverse = np.linalg.inv(gram + penalty * roughness)
        values = inverse @ moments
        spare = max(weights.sum() - _CAUTION * np.trace(inverse @ gram), 1e-6)
        fits.append((weights @ (y - basis @ values) ** 2 / spare**2, values))
    return np.asarray(min(fits, key=lambda fit: fit[0])[1])
