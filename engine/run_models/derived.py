"""The sensitive preset's features: models learn from a run's confident peptides how a right match looks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints, group_starts
from percogrid.engine.rescoring.columns import DERIVED_PREFIX as PREFIX
from percogrid.engine.run_models.examples import Examples, file_keys
from percogrid.engine.run_models.forms import is_isotope_peak
from percogrid.engine.run_models.observations import ChargeModel, MassModel, Observations, PeptideTraits
from percogrid.engine.run_models.retention import FirstReleaseRetention, Retention
from percogrid.engine.run_models.similarity import Similarity
from percogrid.engine.settings import Settings
from percogrid.engine.summary import RetentionFit

COLUMNS = [
    *("peptide", "sequence", "proforma", "charge", "precursor_mass", "calculated_mass"),
    *("spectrum_file", "scan", "retention_time"),
]
MASS_SURPRISE = PREFIX + MassModel.names[0]

FittedModel = Retention | FirstReleaseRetention | MassModel | ChargeModel

_MIN_PEPTIDES = 50
_ROWS_AT_ONCE, _ROWS_CHECKED = 8192, 4000
_UNFITTED = "WithoutModels"


@dataclass(frozen=True)
class FeatureRecipe:
    """Which features are derived. A model that the first release saved must get them as that release made them."""

    settings: Settings
    is_first_release: bool = False

    @property
    def predicts_retention(self) -> bool:
        return self.settings.retention and self.settings.predictor != "none" and not self.is_first_release

    @property
    def learns_intensities(self) -> bool:
        return self.settings.intensities and not self.is_first_release

    @property
    def kinds(self) -> list[type[FittedModel]]:
        chosen: dict[type[FittedModel], bool] = {
            FirstReleaseRetention if self.is_first_release else Retention: self.settings.retention,
            MassModel: self.settings.recalibration,
            ChargeModel: self.settings.peptide_features,
        }
        return [kind for kind, is_wanted in chosen.items() if is_wanted]

    def names(self, has_intensities: bool) -> list[str]:
        names = [name for kind in self.kinds for name in kind.names]
        names += [_UNFITTED] if names and not self.is_first_release else []
        names += PeptideTraits.names if self.settings.peptide_features else ()
        names += Similarity.names if has_intensities else ()
        return [PREFIX + name for name in names]


def derived_names(settings: Settings) -> list[str]:
    """All that a run can get."""
    return FeatureRecipe(settings).names(settings.intensities)


@dataclass(frozen=True)
class Derived:
    features: dict[str, NDArray[np.float32]]  # missing where they are switched off
    keys: Hashes  # by which folds keep a peptide together
    is_isotope_peak: Flags  # and not the deamidation that the match claims


class RunFeatureModels:
    """The models that one run teaches, and the features that they give its matches."""

    def __init__(
        self, examples: Examples, coordinates: Floats, recipe: FeatureRecipe, similarity: Similarity | None
    ) -> None:
        """`coordinates` are the predictor's, for the rows of `examples`; without one they have no columns."""
        self._time, self.names = examples.time, recipe.names(similarity is not None)

        def fitted(rows: Ints) -> list[FittedModel]:
            if len(rows) < _MIN_PEPTIDES:
                return []
            known = Observations.of(examples.psms.take(rows), self._time, coordinates[rows])
            return [model for kind in recipe.kinds if (model := kind(known)).is_supported]

        # A spectrum file with too few peptides of its own takes the models of the whole run.
        self._of_run, self._of_file = fitted(examples.known), dict[int, list[FittedModel]]()
        if not recipe.is_first_release:
            files = file_keys(examples.psms)
            for rows in np.split(examples.known_by_file, group_starts(files[examples.known_by_file])[1:]):
                if len(rows) >= _MIN_PEPTIDES:
                    self._of_file[int(files[rows[0]])] = fitted(rows)

        traits = [PeptideTraits()] if recipe.settings.peptide_features else []
        others: list[PeptideTraits | Similarity] = [*traits, *([similarity] if similarity else [])]
        self._others = [] if recipe.is_first_release and len(examples.known) < _MIN_PEPTIDES else others
        self.unfair: list[str] = []
        self.unfair = self._unfair(examples, coordinates)

    @property
    def used(self) -> list[str]:
        fitted = [model for models in (self._of_run, *self._of_file.values()) for model in models]
        given = {PREFIX + name for model in (*fitted, *self._others) for name in model.names}
        return [name for name in self.names if name in given and name not in self.unfair]

    @property
    def retention_fits(self) -> list[RetentionFit]:
        """One for each spectrum file that has a model of its own, or else the run's."""
        return [model.record for model in self._retention]

    @property
    def elution(self) -> pa.Table:
        """Observed and expected times of some confident peptides. The first column is named for its source."""
        observed, expected = np.hstack([np.zeros((2, 0)), *(model.shown for model in self._retention)])
        return pa.table({self._time or "scan": observed, "expected": expected})

    @property
    def _retention(self) -> list[Retention]:
        fitted = [model for models in self._of_file.values() or [self._of_run] for model in models]
        return [model for model in fitted if isinstance(model, Retention)]

    def features(self, psms: pa.Table, coordinates: Floats) -> Derived:
        features = {name: np.full(len(psms), np.nan, np.float32) for name in self.names}
        keys, files, is_isotope = np.empty(len(psms), np.uint64), file_keys(psms), np.zeros(len(psms), np.bool_)
        files[~np.isin(files, np.array(list(self._of_file), np.uint64))] = 0
        by_file = Groups(files)
        for of_file in np.split(by_file.order, by_file.starts[1:]):
            for start in range(0, len(of_file), _ROWS_AT_ONCE):
                rows = of_file[start : start + _ROWS_AT_ONCE]
                seen = Observations.of(psms.take(rows), self._time, coordinates[rows])
                keys[rows], fitted = seen.keys, self._of_file.get(int(files[rows[0]]), self._of_run)
                for model in (*fitted, *self._others):
                    for name, values in zip(model.names, model.features(seen), strict=True):
                        if PREFIX + name not in self.unfair:
                            features[PREFIX + name][rows] = values
                    if isinstance(model, MassModel):
                        is_isotope[rows] = is_isotope_peak(seen, model)
                if PREFIX + _UNFITTED in features:
                    # Missing values count as means, which are poor for a right match. This can make up for that.
                    features[PREFIX + _UNFITTED][rows] = not fitted
        return Derived(features, keys, is_isotope)

    def _unfair(self, examples: Examples, coordinates: Floats) -> list[str]:
        """The features that set even the worst targets apart from decoys. Those targets are wrong too.

        That happens where decoys are built unlike targets, say with lysine at the other end.
        """
        groups = [examples.poor_decoys, examples.poor_targets, examples.known[:_ROWS_CHECKED]]
        if min(map(len, groups[:2])) < 2 or not (used := self.used):
            return []
        rows, unfair = np.concatenate(groups), []
        features = self.features(examples.psms.take(rows), coordinates[rows]).features
        for name in used:
            decoys, poor, good = np.split(np.nan_to_num(features[name]), np.cumsum([len(own) for own in groups[:2]]))
            spread = np.sqrt((decoys.var() + poor.var()) / 2)
            least = max(4 * np.sqrt(decoys.var() / len(decoys) + poor.var() / len(poor)), 0.1 * spread)
            # Some poor targets are right, which explains a small part of the gap that good ones show.
            gap, expected = poor.mean() - decoys.mean(), good.mean() - decoys.mean() if len(good) else 0
            if abs(gap) > max(least, 0.5 * abs(expected) if gap * expected > 0 else 0):
                unfair.append(name)
        return unfair
