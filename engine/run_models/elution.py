"""Fit elution times to what describes a peptide: linearly, and then again with terms that let the gradient bend."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats, Hashes
from percogrid.engine.features.composition import RESIDUES
from percogrid.engine.run_models.observations import KINDS_OF_MOD, Observations
from percogrid.engine.run_models.regression import LeaveOneOutRidge, linear_spline_basis, spread_of

_END_WEIGHTS = (0.5, 0.3, 0.3, 0.5)  # smaller columns are shrunk more


class ResidueTerms:
    """The terms of the run's own model: the residues and where they stand. They suit any column."""

    def __init__(self, known: Observations) -> None:
        self._mods = known.composition.common_mods(KINDS_OF_MOD)

    def design(self, seen: Observations) -> Floats:
        peptides = seen.composition
        size = np.log(peptides.lengths / 12)[:, None]
        flags = np.eye(len(RESIDUES) + 1)[:, :-1]
        ends = [(weight * flags)[residues] for residues, weight in zip(peptides.ends.T, _END_WEIGHTS, strict=True)]
        whole = [peptides.mod_counts(self._mods), 3 * size, np.full_like(size, 10)]
        return np.hstack([peptides.counts, 0.7 * size * peptides.counts, *ends, *whole])

    def knots(self, _: Floats) -> Floats:
        return np.linspace(-3, 3, 7)

    def bent(self, design: Floats, first: Floats, knots: Floats) -> Floats:
        by_time = 0.2 * design[:, : len(RESIDUES)] * first.clip(-2, 2)[:, None]
        return np.hstack([0.5 * design, 10 * first[:, None], 2 * linear_spline_basis(first, knots), by_time])


class PredictedTerms:
    """A predictor's coordinates. Counts of residues and modifications adapt it to what it does not know of the run."""

    def __init__(self, known: Observations) -> None:
        self._mods = known.composition.common_mods(KINDS_OF_MOD)
        self._centre = known.coordinates.mean(axis=0)
        self._freedom = min(3 * np.sqrt(len(known.keys)), 100)  # few peptides must stay close to the predictor

    def design(self, seen: Observations) -> Floats:
        peptides = seen.composition
        size = np.log(seen.composition.lengths / 12)[:, None]
        adapting = [0.3 * peptides.counts, peptides.mod_counts(self._mods), size, np.full_like(size, 10)]
        return np.hstack([self._freedom * (seen.coordinates - self._centre), *adapting])

    def knots(self, first: Floats) -> Floats:
        return np.quantile(first, np.linspace(0.002, 0.998, int(np.clip(np.sqrt(len(first)) / 2, 4, 16))))

    def bent(self, design: Floats, first: Floats, knots: Floats) -> Floats:
        by_time = 0.05 * design[:, 1:16] * first.clip(-2, 2)[:, None]
        return np.hstack([0.3 * design, 10 * first[:, None], 5 * linear_spline_basis(first, knots), by_time])


class ElutionFit:
    """Two ridge regressions of the standardised times: a linear one, and one that bends its prediction.

    With `keys`, each peptide that it is fitted to is predicted as if left out.
    """

    def __init__(
        self, terms: ResidueTerms | PredictedTerms, design: Floats, times: Floats, keys: Hashes | None
    ) -> None:
        self._terms = terms
        self._centre = times.mean()
        self._scale = times.std() or 1
        times = self.standardised(times)
        self._first = LeaveOneOutRidge(design, times, keys, 1)
        first = times - self._first.residuals
        self._knots = terms.knots(first)
        self._range = np.quantile(times, [0.002, 0.998])
        self._second = LeaveOneOutRidge(terms.bent(design, first, self._knots), times, keys, 1)
        self.spread = self._second.spread
        self.unexplained = self._second.spread / max(spread_of(times), 1e-9)
        self.left_out: Floats = (times - self._second.residuals).clip(*self._range)

    def standardised(self, times: Floats) -> Floats:
        return np.asarray((times - self._centre) / self._scale)

    def as_times(self, standardised: Floats) -> Floats:
        return np.asarray(standardised * self._scale + self._centre)

    def expected(self, design: Floats, keys: Hashes) -> Floats:
        bent = self._terms.bent(design, self._first.predict(design, keys), self._knots)
        return self._second.predict(bent, keys).clip(*self._range)
