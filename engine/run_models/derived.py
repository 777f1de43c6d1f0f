"""The sensitive preset's features: models learn from a run's confident peptides how a right match looks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, Hashes
from percogrid.engine.rescoring.columns import DERIVED_PREFIX as PREFIX
from percogrid.engine.run_models.examples import Examples, ExampleSearch
from percogrid.engine.run_models.forms import is_isotope_peak
from percogrid.engine.run_models.observations import ChargeModel, MassModel, Observations
from percogrid.engine.run_models.retention import Retention
from percogrid.engine.run_models.similarity import Similarity
from percogrid.engine.run_models.traits import PeptideTraits
from percogrid.engine.settings import Predictor, Settings
from percogrid.engine.summary import RetentionFit

COLUMNS = ["peptide", "sequence", "proforma", "charge", "precursor_mass", "calculated_mass", "scan", "retention_time"]
MASS_SURPRISE = PREFIX + MassModel.names[0]

_MIN_PEPTIDES = 50  # with fewer confident ones, no model is fitted
_ROWS_AT_ONCE = 8192
_UNFITTED = "WithoutModels"

ReadColumns = Callable[[Sequence[str], Sequence[str]], tuple[pa.Table, NDArray[np.float32]]]  # columns and features


class FittedModel(Protocol):
    """A model that is fitted to a run's confident peptides, and then gives the features `names` for any match."""

    names: ClassVar[tuple[str, ...]]
    is_supported: bool

    def __init__(self, known: Observations) -> None: ...

    def features(self, seen: Observations) -> list[Floats]: ...


@dataclass(frozen=True)
class FeatureRecipe:
    """Which features are derived, and how."""

    settings: Settings
    serves_small_runs: bool = True  # they get the features that need no model, and a flag for the lack of the others
    chooses_forms: bool = True  # the mass error decides among a spectrum's forms of one sequence
    search: ExampleSearch = field(default=ExampleSearch())
    votes_on_fixed_mods: bool = False  # instead of taking those that the reader's check of the masses has found
    retention: ClassVar[type[FittedModel]] = Retention

    @property
    def predictor(self) -> Predictor:
        return self.settings.predictor if self.settings.retention else "none"

    @property
    def kinds(self) -> list[type[FittedModel]]:
        chosen: dict[type[FittedModel], bool] = {
            self.retention: self.settings.retention,
            MassModel: self.settings.recalibration,
            ChargeModel: self.settings.peptide_features,
        }
        return [kind for kind, is_wanted in chosen.items() if is_wanted]

    def names(self, has_intensities: bool) -> list[str]:
        names = [name for kind in self.kinds for name in kind.names]
        names += [_UNFITTED] if names and self.serves_small_runs else []
        names += PeptideTraits.names if self.settings.peptide_features else ()
        names += Similarity.names if has_intensities else ()
        return [PREFIX + name for name in names]

    def observed(self, read: ReadColumns, features: list[str], is_pin: bool) -> pa.Table:
        """The columns that features are derived from. A PIN's `proforma` is its `peptide`, parsed already."""
        return read([name for name in COLUMNS if not (is_pin and name == "peptide")], [])[0]


def derived_names(settings: Settings) -> list[str]:
    """The names of all derived features that a run can get."""
    return FeatureRecipe(settings).names(settings.intensities)


@dataclass(frozen=True)
class Derived:
    """What is derived for some matches."""

    features: dict[str, NDArray[np.float32]]  # missing where they are switched off
    keys: Hashes  # by which folds keep a peptide together
    is_isotope_peak: Flags  # and not the deamidation that the match claims


class RunFeatureModels:
    """The models that one run teaches, and the features that they give its matches."""

    def __init__(
        self, examples: Examples, coordinates: Floats, recipe: FeatureRecipe, similarity: Similarity | None
    ) -> None:
        """Fit the models. `coordinates` are the predictor's for the examples; without one they have no columns."""
        self._time = examples.time
        self.names = recipe.names(similarity is not None)
        self._fitted: list[FittedModel] = []
        has_enough = len(examples.known) >= _MIN_PEPTIDES
        if has_enough:
            known = Observations.of(examples.psms.take(examples.known), self._time, coordinates[examples.known])
            models = [kind(known) for kind in recipe.kinds]
            self._fitted = [model for model in models if model.is_supported]
        traits = [PeptideTraits()] if recipe.settings.peptide_features else []
        others: list[PeptideTraits | Similarity] = [*traits, *([similarity] if similarity else [])]
        self._others = others if has_enough or recipe.serves_small_runs else []
        self._retention = [model for model in self._fitted if isinstance(model, Retention)]

    @property
    def used(self) -> list[str]:
        given = {PREFIX + name for model in (*self._fitted, *self._others) for name in model.names}
        return [name for name in self.names if name in given]

    @property
    def retention_fits(self) -> list[RetentionFit]:
        return [model.record for model in self._retention]

    @property
    def elution(self) -> pa.Table:
        """Observed and expected times of some confident peptides. The first column is named for its source."""
        observed, expected = np.hstack([np.zeros((2, 0)), *(model.shown for model in self._retention)])
        return pa.table({self._time or "scan": observed, "expected": expected})

    def features(self, psms: pa.Table, coordinates: Floats) -> Derived:
        features = {name: np.full(len(psms), np.nan, np.float32) for name in self.names}
        keys = np.empty(len(psms), np.uint64)
        is_isotope = np.zeros(len(psms), np.bool_)
        for start in range(0, len(psms), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            seen = Observations.of(psms[rows], self._time, coordinates[rows])
            keys[rows] = seen.keys
            for model in (*self._fitted, *self._others):
                for name, values in zip(model.names, model.features(seen), strict=True):
                    features[PREFIX + name][rows] = values
                if isinstance(model, MassModel):
                    is_isotope[rows] = is_isotope_peak(seen, model)
        if PREFIX + _UNFITTED in features:
            # Missing values count as means, which are poor for a right match. This can make up for that.
            features[PREFIX + _UNFITTED][:] = not self._fitted
        return Derived(features, keys, is_isotope)
