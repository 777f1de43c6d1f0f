"""The PSMs that a model is trained on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Floats, Hashes, Ints
from percogrid.engine.hashing import bucket_of, combine
from percogrid.engine.settings import Settings

FOLDS = 3
_ROWS_OVER_ALL_SPLITS = 160_000  # the work that is spent on a small dataset, within three to eight splits
_MAX_SAMPLE_VALUES = 25_000_000  # rows × features; bounds the memory of training whatever the width


def folds_of(keys: Hashes, seed: int, split: int = 0) -> Ints:
    """Each key's fold in one of the splits."""
    return bucket_of(combine(keys, seed, 1 + 10 * split), FOLDS)


def count_splits(psms: int, settings: Settings) -> int:
    """The number of splits into folds that scores are averaged over.

    Small datasets depend most on the luck of a split, and more splits cost them least.
    """
    if not settings.is_sensitive:
        return 1
    return settings.splits or min(max(_ROWS_OVER_ALL_SPLITS // psms, 3), 8)


def sample_share(psms: int, features: int, train_size: int) -> float:
    """The share of the spectra to train on."""
    return min(1.0, min(train_size, _MAX_SAMPLE_VALUES // features) / psms)


def is_sampled(spectra: Hashes, share: float, seed: int) -> Flags:
    """Which matches are in the sample. Whole spectra are drawn, so that competition works within it."""
    return combine(spectra, seed, 2) <= np.uint64(min(int(share * 2**64), 2**64 - 1))


def side_by_side(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Arrays joined along their last axis. A single one is not copied."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


@dataclass(frozen=True)
class Sample:
    """The features, labels and keys of the PSMs that are trained on."""

    features: NDArray[np.float32]  # features × rows
    is_decoy: Flags
    fold_keys: Hashes  # rows with one key share a fold: by peptide composition, or by scan without derived features
    spectra: Hashes  # distinct between runs
    matches: Hashes

    @classmethod
    def ordered(cls, parts: Sequence[Sample]) -> tuple[Sample, Ints]:
        """The parts as one sample, and the order in which it has their rows.

        Targets come first, and each label is in hash order, so that sums come out the same for any input order.
        """
        joined = {item.name: side_by_side([getattr(part, item.name) for part in parts]) for item in fields(cls)}
        label_bit = joined["is_decoy"].astype(np.uint64) << np.uint64(63)
        order = sorting.argsort(label_bit | combine(joined["matches"], joined["spectra"]) >> np.uint64(1))
        return cls(**{name: values.take(order, axis=-1) for name, values in joined.items()}), order

    @property
    def targets(self) -> int:
        """The number of targets."""
        return len(self.is_decoy) - int(np.count_nonzero(self.is_decoy))


@dataclass(frozen=True)
class Scaling:
    """Standardisation, and the rule for values that are not finite.

    A missing value becomes the feature's mean; an infinite one its largest or smallest finite value.
    """

    means: Floats
    spreads: Floats  # 1 for a constant feature
    lows: Floats
    highs: Floats

    @classmethod
    def of(cls, features: NDArray[np.float32]) -> Scaling:
        statistics = np.zeros((4, len(features)))
        for at, column in enumerate(features):
            values = column.astype(np.float64)
            finite = np.isfinite(column)
            if not finite.all():
                values = values[finite]
            if len(values):
                statistics[:, at] = values.mean(), values.std(), values.min(), values.max()
        means, spreads, lows, highs = statistics
        return cls(np.where(lows == highs, lows, means), np.where(lows == highs, 1, spreads), lows, highs)

    def finite(self, feature: int, column: NDArray[np.float32]) -> Floats:
        values = column.astype(np.float64)
        if np.isfinite(column).all():
            return values
        return np.nan_to_num(values, nan=self.means[feature], posinf=self.highs[feature], neginf=self.lows[feature])

    def standardised(self, feature: int, column: NDArray[np.float32]) -> Floats:
        values = self.finite(feature, column)
        values -= self.means[feature]
        values /= self.spreads[feature]
        return values
