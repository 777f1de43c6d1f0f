"""Features as older releases made them. A model that one of those saved must get just these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, cast

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.features.scores import IS_PROBABILITY, ScoreFeature
from percogrid.engine.naming.columns import charge_features, charges_of, plain_name
from percogrid.engine.run_models.derived import COLUMNS, FeatureRecipe, FittedModel, ReadColumns
from percogrid.engine.run_models.elution import ElutionFit, ResidueTerms
from percogrid.engine.run_models.examples import ExampleSearch
from percogrid.engine.run_models.observations import Observations
from percogrid.engine.run_models.regression import LeaveOneOutRidge, WeightedRidge, surprise_of
from percogrid.engine.run_models.retention import MAX_UNEXPLAINED, Retention, RetentionMethod, has_times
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


class _FirstRetention:
    """The run's own model, in one fit that leaves each peptide out."""

    names: ClassVar[tuple[str, ...]] = ("RetentionSurprise", "RetentionError")

    def __init__(self, known: Observations) -> None:
        self.is_supported = has_times(known)
        if self.is_supported:
            self._terms = ResidueTerms(known)
            ridge = partial(LeaveOneOutRidge, keys=known.keys)
            self._fit = ElutionFit(self._terms, self._terms.design(known), known.times, ridge)
            self.is_supported = self._fit.unexplained < MAX_UNEXPLAINED

    def features(self, seen: Observations) -> list[Floats]:
        design = self._terms.design(seen)
        first = cast(LeaveOneOutRidge, self._fit.first).predict(design, seen.keys)
        second = cast(LeaveOneOutRidge, self._fit.second).predict(self._fit.bent(design, first), seen.keys)
        expected = second.clip(*self._fit.range)
        errors = (self._fit.standardised(seen.times) - expected) / self._fit.spread
        return [surprise_of(errors), errors.clip(-6, 6)]


class _WeightedRetention(Retention):
    """Fits that weigh their rows, and that take the run's own model if it is any better."""

    method = RetentionMethod(ridge=WeightedRidge, many_peptides=3000, own_model_below=1)


@dataclass(frozen=True)
class FirstDerivationRecipe(FeatureRecipe):
    """The derived features of a model whose `derivation` is 1, or that is too old to name one."""

    search: ExampleSearch = field(default=ExampleSearch(most_peptides=6000, first_try=None))
    votes_on_fixed_mods: bool = True
    retention: ClassVar[type[FittedModel]] = _WeightedRetention


@dataclass(frozen=True)
class FirstReleaseRecipe(FirstDerivationRecipe):
    """The derived features of the first release."""

    settings: Settings = field(default_factory=lambda: Settings(predictor="none", intensities=False))
    serves_small_runs: bool = False
    chooses_forms: bool = False
    retention: ClassVar[type[FittedModel]] = _FirstRetention

    def observed(self, read: ReadColumns, features: list[str], is_pin: bool) -> pa.Table:
        """The columns as that release saw them: charges from the features alone, and peptides as the file has them."""
        names = charge_features(features)
        psms, flags = read(COLUMNS, names)
        return psms.drop_columns("charge").append_column("charge", [charges_of(names, flags)])
