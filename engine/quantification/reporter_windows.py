"""Where a run's reporter ions are: the shift of its m/z, and how wide a window its resolution needs.

Three kinds of spectra are tried in turn, on a sample of the run's scans.

1. Exact: the peaks lie on the channels, once one shift is taken off. TMT's N and C channels are apart.
2. Blurred: they lie within 0.02 m/z, as from an older time-of-flight analyser, or an Orbitrap that merges N and C.
3. Unit resolution, as from an ion trap: only the nominal mass tells a channel.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, owners_of
from percogrid.engine.chemistry.reporters import ITRAQ, KITS, REPORTER_MZ, TMT, in_channel_order
from percogrid.engine.formats.spectra.peaks import Peaks

REPORTER_REGION = (107.5, 140.7)  # m/z of all channels, and of the neighbours that show the level of noise

_TMT_TOLERANCE = 0.003  # m/z; under half of the 0.0063 between N and C
_ITRAQ_TOLERANCE = 0.005  # m/z; leaves out C5H12N3+ at 114.103 and arginine's fragment at 115.087
_BLURRED_TOLERANCE = 0.02
_UNIT_TOLERANCE = 0.4
_MAX_SHIFT = 0.015  # m/z, or 120 ppm; any more, and ordinary fragments such as 115.087 could pass for reporters
_MAX_UNIT_SHIFT = 0.2
_SHIFT_STEP = 0.0005
_ON_CHANNEL = 0.0012  # m/z; the median distance is about 0.0001 in the Orbitrap spectra of iPRG 2013
_MIN_SHARE = 0.2  # of scans that must show a thing, for it to be no accident
_MIN_SCANS = 3
_ABOVE_NOISE = 3  # times as strong as the peaks beside the reporters, at unit resolution


@dataclass(frozen=True)
class Windows:
    """The channels that can be read from a run, and the window of m/z around each."""

    channels: tuple[str, ...]
    shift: float  # measured less true m/z
    tolerance: float

    @property
    def separates_n_and_c(self) -> bool:
        return self.tolerance < _BLURRED_TOLERANCE

    @property
    def is_unit_resolution(self) -> bool:
        return self.tolerance >= _UNIT_TOLERANCE

    def intensities(self, peaks: Peaks) -> Floats:
        """Scans by channels: the strongest peak in each window, or NaN."""
        return _strongest(peaks, _mz_of(self.channels) + self.shift, self.tolerance)[1]


def find_windows(peaks: Peaks, channels: Sequence[str], is_ion_trap: bool) -> Windows | None:
    """The narrowest windows that suit these scans, or None if hardly any of them has reporter ions."""
    if not len(peaks.mz):
        return None
    is_rounded = np.allclose(peaks.mz, peaks.mz.round(2), rtol=0, atol=2e-5)
    if is_ion_trap or is_rounded:
        return _unit_windows(peaks, channels)
    windows = _exact_windows(peaks, channels) or _blurred_windows(peaks, channels)
    if windows or _has_sharp_peaks(peaks, channels):
        return windows
    return _unit_windows(peaks, channels)


def same_nominal_mass(channels: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs of an N and a C channel among some channels."""
    return [(name, f"{name[:-1]}C") for name in channels if name.endswith("N") and f"{name[:-1]}C" in channels]


def _exact_windows(peaks: Peaks, channels: Sequence[str]) -> Windows | None:
    family = _family(channels)
    tolerance = _TMT_TOLERANCE if channels[0] in TMT else _ITRAQ_TOLERANCE
    windows = Windows(family, _exact_shift(peaks, _mz_of(family)), tolerance)
    is_seen = np.isfinite(windows.intensities(peaks))
    if not _is_common(is_seen.sum(axis=1) >= _channels_needed(channels)):
        return None
    # Merged N and C ions make one peak between the two. So either both are seen, or each lies on its channel.
    for light, heavy in same_nominal_mass(family):
        if _is_common(is_seen[:, family.index(light)] & is_seen[:, family.index(heavy)]):
            return windows
    found = _strongest(peaks, _mz_of(_one_per_mass(channels)) + windows.shift, _BLURRED_TOLERANCE)[0]
    distances = np.abs(found[:, :, None] - windows.shift - _mz_of(family)).min(axis=2)
    is_asked = np.isin(_one_per_mass(channels), channels)
    medians = [np.nanmedian(column) for column in distances.T[is_asked] if _is_common(np.isfinite(column))]
    return windows if max(medians, default=0) <= _ON_CHANNEL else None


def _exact_shift(peaks: Peaks, centres: Floats) -> float:
    """The shift that puts the most peaks on a channel of the family, whichever channels have a sample.

    A shift by the distance from N to C fits half of the peaks too, but never those of 126, which has no twin.
    Of shifts that fit about as well, the least is taken.
    """
    offsets = np.concatenate([peaks.mz[np.abs(peaks.mz - centre) <= _MAX_SHIFT] - centre for centre in centres])
    if not len(offsets):
        return 0.0
    offsets.sort()
    shifts = np.arange(-_MAX_SHIFT, _MAX_SHIFT, _SHIFT_STEP)
    starts = np.searchsorted(offsets, shifts - _ON_CHANNEL)
    ends = np.searchsorted(offsets, shifts + _ON_CHANNEL)
    good = np.flatnonzero(ends - starts >= 0.98 * (ends - starts).max())
    best = good[np.abs(shifts[good]).argmin()]
    return float(np.median(offsets[starts[best] : ends[best]]))


