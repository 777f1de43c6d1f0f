"""How far a match is from the time at which its peptide should elute in its spectrum file."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from percogrid.engine.arrays import Floats, Hashes, Ints
from percogrid.engine.hashing import bucket_of, combine
from percogrid.engine.run_models.elution import ElutionFit, PredictedTerms, ResidueTerms
from percogrid.engine.run_models.observations import Observations
from percogrid.engine.run_models.regression import LeaveOneOutRidge, linear_spline_basis, spread_of, surprise_of
from percogrid.engine.summary import RetentionFit

MAX_UNEXPLAINED = 0.7  # a model's spread, as a share of that of the times; beyond it the model is noise
_KNOWN_COLUMN = 0.12  # a calibrated predictor that leaves less is beyond the reach of a run's own model
_SMALL_ERROR = 0.2  # in spreads; keeps the logarithm of an error from running away
_FREEDOM = 3  # of Student's t; abundant peptides trail far behind their peak, so the tails are heavy
_MANY_PEPTIDES = 3000
_SHOWN = 1000


def has_times(known: Observations) -> bool:
    return bool(np.isfinite(known.times).all() and spread_of(known.times) > 0)


class Retention:
    """The error in retention, by the calibrated predictor, or by the run's own model where that is better.

    Each peptide is judged by the fold that held no peptide of its residues. Its error is measured by those that are
    usual at its time, for its length and for its modifications.
    """

    names: ClassVar[tuple[str, ...]] = ("RetentionSurprise", "RetentionSpread")

    def __init__(self, known: Observations) -> None:
        self._count = 3 if len(known.keys) >= _MANY_PEPTIDES else 6
        folds = self._folds_of(known.keys)
        self.is_supported = has_times(known) and np.bincount(folds).max() < 0.9 * len(folds)
        if not self.is_supported:
            return
        tried = []
        for kind in (PredictedTerms, ResidueTerms) if known.coordinates.size else (ResidueTerms,):
            terms = kind(known)
            design = terms.design(known)
            tried.append((ElutionFit(terms, design[folds != 0], known.times[folds != 0], None), terms, design))
            if tried[-1][0].unexplained < _KNOWN_COLUMN:
                break
        first, self._terms, design = min(tried, key=lambda entry: entry[0].unexplained)

        self._mods = known.composition.common_mods(4)
        self._folds = list[_Fold]()
        traits = self._traits(known)
        for fold in range(self._count):
            rows = folds != fold
            fit = ElutionFit(self._terms, design[rows], known.times[rows], None) if fold else first
            self._folds.append(_Fold(fit, known.times[rows], traits[rows]))
        unexplained = float(np.median([fold.fit.unexplained for fold in self._folds]))
        self.record = RetentionFit(predicted=isinstance(self._terms, PredictedTerms), unexplained=round(unexplained, 4))
        self.is_supported = unexplained < MAX_UNEXPLAINED
        # For the report: observed and expected times of peptides that the first fit has not seen.
        unseen = np.flatnonzero(folds == 0)
        unseen = unseen[np.argsort(known.keys[unseen], kind="stable")[:_SHOWN]]
        self.shown = known.times[unseen], first.as_times(first.expected(design[unseen], known.keys[unseen]))

    def _folds_of(self, keys: Hashes) -> Ints:
        return bucket_of(combine(keys, 4), self._count)

    def _traits(self, seen: Observations) -> Floats:
        size = np.log(seen.composition.lengths / 12)[:, None]
        return np.hstack([seen.composition.mod_counts(self._mods), size, np.ones_like(size)])

    def features(self, seen: Observations) -> list[Floats]:
        design = self._terms.design(seen)
        traits = self._traits(seen)
        folds = self._folds_of(seen.keys)
        errors, widths = np.empty((2, len(folds)))
        for at, fold in enumerate(self._folds):
            rows = np.flatnonzero(folds == at)
            errors[rows], widths[rows] = fold.errors(design[rows], traits[rows], seen.times[rows], seen.keys[rows])
        return [surprise_of(errors, _FREEDOM), widths]


class _Fold:
    """A fit of the times, and one of the logarithm of its errors."""

    def __init__(self, fit: ElutionFit, times: Floats, traits: Floats) -> None:
        self.fit = fit
        self._knots = np.quantile(fit.left_out, np.linspace(0, 1, 8))
        sizes = np.log(np.abs(fit.standardised(times) - fit.left_out) / fit.spread + _SMALL_ERROR)
        self._widths = LeaveOneOutRidge(self._design(fit.left_out, traits), sizes - sizes.mean(), None, 5)

    def _design(self, expected: Floats, traits: Floats) -> Floats:
        return np.hstack([linear_spline_basis(expected, self._knots), traits])

    def errors(self, design: Floats, traits: Floats, times: Floats, keys: Hashes) -> tuple[Floats, Floats]:
        expected = self.fit.expected(design, keys)
        widths = self._widths.predict(self._design(expected, traits), keys).clip(-2, 2)
        return (self.fit.standardised(times) - expected) / (self.fit.spread * np.exp(widths)), widths
