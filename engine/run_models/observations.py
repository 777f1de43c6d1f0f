"""What a run's confident peptides teach about it: how masses drift, and what charge to expect.

Each model gives features that say how unlike the confident ones a match is. None sees a label or a
protein when it predicts, and `is_supported` is false where the run cannot bear it out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Hashes, to_numpy
from percogrid.engine.chemistry.masses import ISOTOPE
from percogrid.engine.features.composition import Composition
from percogrid.engine.run_models.regression import (
    LeaveOneOutRidge,
    even_quantiles,
    linear_spline_basis,
    spread_of,
    surprise_of,
)

KINDS_OF_MOD = 8


@dataclass(frozen=True)
class Observations:
    """What a run's models may know of some matches: no score, no label and no protein."""

    psms: pa.Table
    composition: Composition
    keys: Hashes
    times: Floats
    masses: Floats
    mass_errors: Floats
    charges: Floats
    coordinates: Floats  # by the predictor of retention; no columns if there is none

    @classmethod
    def of(cls, psms: pa.Table, time_column: str | None, coordinates: Floats) -> Observations:
        composition = Composition.of_rows(psms)
        names = (time_column, "precursor_mass", "calculated_mass", "charge")
        numbers = (to_numpy(psms[name]).astype(np.float64) if name else np.zeros(len(psms)) for name in names)
        times, measured, calculated, charges = (np.where(np.abs(x) < 1e15, x, np.nan) for x in numbers)
        keys = composition.keys()
        errors = measured - calculated
        return cls(
            psms=psms,
            composition=composition,
            keys=keys,
            times=times,
            masses=measured,
            mass_errors=errors,
            charges=charges,
            coordinates=coordinates,
        )

    @cached_property
    def log_lengths(self) -> Floats:
        """The logarithm of each peptide's length, with 0 for a usual one."""
        return np.asarray(np.log(self.composition.lengths / 12))


class MassModel:
    """The precursor error in ppm, as a smooth function of time and of mass."""

    names: ClassVar[tuple[str, ...]] = ("MassSurprise", "IsIsotope", "IsotopeSteps")

    def __init__(self, known: Observations) -> None:
        errors = self._errors(known)[1]
        self.is_supported = bool(np.isfinite(errors + known.times).all() and spread_of(errors) > 0)
        if self.is_supported:
            self._time_knots = even_quantiles(known.times, 6)
            self._mass_knots = even_quantiles(known.masses, 4)
            self._centre = np.median(errors)
            design = self._design(known.times, known.masses)
            self._drift = LeaveOneOutRidge(design, errors - self._centre, 5, known.keys)

    @staticmethod
    def _errors(seen: Observations) -> tuple[Floats, Floats]:
        """The isotope peaks by which each precursor is off, and the error that remains, in ppm."""
        steps = np.rint(seen.mass_errors / ISOTOPE)
        return np.abs(steps), (seen.mass_errors - steps * ISOTOPE) / np.maximum(seen.masses, 1) * 1e6

    def _design(self, times: Floats, masses: Floats) -> Floats:
        return np.hstack([linear_spline_basis(times, self._time_knots), linear_spline_basis(masses, self._mass_knots)])

    def _expected(self, seen: Observations) -> Floats:
        """The drift at each match's time and mass, as if its peptide had been left out."""
        by_time, by_mass = np.split(self._drift.coefficients, [len(self._time_knots)])
        drift = np.interp(seen.times, self._time_knots, by_time) + np.interp(seen.masses, self._mass_knots, by_mass)
        rows, changes = self._drift.changes(seen.keys)
        drift[rows] -= np.einsum("ij,ij->i", self._design(seen.times[rows], seen.masses[rows]), changes)
        return np.asarray(drift)

    def features(self, seen: Observations) -> list[Floats]:
        steps, errors = self._errors(seen)
        errors = errors - self._centre - self._expected(seen)
        return [surprise_of(errors / self._drift.spread), steps.clip(max=1), steps.clip(max=3)]


class ChargeModel:
    """The charge to expect, as a linear function of the residues and modifications."""

    names: ClassVar[tuple[str, ...]] = ("ChargeError", "AbsChargeError")

    def __init__(self, known: Observations) -> None:
        self.is_supported = bool(np.isfinite(known.charges).all() and known.charges.std() > 0)
        if self.is_supported:
            self._mods = known.composition.common_mods(KINDS_OF_MOD)
            self._fit = LeaveOneOutRidge(self._design(known.composition), known.charges, 1, known.keys)

    def _design(self, peptides: Composition) -> Floats:
        constant = np.full(len(peptides.counts), 10.0)
        return np.vstack([peptides.counts.T, peptides.mod_counts(self._mods).T, constant]).T

    def features(self, seen: Observations) -> list[Floats]:
        errors = seen.charges - self._fit.predict(self._design(seen.composition), seen.keys)
        return [errors, np.abs(errors)]