def _blurred_windows(peaks: Peaks, channels: Sequence[str]) -> Windows | None:
    offsets = _offsets(peaks, channels)
    offsets = offsets[np.isfinite(offsets)]
    if not len(offsets):
        return None
    shift = float(np.median(offsets))
    if abs(shift) > _MAX_SHIFT or np.median(np.abs(offsets - shift)) > _BLURRED_TOLERANCE / 4:
        return None
    windows = Windows(_one_per_mass(channels), shift, _BLURRED_TOLERANCE)
    seen = np.isfinite(windows.intensities(peaks)).sum(axis=1)
    return windows if _is_common(seen >= _channels_needed(channels)) else None


def _has_sharp_peaks(peaks: Peaks, channels: Sequence[str]) -> bool:
    """Whether peaks recur at exact m/z, so that a wide window would only gather other fragments."""
    columns = [column[np.isfinite(column)] for column in _offsets(peaks, channels).T]
    spreads = [np.median(np.abs(column - np.median(column))) for column in columns if len(column) > 2]
    return bool(spreads) and bool(np.median(spreads) <= _ON_CHANNEL)


def _unit_windows(peaks: Peaks, channels: Sequence[str]) -> Windows | None:
    offsets = _offsets(peaks, channels)
    if np.isnan(offsets).all():
        return None
    shift = float(np.clip(np.nanmedian(offsets), -_MAX_UNIT_SHIFT, _MAX_UNIT_SHIFT))
    windows = Windows(_one_per_mass(channels), shift, _UNIT_TOLERANCE)
    # Any spectrum has some peaks in windows so wide. Reporters fill most of them, and stand above their neighbours.
    centres = _mz_of(windows.channels) + shift
    beside = np.concatenate([centres[0] - np.arange(1, 6), centres[-1] + np.arange(1, 6)])
    noise = np.quantile(np.nan_to_num(_strongest(peaks, beside, _UNIT_TOLERANCE)[1]), 0.75, axis=1)
    asked = np.nan_to_num(windows.intensities(peaks))[:, np.isin(windows.channels, channels)]
    signal = np.quantile(asked, 0.5, axis=1, method="lower")
    return windows if _is_common(signal > _ABOVE_NOISE * noise) else None


def _offsets(peaks: Peaks, channels: Sequence[str]) -> Floats:
    """Scans by channels: how far the strongest peak of the channel's nominal mass is from it, or NaN."""
    centres = _mz_of([name for name in _one_per_mass(channels) if name in channels])
    return _strongest(peaks, centres, _UNIT_TOLERANCE)[0] - centres


def _strongest(peaks: Peaks, centres: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Scans by centres: the m/z and the intensity of the strongest peak within the tolerance, or NaN."""
    scans = owners_of(peaks.counts)
    mz = np.full((len(peaks.counts), len(centres)), np.nan)
    intensities = mz.copy()
    for column, centre in enumerate(centres):
        inside = np.flatnonzero(np.abs(peaks.mz - centre) <= tolerance)
        inside = inside[np.lexsort((-peaks.intensities[inside], scans[inside]))]
        strongest = inside[np.diff(scans[inside], prepend=-1) > 0]
        mz[scans[strongest], column] = peaks.mz[strongest]
        intensities[scans[strongest], column] = peaks.intensities[strongest]
    return mz, intensities


def _family(channels: Sequence[str]) -> tuple[str, ...]:
    return tuple(TMT if channels[0] in TMT else ITRAQ)


def _one_per_mass(channels: Sequence[str]) -> tuple[str, ...]:
    """One channel for each nominal mass of the family: one that was asked for, or else that of the smallest kit."""
    family = _family(channels)
    by_mass: dict[int, str] = {}
    for name in (*in_channel_order(channels), *KITS[6], *family):
        if name in family:
            by_mass.setdefault(round(REPORTER_MZ[name]), name)
    return tuple(in_channel_order(by_mass.values()))


def _mz_of(channels: Sequence[str]) -> Floats:
    return np.array([REPORTER_MZ[name] for name in channels])


def _channels_needed(channels: Sequence[str]) -> int:
    """How many channels a scan must show to count as having reporters."""
    return min(len(channels), 3 if len(channels) > 4 else 2)


def _is_common(is_shown: Flags) -> bool:
    """Whether enough scans show a thing. Of a handful of scans, one or two may do so by chance."""
    return bool(is_shown.sum() >= max(_MIN_SHARE * len(is_shown), min(len(is_shown) / 2, _MIN_SCANS)))
