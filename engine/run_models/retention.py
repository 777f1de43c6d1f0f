"""How far a match is from the time at which its peptide should elute in its spectrum file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Hashes, Ints
from percogrid.engine.hashing import bucket_of, combine
from percogrid.engine.run_models.elution import ElutionFit, FitRidge, PredictedTerms, ResidueTerms, Terms
from percogrid.engine.run_models.observations import Observations
from percogrid.engine.run_models.regression import (
    PulledRidge,
    even_quantiles,
    linear_spline_basis,
    spread_of,
    surprise_of,
)
from percogrid.engine.summary import RetentionFit

MAX_UNEXPLAINED = 0.7  # a model's spread, as a share of that of the times; beyond it the model is noise
_KNOWN_COLUMN = 0.12  # a calibrated predictor that leaves less is beyond the reach of a run's own model
_SMALL_ERROR = 0.2  # in spreads; keeps the logarithm of an error from running away
_FREEDOM = 3  # of Student's t; abundant peptides trail far behind their peak, so the tails are heavy
_SHOWN = 1000


def has_times(known: Observations) -> bool:
    return bool(np.isfinite(known.times).all() and spread_of(known.times) > 0)


@dataclass(frozen=True)
class RetentionMethod:
    """How much work goes into the fits."""

    ridge: FitRidge = PulledRidge
    many_peptides: int = 1500  # from here on there are three folds, and below it six
    own_model_below: float = 0.9  # of the predictor's error; with its many terms, it often wins narrowly by luck


class _Trial(NamedTuple):
    """Some terms, the design that they give all peptides, and a fit to those outside the first fold."""

    terms: Terms
    design: Floats
    fit: ElutionFit


class Retention:
    """The error in retention, by the calibrated predictor, or by the run's own model where that is better.

    Each peptide is judged by the fold that held no peptide of its residues. Its error is measured by those that are
    usual at its time, for its length and for its modifications.
    """

    names: ClassVar[tuple[str, ...]] = ("RetentionSurprise", "RetentionSpread")
    method: ClassVar[RetentionMethod] = RetentionMethod()

    def __init__(self, known: Observations) -> None:
        ridge = self.method.ridge
        self._count = 3 if len(known.keys) >= self.method.many_peptides else 6
        folds = self._folds_of(known.keys)
        self.is_supported = has_times(known) and np.bincount(folds).max() < 0.9 * len(folds)
        if not self.is_supported:
            return
        self._terms, design, first = self._best_terms(known, folds != 0)
        self._mods = known.composition.common_mods(4)
        self._folds = list[_Fold]()
        traits = self._traits(known)
        for fold in range(self._count):
            rows = folds != fold
            fit = ElutionFit(self._terms, design[rows], known.times[rows], ridge) if fold else first
            self._folds.append(_Fold(fit, known.times[rows], traits[:, rows], ridge))
        unexplained = float(np.median([fold.fit.unexplained for fold in self._folds]))
        self.record = RetentionFit(predicted=isinstance(self._terms, PredictedTerms), unexplained=round(unexplained, 4))
        self.is_supported = unexplained < MAX_UNEXPLAINED
        # For the report: observed and expected times of peptides that the first fit has not seen.
        unseen = np.flatnonzero(folds == 0)
        unseen = unseen[np.argsort(known.keys[unseen], kind="stable")[:_SHOWN]]
        self.shown = known.times[unseen], first.as_times(first.expected(first.slopes @ design[unseen].T))

    def _best_terms(self, known: Observations, rows: Flags) -> _Trial:
        """The predictor's terms, unless those of the run's own model fit these rows clearly better."""

        def trial(terms: Terms) -> _Trial:
            design = terms.design(known)
            return _Trial(terms, design, ElutionFit(terms, design[rows], known.times[rows], self.method.ridge))

        if not known.coordinates.size:
            return trial(ResidueTerms(known))
        predicted = trial(PredictedTerms(known))
        if predicted.fit.unexplained < _KNOWN_COLUMN:
            return predicted
        from_run = trial(ResidueTerms(known))
        is_better = from_run.fit.unexplained < self.method.own_model_below * predicted.fit.unexplained
        return from_run if is_better else predicted

    def _folds_of(self, keys: Hashes) -> Ints:
        return bucket_of(combine(keys, 4), self._count)

    def _traits(self, seen: Observations) -> Floats:
        """What the size of an error depends on besides the time, as traits × peptides."""
        return np.vstack([seen.composition.mod_counts(self._mods).T, seen.log_lengths, np.ones(len(seen.keys))])

    def features(self, seen: Observations) -> list[Floats]:
        slopes = np.vstack([fold.fit.slopes for fold in self._folds])
        sums_by_fold = np.split(self._terms.product(seen, slopes), self._count)
        traits = self._traits(seen)
        folds = self._folds_of(seen.keys)
        errors, widths = np.empty((2, len(folds)))
        for at, (fold, sums) in enumerate(zip(self._folds, sums_by_fold, strict=True)):
            rows = np.flatnonzero(folds == at)
            errors[rows], widths[rows] = fold.errors(sums.take(rows, 1), traits.take(rows, 1), seen.times[rows])
        return [surprise_of(errors, _FREEDOM), widths]


class _Fold:
    """A fit of the times, and one of the logarithm of its errors."""

    def __init__(self, fit: ElutionFit, times: Floats, traits: Floats, ridge: FitRidge) -> None:
        self.fit = fit
        self._knots = even_quantiles(fit.left_out, 8)
        sizes = np.log(np.abs(fit.standardised(times) - fit.left_out) / fit.spread + _SMALL_ERROR)
        design = np.hstack([linear_spline_basis(fit.left_out, self._knots), traits.T])
        coefficients = ridge(design, sizes - sizes.mean(), 5).coefficients
        self._heights = coefficients[: len(self._knots)]
        self._by_trait = coefficients[len(self._knots) :]

    def errors(self, sums: Floats, traits: Floats, times: Floats) -> tuple[Floats, Floats]:
        expected = self.fit.expected(sums)
        widths = (np.interp(expected, self._knots, self._heights) + self._by_trait @ traits).clip(-2, 2)
        return (self.fit.standardised(times) - expected) / (self.fit.spread * np.exp(widths)), widths
