"""How like a run's confident peptides a peptide is, by its residues alone.

Some residues make a peptide hard to see. The order of the residues is not looked at, so a decoy that is shuffled or
reversed from a target gets that target's value.
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats, Hashes, Ints
from percogrid.engine.features.composition import Composition
from percogrid.engine.features.run_models import Observations
from percogrid.engine.hashing import bucket_of, combine

_FOLDS = 5
_PENALTY = _LEAST_SPREAD = 0.05


def _folds_of(keys: Hashes) -> Ints:
    return bucket_of(combine(keys, 9), _FOLDS)


def _design(peptides: Composition) -> Floats:
    lengths = peptides.lengths[:, None]
    return np.hstack([peptides.counts / lengths, peptides.counts > 0, np.log(lengths)])


class Detectability:
    """Fisher's discriminant between confident and poor matches. A peptide is judged by a fold without its residues."""

    names = ("Detectability",)
    min_peptides = 300  # on either side; fewer teach mostly noise

    def __init__(self, confident: Composition, poor: Composition) -> None:
        designs, folds = (
            [_design(own) for own in (confident, poor)],
            [_folds_of(own.keys()) for own in (confident, poor)],
        )
        self._centre, self._scale = designs[1].mean(axis=0), designs[1].std(axis=0) + _LEAST_SPREAD
        self._weights = np.zeros((_FOLDS, len(self._centre)))
        for fold in range(_FOLDS):
            good, bad = (design[own != fold] / self._scale for design, own in zip(designs, folds, strict=True))
            if min(len(good), len(bad)) > 1:
                covariance = (np.cov(good.T) + np.cov(bad.T)) / 2 + _PENALTY * np.eye(len(self._centre))
                self._weights[fold] = np.linalg.solve(covariance, good.mean(axis=0) - bad.mean(axis=0)) / self._scale

    def features(self, seen: Observations) -> list[Floats]:
        return [((_design(seen.composition) - self._centre) * self._weights[_folds_of(seen.keys)]).sum(axis=1)]
