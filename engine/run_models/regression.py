"""Robust ridge regressions that judge each peptide as if it had been left out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from percogrid.engine import sorting
from percogrid.engine.arrays import Floats, Hashes, Ints
from percogrid.engine.hashing import bucket_of

_REWEIGHTINGS = 2
_PULLS = 3
_CAUCHY_SCALE = 3  # in median absolute residuals
_MAD_TO_SIGMA = 1.4826
_BUCKETS = 2**16
_MIN_FREEDOM = 1e-6  # one minus a row's leverage


class PulledRidge:
    """A ridge regression that resists outliers, and inverts only one matrix.

    The coefficients are (XᵀX + λI)⁻¹ Xᵀz. The pseudo-values z start as the values y. Each round pulls them towards what
    the other rows predict, z = y − (1 − w) r, for a row's left-out residual r and its Cauchy weight w. So a round costs
    two products with a vector, where weighing the rows would need a new matrix.
    """

    def __init__(self, design: Floats, values: Floats, penalty: float) -> None:
        influences = design @ np.linalg.inv(design.T @ design + penalty * np.eye(design.shape[1]))
        leverage = np.einsum("ij,ij->i", influences, design)
        freedom = np.maximum(1 - leverage, _MIN_FREEDOM)
        pulled = values
        for _ in range(_PULLS + 1):
            self.coefficients: Floats = pulled @ influences
            left_out = pulled - (pulled - design @ self.coefficients) / freedom
            self.residuals: Floats = values - left_out
            typical, weights = _cauchy_weights(self.residuals)
            pulled = left_out + weights * self.residuals
        self.spread = _MAD_TO_SIGMA * typical


class WeightedRidge:
    """A ridge regression that resists outliers by giving them less weight.

    The coefficients are (XᵀWX + λI)⁻¹ XᵀWy, where the Cauchy weights W keep wrong matches from bending the fit. Leaving
    a row out divides its residual by 1 − h, for its leverage h (Allen 1974), so it costs no second fit.
    """

    _PRECISION: type[np.floating] = np.float32  # will do for leverages that only weigh rows

    def __init__(self, design: Floats, values: Floats, penalty: float) -> None:
        weights: Floats = np.ones(len(values))
        ridge = penalty * np.eye(design.shape[1])
        rough = design.astype(self._PRECISION, copy=False)
        for _ in range(_REWEIGHTINGS + 1):
            self._weights = weights
            scaled = design * np.sqrt(weights)[:, None]
            self._whitening = np.linalg.inv(np.linalg.cholesky(scaled.T @ scaled + ridge)).T
            self.coefficients: Floats = self._whitening @ ((weights * values) @ design @ self._whitening)
            whitened = rough @ self._whitening.astype(rough.dtype)
            leverage = weights * np.einsum("ij,ij->i", whitened, whitened)
            self.residuals: Floats = (values - design @ self.coefficients) / np.maximum(1 - leverage, _MIN_FREEDOM)
            typical, weights = _cauchy_weights(self.residuals)
        self.spread = _MAD_TO_SIGMA * typical


class LeaveOneOutRidge(WeightedRidge):
    """A ridge regression on one row per key, which predicts a row with one of those keys as if it had been left out.

    Otherwise the targets that were trained on would fit better than any decoy can, right or wrong.
    """

    _PRECISION = np.float64

    def __init__(self, design: Floats, values: Floats, penalty: float, keys: Hashes) -> None:
        """Fit. `keys` are distinct and ascending."""
        super().__init__(design, values, penalty)
        self._keys = keys
        self._is_taken = np.zeros(_BUCKETS, np.bool_)  # spares most other keys the search
        self._is_taken[bucket_of(keys, _BUCKETS)] = True
        whitened = (design @ self._whitening) * (self._weights * self.residuals)[:, None]
        self._changes = whitened @ self._whitening.T

    def changes(self, keys: Hashes) -> tuple[Ints, Floats]:
        """Which of these keys it was fitted to, and for each what leaving it out takes from the coefficients."""
        rows = np.flatnonzero(self._is_taken.take(bucket_of(keys, _BUCKETS)))
        places = np.minimum(self._keys.searchsorted(keys[rows]), len(self._keys) - 1)
        is_known = self._keys[places] == keys[rows]
        return rows[is_known], self._changes.take(places[is_known], axis=0)

    def predict(self, design: Floats, keys: Hashes) -> Floats:
        predicted: Floats = design @ self.coefficients
        rows, changes = self.changes(keys)
        predicted[rows] -= np.einsum("ij,ij->i", design[rows], changes)
        return predicted


Ridge = PulledRidge | WeightedRidge


def _cauchy_weights(residuals: Floats) -> tuple[float, Floats]:
    """The median absolute residual m, and each row's weight 1 / (1 + (r / 3m)²)."""
    ordered = sorting.sort(np.abs(residuals))
    typical = float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2 + 1e-9
    return typical, 1 / (1 + (residuals / (_CAUCHY_SCALE * typical)) ** 2)


def quantiles(values: Floats, shares: Floats | Sequence[float]) -> Floats:
    """The quantiles of finite values. For a small run, `np.quantile` takes longer than the regression does."""
    ranks = np.arange(len(values))
    return np.asarray(np.interp(np.multiply(shares, len(values) - 1), ranks, sorting.sort(values)))


def even_quantiles(values: Floats, count: int) -> Floats:
    """The `count` quantiles at equal steps from the lowest value to the highest."""
    return quantiles(values, np.arange(count) / (count - 1))


def linear_spline_basis(values: Floats, knots: Floats) -> Floats:
    """The basis of a polyline through the knots, flat beyond them.

    Its product with coefficients is `np.interp(values, knots, coefficients)`, which is the quicker way to predict.
    """
    numbers = np.arange(len(knots), dtype=np.float64)
    places = np.interp(values, knots, numbers)
    return np.asarray(np.maximum(0, 1 - np.abs(places - numbers[:, None]))).T


def spread_of(values: Floats) -> float:
    """A standard deviation that outliers do not move: the interquartile range over 1.349."""
    upper, lower = quantiles(values, [0.75, 0.25])
    return float(upper - lower) / 1.349


def surprise_of(deviations: Floats, freedom: float = 4) -> Floats:
    """ln(1 + x² / n), which is minus the log-density of Student's t with n degrees of freedom, but for constants."""
    return np.asarray(np.log1p(deviations**2 / freedom))
