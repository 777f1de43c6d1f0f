"""PEPs by a penalised natural cubic spline, as qvality fits them (Käll, Storey and Noble 2008)."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.confidence.logistic import Bins, fit_log_odds

_KNOTS = 24


def spline_log_odds(bins: Bins) -> Floats:
    """The fitted log-odds of a decoy in each bin.

    Knots are spread half by rank and half by score, so that both the bulk and the tail can bend.
    """
    by_rank = np.quantile(bins.x, np.linspace(0, 1, _KNOTS))
    knots = (by_rank + np.linspace(bins.x[-1], bins.x[0], _KNOTS)) / 2
    # Sums of |x − knot|³ whose weights are orthogonal to a line are the natural splines, and the same
    # kernel between the knots is their roughness (Green and Silverman 1994).
    free = np.linalg.svd(np.stack([np.ones(_KNOTS), knots]))[2][2:].T
    roughness, directions = np.linalg.eigh(free.T @ np.abs(knots[:, None] - knots) ** 3 @ free)
    basis = np.abs(bins.x[:, None] - knots) ** 3 @ free @ directions / np.sqrt(np.maximum(roughness, 1e-12))
    return fit_log_odds(bins, basis)
