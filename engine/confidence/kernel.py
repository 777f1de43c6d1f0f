"""PEPs by kernel logistic regression with a Gaussian kernel.

Leave-one-out chooses the penalty. The bandwidth is the one at which q-values summed from the PEPs
agree best with the counted ones.
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.confidence.logistic import Bins, fit_log_odds
from percogrid.engine.confidence.qvalues import q_values

_BANDWIDTHS = (1.0, 0.5, 0.25, 0.125)  # scores span [-1, 1]
_CENTRES = 48  # the kernel matrix has no higher rank at these bandwidths, so these span the same functions
_COMPARED_UP_TO = 0.1


def kernel_log_odds(bins: Bins) -> Floats:
    """The fitted log-odds of a decoy in each bin."""
    above = np.cumsum(bins.targets)
    counted = q_values(np.cumsum(bins.decoys) * bins.false_per_decoy, above.astype(np.int64))
    weights = bins.targets * (counted <= max(_COMPARED_UP_TO, counted[0]))

    def disagreement(log_odds: Floats) -> float:
        summed = np.cumsum(bins.peps(log_odds) * bins.targets) / np.maximum(above, 1)
        return float(weights @ (summed - counted) ** 2)

    return min((fit_log_odds(bins, _basis(bins.x, width)) for width in _BANDWIDTHS), key=disagreement)


def _basis(x: Floats, width: float) -> Floats:
    """Features whose inner products are the kernel (Nyström's method)."""
    centres = np.linspace(-1, 1, _CENTRES)
    among, towards = (np.exp(-(((points[:, None] - centres) / width) ** 2) / 2) for points in (centres, x))
    values, vectors = np.linalg.eigh(among)
    kept = values > 1e-8 * values[-1]
    return np.asarray(towards @ vectors[:, kept] / np.sqrt(values[kept]))
