"""Bring a score that some runs have on another scale to that of the others, so that one model fits them all.

Decoys are wrong matches in every run, so their scores show the scale. If a run's decoys have the usual distribution
but for a factor and an offset, these are undone. Its targets and decoys are treated alike.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, Hashes, to_numpy

_SAMPLED_ROWS = 4096
_MIN_DECOYS = 50
_QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_TAIL = 0.05  # of the decoys; a score has clearly more of the targets there
_SIGMAS = 4
_OTHER_SCALE = 0.5  # a quantile is off by this share of the range between the first and the last
_STANDS_OUT = 5  # times the median distance of the runs, since fractions of one sample differ by right
_QUANTILE_NOISE = 0.67  # the standard error of an outer quantile of n normal scores is this share of that range / √n
_SAME_SHAPE = 0.5  # of the gap to the next quantile, once the scale is undone; raw e-values are too skewed to pass


class Scale(TypedDict):
    """Where a feature's values lie in one run."""

    quantiles: list[float]  # of the decoys, ascending
    decoys: int  # their number
    sign: int  # 1 if right matches have high values, -1 if low ones, and 0 if the run does not show it


class Rescaling(NamedTuple):
    """A feature's values become `factor` × value + `offset`."""

    feature: str
    factor: float
    offset: float


@dataclass(frozen=True)
class ScaleSample:
    """The matches of a run that have the least keys, so that the size of its parts changes nothing."""

    keys: Hashes
    is_decoy: Flags
    features: NDArray[np.float32]  # features × rows

    @classmethod
    def of(cls, psms: pa.Table, columns: Sequence[str]) -> ScaleSample:
        keys = to_numpy(psms["match_key"])
        rows = np.argpartition(keys, min(_SAMPLED_ROWS, len(keys)) - 1)[:_SAMPLED_ROWS]
        features = np.array([to_numpy(psms[name])[rows] for name in columns], np.float32)
        return cls(keys[rows], to_numpy(psms["is_decoy"])[rows], features.reshape(len(columns), len(rows)))

    def joined(self, other: ScaleSample) -> ScaleSample:
        keys = np.concatenate([self.keys, other.keys])
        rows = np.argsort(keys)[:_SAMPLED_ROWS]
        is_decoy = np.concatenate([self.is_decoy, other.is_decoy])
        return ScaleSample(keys[rows], is_decoy[rows], np.hstack([self.features, other.features])[:, rows])

    def scales(self, names: Sequence[str]) -> dict[str, Scale]:
        """The scale of each feature whose decoys have many different values."""
        found = {}
        for name, values in zip(names, self.features, strict=True):
            is_finite = np.isfinite(values)
            decoys = np.sort(values[is_finite & self.is_decoy])
            targets = values[is_finite & ~self.is_decoy]
            if len(decoys) < _MIN_DECOYS or not len(targets):
                continue
            quantiles = decoys[(_QUANTILES * len(decoys)).astype(np.int64)]
            if (np.diff(quantiles) > 0).all():
                found[name] = Scale(quantiles=quantiles.tolist(), decoys=len(decoys), sign=_sign(targets, decoys))
        return found


def _sign(targets: NDArray[np.float32], decoys: NDArray[np.float32]) -> int:
    """The end of the sorted decoys beyond which at least twice as many of the targets lie, if not by chance."""
    tail = int(_TAIL * len(decoys))
    above = float(np.mean(targets > decoys[-1 - tail]))
    below = float(np.mean(targets < decoys[tail]))
    chance = math.sqrt(_TAIL * (1 / len(targets) + 1 / len(decoys)))
    if max(above, below) - _TAIL < max(_TAIL, _SIGMAS * chance):
        return 0
    return 1 if above > below else -1


def common_scales(runs: Sequence[Mapping[str, Scale]]) -> list[tuple[Rescaling, ...]]:
    """The rescalings of each run. The usual scale is that of the middle run of those with right matches."""
    found: list[list[Rescaling]] = [[] for _ in runs]
    for name in sorted({name for run in runs for name in run}):
        scales = {at: run[name] for at, run in enumerate(runs) if name in run}
        telling = [scale for scale in scales.values() if scale["sign"]]
        if 4 * len(telling) < len(scales):  # among many runs, a few seem to by chance
            continue
        sign = 1 if sum(scale["sign"] for scale in telling) >= 0 else -1
        usual = sorted((scale for scale in telling if scale["sign"] == sign), key=lambda scale: _best(scale, sign))
        reference = usual[(len(usual) - 1) // 2]
        distances = {at: _distance(scale, reference, sign) for at, scale in scales.items()}
        usual_distance = sorted(distances.values())[(len(distances) - 1) // 2]
        for at, scale in scales.items():
            stands_out = distances[at] > _STANDS_OUT * usual_distance
            rescaling = _rescaling(name, scale, sign, reference) if stands_out else None
            if rescaling:
                found[at].append(rescaling)
    return [tuple(rescalings) for rescalings in found]


def _poor_to_good(scale: Scale, usual_sign: int) -> Floats:
    return np.array(scale["quantiles"][:: scale["sign"] or usual_sign])


def _distance(scale: Scale, usual: Scale, usual_sign: int) -> float:
    return float(np.abs(_poor_to_good(scale, usual_sign) - _poor_to_good(usual, usual_sign)).max())


def _best(scale: Scale, usual_sign: int) -> list[float]:
    """A key that orders runs by their best decoys."""
    return list(_poor_to_good(scale, usual_sign)[::-1])


def _rescaling(name: str, scale: Scale, usual_sign: int, usual: Scale) -> Rescaling | None:
    """The linear map of a run's decoy quantiles onto the usual ones; None if they are alike, or differ in shape."""
    reference = _poor_to_good(usual, usual_sign)
    quantiles = _poor_to_good(scale, usual_sign)
    width = quantiles[-1] - quantiles[0]
    usual_width = reference[-1] - reference[0]
    noise = _SIGMAS * _QUANTILE_NOISE * math.sqrt(1 / scale["decoys"] + 1 / usual["decoys"])
    if _distance(scale, usual, usual_sign) <= max(_OTHER_SCALE, 2 * noise) * min(abs(width), abs(usual_width)):
        return None
    # A blank run scores low by right, and its matches must not be lifted among the others'.
    if not scale["sign"] and usual_sign * (quantiles[-1] - reference[-1]) < 0:
        return None
    factor = float(usual_width / width)
    offset = float(np.mean(reference - factor * quantiles))
    if (np.abs(factor * quantiles + offset - reference) > _SAME_SHAPE * np.abs(np.gradient(reference))).any():
        return None
    return Rescaling(name, factor, offset)
