"""The peaks of many spectra, in flat arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats, Ints, bounds_of, group_starts, owners_of, ranges

PEAKS_PER_WINDOW = 20
WINDOW = 100  # m/z
_HIGHEST_MZ = 2.0**16


@dataclass(frozen=True)
class Peaks:
    """Each spectrum's peaks, one spectrum after the other."""

    counts: Ints  # per spectrum
    mz: Floats
    intensities: Floats

    def strongest(self) -> Peaks:
        """The strongest peaks in each window of m/z, in ascending m/z within each spectrum."""
        usable = np.flatnonzero(
            (self.mz > 0) & (self.mz < _HIGHEST_MZ) & (self.intensities > 0) & (self.intensities < np.inf)
        )
        owners = owners_of(self.counts)[usable]
        mz = self.mz[usable].astype(np.float64)
        intensities = self.intensities[usable].astype(np.float64)
        by_mz = np.argsort(owners * _HIGHEST_MZ + mz, kind="stable")
        windows = (owners * int(_HIGHEST_MZ) + (mz // WINDOW).astype(np.int64))[by_mz]
        sizes = np.diff(group_starts(windows), append=len(windows))
        crowded = np.flatnonzero(np.repeat(sizes > PEAKS_PER_WINDOW, sizes))
        by_strength = crowded[np.lexsort((-intensities[by_mz[crowded]], windows[crowded]))]
        sizes = sizes[sizes > PEAKS_PER_WINDOW]
        kept = np.delete(by_mz, by_strength[ranges(np.zeros_like(sizes), sizes) >= PEAKS_PER_WINDOW])
        return Peaks(np.bincount(owners[kept], minlength=len(self.counts)), mz[kept], intensities[kept])

    def take(self, spectra: Ints) -> Peaks:
        rows = ranges(bounds_of(self.counts)[spectra], self.counts[spectra])
        return Peaks(self.counts[spectra], self.mz[rows], self.intensities[rows])


class PeakFinder:
    """Looks m/z values up in spectra whose peaks are in ascending order."""

    def __init__(self, peaks: Peaks) -> None:
        self._keys = np.concatenate([[-1e18], owners_of(peaks.counts) * 4 * _HIGHEST_MZ + peaks.mz, [1e18]])
        self._mz = np.concatenate([[np.inf], peaks.mz, [np.inf]])

    def nearest(self, spectra: Ints, mz: Floats) -> tuple[Ints, Floats]:
        """The nearest peak and its m/z minus the one asked for. The gap is infinite in a spectrum without peaks."""
        keys = spectra * 4 * _HIGHEST_MZ + np.nan_to_num(mz).clip(-_HIGHEST_MZ, 2 * _HIGHEST_MZ)
        above = np.searchsorted(self._keys, keys)
        at = above - (keys - self._keys[above - 1] <= self._keys[above] - keys)
        # From the peak itself, since a key is rounded more the later its spectrum stands.
        is_in_spectrum = self._keys[at] // (4 * _HIGHEST_MZ) == spectra
        return at - 1, np.where(is_in_spectrum, self._mz[at] - mz, np.inf)
