"""The derived features as the first release made them. A model that it saved must get just these."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.naming.columns import charge_features, charges_of
from percogrid.engine.run_models.derived import COLUMNS, FeatureRecipe, FittedModel, ReadColumns
from percogrid.engine.run_models.elution import ElutionFit, ResidueTerms
from percogrid.engine.run_models.observations import Observations
from percogrid.engine.run_models.regression import surprise_of
from percogrid.engine.run_models.retention import MAX_UNEXPLAINED, has_times
from percogrid.engine.settings import Settings


class _Retention:
    """The run's own model, in one fit that leaves each peptide out."""

    names: ClassVar[tuple[str, ...]] = ("RetentionSurprise", "RetentionError")

    def __init__(self, known: Observations) -> None:
        self.is_supported = has_times(known)
        if self.is_supported:
            self._terms = ResidueTerms(known)
            self._fit = ElutionFit(self._terms, self._terms.design(known), known.times, known.keys)
            self.is_supported = self._fit.unexplained < MAX_UNEXPLAINED

    def features(self, seen: Observations) -> list[Floats]:
        expected = self._fit.expected(self._terms.design(seen), seen.keys)
        errors = (self._fit.standardised(seen.times) - expected) / self._fit.spread
        return [surprise_of(errors), errors.clip(-6, 6)]


@dataclass(frozen=True)
class FirstReleaseRecipe(FeatureRecipe):
    settings: Settings = Settings(predictor="none", intensities=False)  # noqa: RUF009  (which is frozen)
    serves_small_runs: bool = False
    chooses_forms: bool = False
    retention: ClassVar[type[FittedModel]] = _Retention

    def observed(self, read: ReadColumns, features: list[str], is_pin: bool) -> pa.Table:
        """It knew the charge from the features alone, and read every peptide as the file spells it."""
        psms, flags = read(COLUMNS, names := charge_features(features))
        return psms.drop_columns("charge").append_column("charge", [charges_of(names, flags)])
