"""The spectra of one file, with their peaks on disk, and which of them a match belongs to."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from percogrid.engine.arrays import Floats, Ints, bounds_of, ranges
from percogrid.engine.chemistry.masses import ISOTOPE, PROTON
from percogrid.engine.formats.spectra.files import Spectrum
from percogrid.engine.formats.spectra.peaks import Peaks

_SPECTRA_AT_ONCE = 200
_ISOTOPE_PPM = 20  # within which a survey scan's peak is an isotope of the precursor
_ISOTOPE_PEAKS = 6
_MAX_MASS_GAP = 4.5  # Da; engines correct the isotope that was picked


def _all_peaks(spectrum: Spectrum) -> Floats:
    return np.stack([spectrum.mz, spectrum.intensities], axis=1).astype(np.float64)


class SpectrumLibrary:
    """The spectra of one file, by their positions in it. The peaks are kept in a file under `scratch`.

    Of a fragment spectrum, only the strongest peaks are kept, unless `keep_all_peaks` is set.
    """

    def __init__(self, spectra: Iterable[Spectrum], scratch: Path, keep_all_peaks: bool = False) -> None:
        rows = []
        counts: list[int] = []
        self._by_id: dict[str, int] = {}  # -1 for an id that several spectra have
        self._path = scratch / "peaks.bin"
        spectra = iter(spectra)
        with self._path.open("wb") as handle:
            while batch := list(islice(spectra, _SPECTRA_AT_ONCE)):
                kept = map(_all_peaks, batch) if keep_all_peaks else self._kept_peaks(batch)
                for spectrum, peaks in zip(batch, kept, strict=True):
                    handle.write(peaks.tobytes())
                    if spectrum.id and spectrum.level > 1:
                        self._by_id[spectrum.id] = -1 if spectrum.id in self._by_id else len(counts)
                    counts.append(len(peaks))
                    scan = -1 if spectrum.scan is None else spectrum.scan
                    rows.append(
                        (spectrum.level, scan, spectrum.time, spectrum.precursor_mz, spectrum.charge, *spectrum.window)
                    )
        columns = np.array(rows, np.float64).reshape(-1, 7).T
        self._levels, self._scans, self._times, self.precursors, self._charges, self._lows, self._highs = columns
        self._counts = np.array(counts, np.int64)
        self._starts = bounds_of(self._counts)
        self.has_survey_scans = bool((self._levels == 1).any())

    def _kept_peaks(self, batch: list[Spectrum]) -> Iterable[Floats]:
        """Rows of m/z and intensity: the strongest of a fragment spectrum, and all of a survey scan."""
        fragments = [spectrum for spectrum in batch if spectrum.level > 1]
        mz, intensities = (
            np.concatenate([[], *arrays]) for arrays in ([s.mz for s in fragments], [s.intensities for s in fragments])
        )
        kept = Peaks(np.array([len(s.mz) for s in fragments], np.int64), mz, intensities).strongest()
        pieces = iter(np.split(np.stack([kept.mz, kept.intensities], axis=1), bounds_of(kept.counts)[1:-1]))
        return [next(pieces) if spectrum.level > 1 else _all_peaks(spectrum) for spectrum in batch]

    def peaks(self, spectra: Ints) -> Peaks:
        if self._starts[-1] == 0:
            return Peaks(self._counts[spectra], np.zeros(0), np.zeros(0))
        rows = np.memmap(self._path, np.float64, "r").reshape(-1, 2)[
            ranges(self._starts[spectra], self._counts[spectra])
        ]
        return Peaks(self._counts[spectra], np.array(rows[:, 0]), np.array(rows[:, 1]))

    def precursors_of(self, scan: int) -> list[float]:
        """The m/z of the fragment spectra that a number may mean: a scan, or a position from 1 or 0."""
        positions = np.arange(len(self._scans))
        is_meant = (self._scans == scan) | (positions == scan - 1) | (positions == scan)
        return [float(mz) for mz in self.precursors[is_meant & (self._levels > 1)]]

    def find(self, ids: Sequence[str | None], scans: Ints, masses: Floats) -> Ints:
        """Each match's spectrum, or -1.

        It is found by its id, by its scan, or by its position from 1 or 0. The precursor mass settles which.
        """
        usable = np.flatnonzero(self._levels > 1)
        found = np.full(len(scans), -1)
        best = np.full(len(scans), np.inf)
        proposals = [np.array([self._by_id.get(name or "", -1) for name in ids], np.int64)]
        for numbers in (self._scans[usable], usable + 1, usable) if len(usable) else ():
            order = np.argsort(numbers, kind="stable")
            at = order[np.searchsorted(numbers[order], scans).clip(max=len(order) - 1)]
            proposals.append(np.where(numbers[at] == scans, usable[at], -1))
        for spectra in proposals if len(usable) else ():
            per_charge = np.maximum(self.precursors[spectra] - PROTON, 1)
            gaps = np.nan_to_num(np.abs(np.rint(masses / per_charge) * per_charge + PROTON - masses), nan=0).round(1)
            is_better = (spectra >= 0) & (gaps < np.minimum(best, _MAX_MASS_GAP))
            found[is_better] = spectra[is_better]
            best[is_better] = gaps[is_better]
        return found

    def precursor_shares(self, spectra: Ints) -> Floats:
        """The isotope peaks of each precursor, as a share of all ions in its isolation window.

        It comes from the last survey scan before the spectrum and knows nothing of any match.
        """
        surveys = np.flatnonzero(self._levels == 1)
        has_times = np.isfinite(self._times[self._levels > 0]).all()
        times = self._times if has_times else np.arange(len(self._times))
        surveys = surveys[np.argsort(times[surveys], kind="stable")]
        before = surveys[(np.searchsorted(times[surveys], times[spectra], side="right") - 1).clip(0)]
        shares = np.zeros(len(spectra))
        for survey in np.unique(before):
            peaks = self.peaks(np.array([survey]))
            for row in np.flatnonzero(before == survey):
                shares[row] = self._share(spectra[row], peaks)
        return shares

    def _share(self, spectrum: int, survey: Peaks) -> float:
        inside = (survey.mz >= self._lows[spectrum]) & (survey.mz <= self._highs[spectrum])
        mz = survey.mz[inside]
        intensities = survey.intensities[inside]
        shares = [0.0]
        for charge in [self._charges[spectrum]] if self._charges[spectrum] > 0 else (2, 3):
            isotopes = self.precursors[spectrum] + np.arange(_ISOTOPE_PEAKS) * ISOTOPE / charge
            is_isotope_peak = (np.abs(mz[:, None] - isotopes) <= isotopes * _ISOTOPE_PPM * 1e-6).any(axis=1)
            if intensities.sum() > 0:
                shares.append(intensities[is_isotope_peak].sum() / intensities.sum())
        return float(max(shares))
