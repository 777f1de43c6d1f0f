"""Make one search of those in which one engine searched slices of a database.

Where a slice lacks a spectrum's peptide, a wrong one leads there, with the gap to the next that marks a right match.
In a search of the whole database it would have been a runner-up. So each spectrum keeps only the matches of the slice
that has its best by the engine's own score. The labels have no say in that.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints
from percogrid.engine.hashing import combine
from percogrid.engine.naming.columns import plain_name

# The scores by which engines rank a spectrum's matches. Unlike E-values, they do not depend on the database.
_RANKING = [
    re.compile(rf"(.*:)?(ln|log\d*)?\(?({names})\)?")
    for names in (
        "hyperscore|(refactored)?xcorr(score)?|ions?score|mvh",
        "rawscore",
        "score|primary",
    )
]


def ranking_score(features: Sequence[str]) -> str | None:
    """The feature that is the same for a match in any slice, and higher for a better one, if its name is known."""
    return next((name for known in _RANKING for name in sorted(features) if known.fullmatch(plain_name(name))), None)


def outranked(scores: Floats, spectra: Hashes, slices: Ints, peptides: Hashes, ties: Hashes) -> Flags:
    """Which matches are of a slice that does not have their spectrum's best.

    If several slices have that peptide, one of them keeps the spectrum, so that no match is trained on twice.
    Different peptides with the best score all stay.
    """
    scores = np.nan_to_num(scores, nan=-np.inf)
    by_spectrum = Groups(spectra)
    best = np.flatnonzero(scores == by_spectrum.maximum(scores)[by_spectrum.of_rows()])
    leaders = best[Groups(combine(spectra[best], peptides[best])).best(ties[best])]
    places = combine(spectra, slices)
    return ~np.isin(places, places[leaders])
