"""Tell one search in two formats from two searches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Hashes
from percogrid.engine.hashing import combine

_NEARLY_ALL = 0.98  # a format may leave out a few matches, or settle a tie otherwise
_SAME_RANKS = 0.99  # a correlation


@dataclass(frozen=True)
class Listing:
    """The matches of one file."""

    spectra: Hashes  # with the same keys in both files
    sequences: Hashes
    is_decoy: Flags
    features: Floats  # features × matches


def is_one_search(first: Listing, second: Listing, has_same_features: bool) -> bool:
    """Whether one file lists nearly all of the other's matches, with the same scores under any name.

    Taking one search for two costs little, since its matches then compete with themselves. The other mistake loses
    a search, so the test is strict.
    """
    keys = [combine(listing.spectra, listing.sequences) for listing in (first, second)]
    kinds, rows, counts = zip(
        *(np.unique(of_file, return_index=True, return_counts=True) for of_file in keys), strict=True
    )
    shared, left, right = np.intersect1d(kinds[0], kinds[1], assume_unique=True, return_indices=True)
    is_plain = (counts[0][left] == 1) & (counts[1][right] == 1)  # and not one of a sequence's modified forms
    if len(shared) < _NEARLY_ALL * min(map(len, kinds)) or not is_plain.any():
        return False
    left = rows[0][left[is_plain]]
    right = rows[1][right[is_plain]]
    ours = np.nan_to_num(first.features[:, left])
    theirs = np.nan_to_num(second.features[:, right])
    if has_same_features and ours.shape == theirs.shape:
        # With another modification allowed, most spectra keep their matches and scores.
        return bool(np.isclose(ours, theirs, rtol=1e-3, atol=1e-3).all(axis=0).mean() >= _NEARLY_ALL)
    ours = _ranks(ours)
    theirs = _ranks(theirs)
    has_twin = np.abs(ours @ theirs.T) >= _SAME_RANKS
    # The best score of the file with the weaker scores must have a twin in the other.
    telling = [np.abs(ranks @ first.is_decoy[left]) for ranks in (ours, theirs)]
    weaker = int(telling[1].max() < telling[0].max())
    return bool((has_twin.T if weaker else has_twin)[telling[weaker].argmax()].any())


def _ranks(features: Floats) -> Floats:
    """Each feature's ranks, centred and of length 1, so that their products are rank correlations."""
    ranks = np.array(
        [sum(np.searchsorted(np.sort(values), values, side) for side in ("left", "right")) for values in features]
    )
    centred = ranks - ranks.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-9))
