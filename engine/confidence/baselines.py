"""What rescoring is compared with: the engine's own scores, and Mascot's thresholds (Brosch et al. 2008)."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from percogrid.engine.arrays import Floats

OVER_IDENTITY = "ScoreOverIdentity"
OVER_HOMOLOGY = "ScoreOverHomology"
NEEDED = ("IonsScore", OVER_IDENTITY, OVER_HOMOLOGY, "CorrectedErrorPpm")
NAMES = ("ions score", "identity threshold", "homology threshold", "adjusted threshold")

_FILTERS_PPM = (3, 5, 10, 25, 50)
_KEPT_BY_FILTER = 0.9  # of the matches above the identity threshold
_REJECTED = -1000.0
# What percogrid computes from a match and from its spectrum.
_FROM_MATCH = re.compile(
    r"Mass|(Abs)?(MassError|CorrectedError)(Ppm)?|AbsIsotopeShift|PepLen|Modifications|MissedCleavages|Charge\d?"
    r"|enz[NC]|lnRank|ScoreGap(ToBest)?|SecondPeptide"
)
_FROM_SPECTRUM = re.compile(r"(Matched|Intensity|Longest)_.+|ln(Total|Matched)Intensity|FragmentError.+|PrecursorShare")


def engine_scores(features: Sequence[str]) -> set[str]:
    """The features of a run that came from its search engine, and not from percogrid.

    A PIN's features may bear the same names as ours, so a set of ours counts only if its telltale feature is there.
    """
    ours = []
    if "AbsIsotopeShift" in features:
        ours.append(_FROM_MATCH)
    if "lnTotalIntensity" in features:
        ours.append(_FROM_SPECTRUM)
    return {name for name in features if not any(pattern.fullmatch(name) for pattern in ours)}


def mascot_baselines(features: Mapping[str, Floats]) -> dict[str, Floats]:
    """A score for each of `NAMES`.

    Moving Mascot's significance level shifts every threshold alike, so the margin over one is a score.

    The adjusted threshold is the homology threshold behind a mass filter. The filter is centred on the
    confident matches, and is the narrowest of the paper's that keeps most of them.
    """
    ions, identity, homology, errors = (np.nan_to_num(features[name].astype(np.float64)) for name in NEEDED)
    adjusted = homology
    confident = errors[identity > 0]
    if len(confident):
        distances = np.abs(errors - np.median(confident))
        needed = np.quantile(distances[identity > 0], _KEPT_BY_FILTER)
        width = next((width for width in _FILTERS_PPM if width >= needed), needed)
        adjusted = np.where(distances <= width, homology, _REJECTED)
    return dict(zip(NAMES, (ions, identity, homology, adjusted), strict=True))
