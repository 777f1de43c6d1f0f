"""Robust ridge regression that never predicts a peptide from itself."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats, Hashes

_REWEIGHTINGS = 2
_CAUCHY_SCALE = 3  # in median absolute residuals
_MAD_TO_SIGMA = 1.4826


class LeaveOneOutRidge:
    """A ridge regression on one row per key, which predicts a row with one of those keys as if it had been left out.

    Otherwise the targets that were trained on would fit better than any decoy can, right or wrong. The coefficients are
    (XᵀWX + λI)⁻¹ XᵀWy, where the Cauchy weights W keep wrong matches from bending the fit. Leaving a row out divides
    its residual by 1 − h, for its leverage h (Allen 1974), so it costs no second fit.
    """

    def __init__(self, design: Floats, values: Floats, keys: Hashes | None, penalty: float) -> None:
        """Fit. `keys` are distinct and ascending, or None if none of these rows is going to be predicted."""
        weights = np.ones(len(values))
        ridge = penalty * np.eye(design.shape[1])
        rough = design.astype(np.float32) if keys is None else design  # will do for leverages that only weigh rows
        for _ in range(_REWEIGHTINGS + 1):
            scaled = design * np.sqrt(weights)[:, None]
            whitening = np.linalg.inv(np.linalg.cholesky(scaled.T @ scaled + ridge)).T
            self._coefficients = whitening @ ((weights * values) @ design @ whitening)
            whitened = rough @ whitening.astype(rough.dtype)
            leverage = weights * np.einsum("ij,ij->i", whitened, whitened)
            self.residuals: Floats = (values - design @ self._coefficients) / np.maximum(1 - leverage, 1e-6)
            typical = float(np.median(np.abs(self.residuals))) + 1e-9
            used = weights
            weights = 1 / (1 + (self.residuals / (_CAUCHY_SCALE * typical)) ** 2)
        self.spread = _MAD_TO_SIGMA * typical
        self._left_out = None if keys is None else (keys, (whitened * (used * self.residuals)[:, None]) @ whitening.T)

    def predict(self, design: Floats, keys: Hashes) -> Floats:
        predicted: Floats = design @ self._coefficients
        if self._left_out:
            fitted_keys, changes = self._left_out
            at = np.searchsorted(fitted_keys, keys).clip(max=len(fitted_keys) - 1)
            known = np.flatnonzero(fitted_keys[at] == keys)
            predicted[known] -= np.einsum("ij,ij->i", design[known], changes[at[known]])
        return predicted


def linear_spline_basis(values: Floats, knots: Floats) -> Floats:
    """The basis of a polyline through the knots, flat beyond them."""
    places = np.interp(values, knots, np.arange(len(knots)))
    return np.asarray(np.maximum(0, 1 - np.abs(places[:, None] - np.arange(len(knots)))))


def spread_of(values: Floats) -> float:
    """A standard deviation that outliers do not move: the interquartile range over 1.349."""
    return float(np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.349)


def surprise_of(deviations: Floats, freedom: float = 4) -> Floats:
    """ln(1 + x² / n), which is minus the log-density of Student's t with n degrees of freedom, but for constants."""
    return np.asarray(np.log1p(deviations**2 / freedom))
