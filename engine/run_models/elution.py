"""Fit elution times to what describes a peptide: linearly, and then again with terms that let the gradient bend."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.features.composition import RESIDUES
from percogrid.engine.run_models.observations import KINDS_OF_MOD, Observations
from percogrid.engine.run_models.regression import Ridge, linear_spline_basis, quantiles, spread_of

_END_WEIGHTS = (0.5, 0.3, 0.3, 0.5)
_FIRST_WEIGHT = 10  # of the first regression's prediction, as a column of the second
_FARTHEST = 2  # in standard deviations of the times; beyond it the terms' effects change no further

FitRidge = Callable[[Floats, Floats, float], Ridge]  # to a design, values and a penalty


class Block(NamedTuple):
    """Some columns of a design, which are weight × values. Columns of less weight are shrunk more."""

    weight: float
    values: Floats  # peptides × columns


class Bending(NamedTuple):
    """The weights of the second regression's columns."""

    linear: float  # those of the first regression
    spline: float  # a polyline of its prediction
    by_time: float  # the products of its prediction with some of its columns
    varying: slice  # which those are


class Terms(ABC):
    """What describes a peptide to the regressions."""

    bending: ClassVar[Bending]

    @abstractmethod
    def blocks(self, seen: Observations) -> list[Block]: ...

    @abstractmethod
    def knots(self, first: Floats) -> Floats: ...

    def design(self, seen: Observations) -> Floats:
        return np.hstack([weight * values for weight, values in self.blocks(seen)])

    def product(self, seen: Observations, slopes: Floats) -> Floats:
        """The product `slopes @ design.T`, without the cost of building the design."""
        product = np.zeros((len(slopes), len(seen.keys)))
        start = 0
        for weight, values in self.blocks(seen):
            stop = start + values.shape[1]
            product += (weight * slopes[:, start:stop]) @ values.T
            start = stop
        return product


class ResidueTerms(Terms):
    """The terms of the run's own model: the residues and where they stand. They suit any column."""

    bending = Bending(linear=0.5, spline=2, by_time=0.2, varying=slice(len(RESIDUES)))

    def __init__(self, known: Observations) -> None:
        self._mods = known.composition.common_mods(KINDS_OF_MOD)

    def blocks(self, seen: Observations) -> list[Block]:
        peptides = seen.composition
        size = seen.log_lengths
        flags = np.eye(len(RESIDUES) + 1)[:, :-1]
        ends = [Block(weight, flags[residues]) for residues, weight in zip(peptides.ends.T, _END_WEIGHTS, strict=True)]
        others = np.vstack([peptides.mod_counts(self._mods).T, 3 * size, np.full_like(size, 10)])
        return [Block(1, peptides.counts), Block(0.7, size[:, None] * peptides.counts), *ends, Block(1, others.T)]

    def knots(self, first: Floats) -> Floats:
        return np.arange(-3.0, 4.0)


class PredictedTerms(Terms):
    """A predictor's coordinates. Counts of residues and modifications adapt it to what it does not know of the run."""

    bending = Bending(linear=0.3, spline=5, by_time=0.05, varying=slice(1, 16))

    def __init__(self, known: Observations) -> None:
        self._mods = known.composition.common_mods(KINDS_OF_MOD)
        self._centre = known.coordinates.mean(axis=0, dtype=np.float64)
        self._freedom = min(3 * np.sqrt(len(known.keys)), 100)  # few peptides must stay close to the predictor

    def blocks(self, seen: Observations) -> list[Block]:
        peptides = seen.composition
        size = seen.log_lengths
        centred = seen.coordinates.astype(np.float64)
        centred -= self._centre
        others = np.vstack([peptides.mod_counts(self._mods).T, size, np.full_like(size, 10)])
        return [Block(self._freedom, centred), Block(0.3, peptides.counts), Block(1, others.T)]

    def knots(self, first: Floats) -> Floats:
        count = int(min(max(np.sqrt(len(first)) / 2, 4), 16))
        return quantiles(first, np.linspace(0.002, 0.998, count))


class ElutionFit:
    """Two ridge regressions of the standardised times: a linear one, and one that bends its prediction.

    A prediction needs only three weighted sums of a peptide's terms. The rows of `slopes` have their weights.
    """

    def __init__(self, terms: Terms, design: Floats, times: Floats, ridge: FitRidge) -> None:
        self._bending = terms.bending
        self._centre = times.mean()
        self._scale = times.std() or 1
        times = self.standardised(times)
        self.first = ridge(design, times, 1)
        first = times - self.first.residuals
        self._knots = terms.knots(first)
        self.range = quantiles(times, [0.002, 0.998])
        self.second = ridge(self.bent(design, first), times, 1)
        self.spread = self.second.spread
        self.unexplained = self.spread / max(spread_of(times), 1e-9)
        self.left_out: Floats = (times - self.second.residuals).clip(*self.range)

        width = design.shape[1]
        coefficients = self.second.coefficients
        end_of_spline = width + 1 + len(self._knots)
        self._heights = self._bending.spline * coefficients[width + 1 : end_of_spline]
        self.slopes = np.zeros((3, width))
        self.slopes[0] = self.first.coefficients
        self.slopes[1] = self._bending.linear * coefficients[:width]
        self.slopes[1] += _FIRST_WEIGHT * coefficients[width] * self.first.coefficients
        self.slopes[2, self._bending.varying] = self._bending.by_time * coefficients[end_of_spline:]

    def standardised(self, times: Floats) -> Floats:
        return np.asarray((times - self._centre) / self._scale)

    def as_times(self, standardised: Floats) -> Floats:
        return np.asarray(standardised * self._scale + self._centre)

    def bent(self, design: Floats, first: Floats) -> Floats:
        """The design of the second regression, from that of the first and its prediction."""
        weights = self._bending
        spline = weights.spline * linear_spline_basis(first, self._knots)
        by_time = design[:, weights.varying] * (weights.by_time * first.clip(-_FARTHEST, _FARTHEST))[:, None]
        return np.hstack([weights.linear * design, _FIRST_WEIGHT * first[:, None], spline, by_time])

    def expected(self, sums: Floats) -> Floats:
        """The standardised times of some peptides. `sums` are `slopes @ design.T`."""
        first, linear, by_time = sums
        second = linear + np.interp(first, self._knots, self._heights) + by_time * first.clip(-_FARTHEST, _FARTHEST)
        return np.asarray(second.clip(*self.range))
