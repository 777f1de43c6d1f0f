"""Features as older releases made them. A model that one of those saved must get just these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.features.scores import IS_PROBABILITY, ScoreFeature
from percogrid.engine.naming.columns import charge_features, charges_of, plain_name
from percogrid.engine.run_models.derived import COLUMNS, FeatureRecipe, FittedModel, ReadColumns
from percogrid.engine.run_models.elution import ElutionFit, ResidueTerms
from percogrid.engine.run_models.observations import Observations
from percogrid.engine.run_models.regression import surprise_of
from percogrid.engine.run_models.retention import MAX_UNEXPLAINED, has_times
from percogrid.engine.settings import Settings


def once_logged(wanted: Sequence[str], present: Sequence[str]) -> dict[str, str]:
    """The wanted features that a run has only without `ln_`, with the names that they have there.

    Older releases went by a score's name alone, and took the logarithm of some that were one already.
    """
    known = {name.casefold(): name for name in present}
    lacking = (name for name in wanted if name.startswith("ln_") and name.casefold() not in known)
    return {name: known[name[3:].casefold()] for name in lacking if name[3:].casefold() in known}


def logged_as_then(score: str, values: Floats) -> Floats:
    values = values.astype(np.float64)
    if IS_PROBABILITY.fullmatch(plain_name(score)):
        return np.asarray(np.log(np.maximum(values, 1e-300)))
    return ScoreFeature(score, "amount").of(values)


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
    """The derived features of the first release."""

    settings: Settings = field(default_factory=lambda: Settings(predictor="none", intensities=False))
    serves_small_runs: bool = False
    chooses_forms: bool = False
    retention: ClassVar[type[FittedModel]] = _Retention

    def observed(self, read: ReadColumns, features: list[str], is_pin: bool) -> pa.Table:
        """The columns as that release saw them: charges from the features alone, and peptides as the file has them."""
        names = charge_features(features)
        psms, flags = read(COLUMNS, names)
        return psms.drop_columns("charge").append_column("charge", [charges_of(names, flags)])
