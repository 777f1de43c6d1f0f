"""Hold back a search that brings more wrong matches than new right ones.

Each search puts its own 1% threshold at 0. But where it finds little that the others lack, its errors add to theirs,
and the combination would accept less than the best search alone. So its scores are lowered by as much as serves the
combination best. Each fold of the peptides gets the handicaps that the other folds choose, so no match is helped by
its own label, even where a wrong peptide recurs.
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.hashing import bucket_of, combine

_FOLDS = 10
_STEPS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1.2, 2.0)  # the median decoy lies 1 below the threshold
_FDRS = (0.01, 0.02, 0.04)
_WORTHWHILE = 1.005
_FEWEST_GAINED = 8  # a smaller gain is luck with a few decoys
_AS_GOOD = 0.999
_GRID = np.linspace(2, -2, 201)  # scores are counted at these
_BLUR = 0.1  # and spread over their neighbours, so that no single decoy decides


def handicapped(
    scores: Floats, searches: Ints, spectra: Hashes, sequences: Hashes, is_decoy: Flags, ratio: float, seed: int
) -> Floats:
    """The scores of all matches of one spectrum file, ready to compete."""
    if not searches.any():
        return scores
    groups = Groups(spectra)
    owners = groups.of_rows()
    best = Competition(combine(owners, searches), ties=is_decoy).winners(scores)
    # The spectra that only one search has are another matter than those it shares, and have a handicap of their own.
    classes = 2 * searches + (np.bincount(owners[best]) == 1)[owners]
    folds = bucket_of(combine(sequences, seed), _FOLDS)
    trials = _Trials(scores[best], classes[best], owners[best], is_decoy[best], folds[best], ratio)
    return np.asarray(scores - np.array([trials.chosen_for(fold) for fold in range(_FOLDS)])[folds, classes])


class _Trials:
    """Each search's best match of each spectrum, to be judged under any handicaps."""

    def __init__(
        self, scores: Floats, classes: Ints, spectra: Ints, is_decoy: Flags, folds: Ints, ratio: float
    ) -> None:
        self._scores = scores
        self._classes = classes
        self._ratio = ratio
        self._competition = Competition(spectra, ties=is_decoy)
        self._cells = (2 * folds + is_decoy) * len(_GRID)
        self._above = 1 / (1 + np.exp((_GRID - _GRID[:, None]) / _BLUR))
        self._known: dict[tuple[float, ...], Floats] = {}

    def chosen_for(self, fold: int) -> Floats:
        """Class by class, each time the least handicap that gains about the most."""
        chosen = np.zeros(self._classes.max() + 1)
        due = set(self._classes.tolist())
        while due:
            tried = [np.where(np.arange(len(chosen)) == own, step, chosen) for own in sorted(due) for step in _STEPS]
            merits = np.array([self._merits(own)[fold] for own in tried])
            if merits.max() <= max(_WORTHWHILE * (so_far := self._merits(chosen)[fold]), so_far + _FEWEST_GAINED):
                break
            chosen = min((tried[at] for at in np.flatnonzero(merits >= _AS_GOOD * merits.max())), key=np.sum)
            due -= set(np.flatnonzero(chosen).tolist())
        return chosen

    def _merits(self, handicaps: Floats) -> Floats:
        """For each fold, what the other folds accept."""
        key = tuple(handicaps)
        if key not in self._known:
            scores = self._scores - handicaps[self._classes]
            won = self._competition.winners(scores)
            places = np.rint((scores[won] - _GRID[0]) / (_GRID[1] - _GRID[0])).clip(0, len(_GRID) - 1).astype(np.int64)
            counts = np.bincount(self._cells[won] + places, minlength=2 * _FOLDS * len(_GRID)).reshape(_FOLDS, 2, -1)
            others = (counts.sum(axis=0) - counts) @ self._above
            self._known[key] = np.array([self._accepted(*own) for own in others])
        return self._known[key]

    def _accepted(self, targets: Floats, decoys: Floats) -> float:
        q = np.minimum.accumulate((decoys / self._ratio / np.maximum(targets, 1e-9))[::-1])[::-1]
        return float(np.interp(_FDRS, q, targets, left=0).mean())
