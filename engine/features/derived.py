"""The sensitive preset's features: a first pass finds a run's confident peptides, and models learn from them."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints, to_numpy
from percogrid.engine.features.composition import Composition
from percogrid.engine.features.run_models import (
    MIN_PEPTIDES,
    ChargeModel,
    MassModel,
    Observations,
    PeptideTraits,
    RetentionModel,
)
from percogrid.engine.rescoring.columns import DERIVED_PREFIX as PREFIX
from percogrid.engine.rescoring.folds import first_pass
from percogrid.engine.rescoring.sample import Sample
from percogrid.engine.rescoring.threshold import accept
from percogrid.engine.settings import Settings

COLUMNS = ["peptide", "scan", "retention_time", "precursor_mass", "calculated_mass"]

RunModel = RetentionModel | MassModel | ChargeModel | PeptideTraits

_ENOUGH_PEPTIDES, _MAX_PEPTIDES = 100, 6000
_ROWS_AT_ONCE, _ROWS_CHECKED = 8192, 4000
_MIN_WITH_TIME = 0.9  # of the rows
_MAX_TIME_GAP = 0.15  # between the distributions of poor targets and decoys, beyond chance
_MAX_SCORE_CORRELATION = 0.7


def _kinds(settings: Settings) -> list[type[RunModel]]:
    chosen: dict[type[RunModel], bool] = {
        RetentionModel: settings.retention,
        MassModel: settings.recalibration,
        ChargeModel: settings.peptide_features,
        PeptideTraits: settings.peptide_features,
    }
    return [kind for kind, is_wanted in chosen.items() if is_wanted]


def derived_names(settings: Settings) -> list[str]:
    return [PREFIX + name for kind in _kinds(settings) for name in kind.names]


class RunFeatureModels:
    """The models that one run teaches, and the features that they give its matches."""

    def __init__(self, sample: Sample, psms: pa.Table, settings: Settings) -> None:
        """`psms` has COLUMNS and `charge` for the rows of `sample`."""
        self.names = derived_names(settings)
        scores, keys = first_pass(sample, settings), Composition.of(psms["peptide"]).keys()
        # Some pipelines give every row one dummy peptide. Folds by peptide would then be one fold.
        self.has_peptides = len(np.unique(keys[:_ROWS_CHECKED])) >= min(20, len(keys) // 4)
        known = _confident(sample, scores, keys, settings)
        clocks = (name for name in ("retention_time", "scan") if _is_time(to_numpy(psms[name]), sample, scores))
        self._time = next(clocks, None)
        known = known[np.isfinite(to_numpy(psms[self._time])[known])] if self._time else known
        self.peptides = len(known)
        self._models: list[RunModel] = []
        if len(known) >= MIN_PEPTIDES:
            seen = Observations.of(psms.take(known), self._time)
            self._models = [model for kind in _kinds(settings) if (model := kind(seen)).is_supported]
        self.unfair: list[str] = []
        if self._models:
            self.unfair = self._unfair(psms, sample.is_decoy, scores, known)

    @property
    def used(self) -> list[str]:
        return [PREFIX + name for model in self._models for name in model.names if PREFIX + name not in self.unfair]

    def features(self, psms: pa.Table) -> tuple[dict[str, NDArray[np.float32]], Hashes]:
        """Each feature, missing where it is switched off, and the keys by which folds keep a peptide together."""
        features = {name: np.full(len(psms), np.nan, np.float32) for name in self.names}
        keys = np.empty(len(psms), np.uint64)
        for start in range(0, len(psms), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            seen = Observations.of(psms[rows], self._time)
            keys[rows] = seen.keys
            for model in self._models:
                for name, values in zip(model.names, model.features(seen), strict=True):
                    if PREFIX + name not in self.unfair:
                        features[PREFIX + name][rows] = values
        return features, keys

    def _unfair(self, psms: pa.Table, is_decoy: Flags, scores: Floats, known: Ints) -> list[str]:
        """The features that set even the worst targets apart from decoys. Those targets are wrong too.

        That happens where decoys are built unlike targets, say with lysine at the other end.
        """
        is_poor = scores <= np.median(scores[is_decoy])
        groups = [
            rows[:_ROWS_CHECKED]
            for rows in (np.flatnonzero(is_poor & is_decoy), np.flatnonzero(is_poor & ~is_decoy), known)
        ]
        if min(map(len, groups)) < 2:
            return []
        unfair = []
        for name, values in self.features(psms.take(np.concatenate(groups)))[0].items():
            decoys, poor, good = np.split(np.nan_to_num(values), np.cumsum([len(rows) for rows in groups[:2]]))
            spread = np.sqrt((decoys.var() + poor.var()) / 2)
            least = max(4 * np.sqrt(decoys.var() / len(decoys) + poor.var() / len(poor)), 0.1 * spread)
            # Some poor targets are right, which explains a small part of the gap that good ones show.
            gap, expected = poor.mean() - decoys.mean(), good.mean() - decoys.mean()
            if abs(gap) > max(least, 0.5 * abs(expected) if gap * expected > 0 else 0):
                unfair.append(name)
        return unfair


def _is_time(values: Floats, sample: Sample, scores: Floats) -> bool:
    """Whether a column can stand for time. A row number cannot, if the rows were sorted by label or by score."""
    is_known = np.isfinite(values)
    if is_known.mean() < _MIN_WITH_TIME or np.nanmin(values) == np.nanmax(values):
        return False
    is_poor = is_known & (scores <= np.median(scores[sample.is_decoy]))
    targets, decoys = (np.sort(values[is_poor & (sample.is_decoy == label)]) for label in (False, True))
    if min(len(targets), len(decoys)) >= 20:
        edges = np.quantile(decoys, np.linspace(0, 1, 21))
        shares = [own.searchsorted(edges, "right") / len(own) for own in (targets, decoys)]
        if np.abs(shares[0] - shares[1]).max() > _MAX_TIME_GAP + 2.5 * np.sqrt(1 / len(targets) + 1 / len(decoys)):
            return False
    rows = np.flatnonzero(is_known & ~sample.is_decoy)[:_ROWS_CHECKED]
    ranks = [np.argsort(np.argsort(column[rows])) for column in (values, scores)]
    return len(rows) < 20 or bool(abs(np.asarray(np.corrcoef(ranks))[0, 1]) < _MAX_SCORE_CORRELATION)


def _confident(sample: Sample, scores: Floats, keys: Hashes, settings: Settings) -> Ints:
    """One match for each confident peptide, in the order of their keys."""
    winners = Groups(sample.spectra).best(scores, sample.matches)
    labels = sample.is_decoy[winners]
    best = winners[Groups(keys[winners] + labels).best(scores[winners], sample.matches[winners])]
    targets, decoys = best[~sample.is_decoy[best]], best[sample.is_decoy[best]]
    for fdr in (0.01, 0.05):
        count, threshold = accept(scores[targets], scores[decoys], fdr * settings.decoy_ratio, extra=1)
        if count >= _ENOUGH_PEPTIDES:
            break
    return targets[scores[targets] > threshold][: min(count, _MAX_PEPTIDES)]
