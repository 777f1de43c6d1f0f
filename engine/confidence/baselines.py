"""Mascot's own ways to accept a match, as scores that rescoring can be compared with (Brosch et al. 2008)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from percogrid.engine.arrays import Floats

OVER_IDENTITY, OVER_HOMOLOGY = "ScoreOverIdentity", "ScoreOverHomology"
NEEDED = ("IonsScore", OVER_IDENTITY, OVER_HOMOLOGY, "CorrectedErrorPpm")
NAMES = ("ions score", "identity threshold", "homology threshold", "adjusted threshold")

_FILTERS_PPM = (3, 5, 10, 25, 50)
_KEPT_BY_FILTER = 0.9  # of the matches above the identity threshold
_REJECTED = -1000.0


def mascot_baselines(features: Mapping[str, Floats]) -> dict[str, Floats]:
    """Moving Mascot's significance level shifts every threshold alike, so the margin over one is a score.

    The adjusted threshold is the homology threshold behind a mass filter. The filter is centred on the
    confident matches, and is the narrowest of the paper's that keeps most of them.
    """
    ions, identity, homology, errors = (np.nan_to_num(features[name].astype(np.float64)) for name in NEEDED)
    adjusted = homology
    if len(confident := errors[identity > 0]):
        distances = np.abs(errors - np.median(confident))
        needed = np.quantile(distances[identity > 0], _KEPT_BY_FILTER)
        width = next((width for width in _FILTERS_PPM if width >= needed), needed)
        adjusted = np.where(distances <= width, homology, _REJECTED)
    return dict(zip(NAMES, (ions, identity, homology, adjusted), strict=True))
