"""Score offsets, which hold back a search that brings more wrong matches than new right ones.

Each search puts its own 1% threshold at 0. But where it finds little that the others lack, its errors add to theirs,
and the combination would accept less than the best search alone. So its scores are lowered by as much as serves the
combination best. Each fold of the peptides gets the offsets that the other folds choose, so no match is helped by
its own label, even where a wrong peptide recurs.
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.confidence.qvalues import q_values
from percogrid.engine.hashing import bucket_of, combine

_FOLDS = 10
_OFFSETS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1.2, 2.0)  # the median decoy lies 1 below the threshold
_FDRS = (0.01, 0.02, 0.04)  # offsets are judged by the mean of the targets accepted at these
_MIN_GAIN_FACTOR = 1.005
_MIN_GAIN = 8  # PSMs; a smaller gain is luck with a few decoys
_AS_GOOD = 0.999  # of the best gain; the least offset that reaches this is taken
_GRID = np.linspace(2, -2, 201)  # scores are counted at these
_BLUR = 0.1  # and spread over their neighbours, so that no single decoy decides


def with_score_offsets(
    scores: Floats, searches: Ints, spectra: Hashes, sequences: Hashes, is_decoy: Flags, ratio: float, seed: int
) -> Floats:
    """The scores of all matches of one spectrum file, less their offsets and ready to compete.

    `searches` numbers each match's search from 0, and `ratio` is the decoy ratio.
    """
    if not searches.any():
        return scores
    spectrum_numbers = Groups(spectra).of_rows()
    best = Competition(combine(spectrum_numbers, searches), ties=is_decoy).winners(scores)
    # A search has two classes of matches, each with its offset: of spectra that it shares, and of those it alone has.
    has_one_search = np.bincount(spectrum_numbers[best]) == 1
    classes = 2 * searches + has_one_search[spectrum_numbers]
    folds = bucket_of(combine(sequences, seed), _FOLDS)
    trials = _OffsetTrials(
        scores=scores[best],
        classes=classes[best],
        spectra=spectrum_numbers[best],
        is_decoy=is_decoy[best],
        folds=folds[best],
        decoy_ratio=ratio,
    )
    offsets = np.array([trials.offsets_for(fold) for fold in range(_FOLDS)])
    return np.asarray(scores - offsets[folds, classes])


class _OffsetTrials:
    """Each search's best match of each spectrum, to be judged under any offsets."""

    def __init__(
        self, *, scores: Floats, classes: Ints, spectra: Ints, is_decoy: Flags, folds: Ints, decoy_ratio: float
    ) -> None:
        self._scores = scores
        self._classes = classes
        self._decoy_ratio = decoy_ratio
        self._competition = Competition(spectra, ties=is_decoy)
        self._first_cells = (2 * folds + is_decoy) * len(_GRID)  # in a table of folds × labels × grid
        self._is_above = 1 / (1 + np.exp((_GRID - _GRID[:, None]) / _BLUR))  # a soft step: score × threshold
        self._cache: dict[tuple[float, ...], Floats] = {}

    def offsets_for(self, fold: int) -> Floats:
        """The offset of each class. They are chosen one by one, each time the least that gains about the most."""
        chosen = np.zeros(self._classes.max() + 1)
        undecided = set(self._classes.tolist())
        while undecided:
            trials = [
                np.where(np.arange(len(chosen)) == number, offset, chosen)
                for number in sorted(undecided)
                for offset in _OFFSETS
            ]
            accepted = np.array([self._accepted_without_each_fold(trial)[fold] for trial in trials])
            so_far = self._accepted_without_each_fold(chosen)[fold]
            if accepted.max() <= max(_MIN_GAIN_FACTOR * so_far, so_far + _MIN_GAIN):
                break
            chosen = min((trials[at] for at in np.flatnonzero(accepted >= _AS_GOOD * accepted.max())), key=np.sum)
            undecided -= set(np.flatnonzero(chosen).tolist())
        return chosen

    def _accepted_without_each_fold(self, offsets: Floats) -> Floats:
        """The targets that the other folds accept under these offsets, for each fold."""
        key = tuple(offsets)
        if key not in self._cache:
            scores = self._scores - offsets[self._classes]
            winners = self._competition.winners(scores)
            steps = np.rint((scores[winners] - _GRID[0]) / (_GRID[1] - _GRID[0]))
            cells = self._first_cells[winners] + steps.clip(0, len(_GRID) - 1).astype(np.int64)
            counts = np.bincount(cells, minlength=2 * _FOLDS * len(_GRID)).reshape(_FOLDS, 2, -1)
            above = (counts.sum(axis=0) - counts) @ self._is_above
            self._cache[key] = np.array([self._accepted(targets, decoys) for targets, decoys in above])
        return self._cache[key]

    def _accepted(self, targets_above: Floats, decoys_above: Floats) -> float:
        q = q_values(decoys_above / self._decoy_ratio, np.maximum(targets_above, 1e-9))
        return float(np.interp(_FDRS, q, targets_above, left=0).mean())
