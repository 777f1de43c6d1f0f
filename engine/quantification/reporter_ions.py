"""Read the reporter ions of a run's PSMs from its spectrum file, from MS2 or from the MS3 scans that belong to it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Ints, to_numpy
from percogrid.engine.chemistry.reporters import ITRAQ, TMT
from percogrid.engine.errors import InputError
from percogrid.engine.features.library import SpectrumLibrary
from percogrid.engine.formats.spectra.files import Spectrum, read_spectra
from percogrid.engine.formats.spectra.ms3 import UNCLEAR, ScanHeader, parent_scans
from percogrid.engine.formats.spectra.profile import centroided
from percogrid.engine.quantification.reporter_windows import REPORTER_REGION, Windows, find_windows, same_nominal_mass

_SCANS_AT_ONCE = 2000  # also the size of the sample from which the windows are found
_ENOUGH_SCANS = 50  # with fewer identified ones, the run is judged on all of its scans
_MAX_UNCLEAR = 0.05  # share of MS3 scans that may be left out because their MS2 scan is not known


@dataclass(frozen=True)
class SpectrumReporters:
    """The reporter ions of PSMs. Each array has a row for each PSM."""

    channels: tuple[str, ...]  # those asked for, then the others of their family that can be told from them
    intensities: Floats  # PSMs by channels; NaN where there is no peak
    spectra: Ints  # the position of the PSM's MS2 spectrum in the file, or -1 if it is not there
    has_scan: Flags  # whether the scan that should hold the reporters exists
    purity: Floats  # the precursor's share of the isolation window; NaN without survey scans, and for MS3
    ms_level: int


def read_reporters(path: Path, psms: pa.Table, channels: Sequence[str], scratch: Path) -> SpectrumReporters:
    """The reporter ions of accepted PSMs of one run. `channels` are the names of those that have a sample.

    Raises InputError if the file has hardly any reporter ions, if it cannot tell the channels apart, or if it does not
    say which MS2 scans its MS3 scans belong to.
    """
    if not channels or not (set(channels) <= set(TMT) or set(channels) <= set(ITRAQ)):
        listed = ", ".join(channels) or "none"
        raise InputError.at(path, f"its channels in the sample table ({listed}) must all be of TMT or all of iTRAQ")
    with TemporaryDirectory(dir=scratch) as folder:
        run = _Run(path, Path(folder))
        spectra = run.spectra_of(psms)
        identified = np.unique(spectra[spectra >= 0])
        level, windows = run.level_and_windows(identified, channels)
        _check_resolution(path, level, windows, channels)
        scans = run.reporter_scans(level, windows)
        scans = np.where(spectra >= 0, scans[spectra], -1) if len(identified) else spectra
        has_scan = scans >= 0
        names = (*channels, *(name for name in windows.channels if name not in channels))
        intensities = np.full((len(spectra), len(names)), np.nan)
        intensities[has_scan] = run.intensities(scans[has_scan], replace(windows, channels=names))
        purity = np.full(len(spectra), np.nan)
        if level == 2 and run.library.has_survey_scans:
            purity[has_scan] = run.library.precursor_shares(spectra[has_scan])
    return SpectrumReporters(
        channels=names, intensities=intensities, spectra=spectra, has_scan=has_scan, purity=purity, ms_level=level
    )


def _check_resolution(path: Path, level: int, windows: Windows, channels: Sequence[str]) -> None:
    pairs = same_nominal_mass(channels)
    if pairs and not windows.separates_n_and_c:
        how = "have unit resolution, as from an ion trap" if windows.is_unit_resolution else "have too low a resolution"
        cause = (
            f"its MS{level} scans {how}, so they cannot tell the channels {' and '.join(pairs[0])} apart, which differ "
            "by 0.006 m/z. Check that the sample table names the right channels, and that the file has the scans in "
            "which the reporters were measured, with unrounded m/z"
        )
        raise InputError.at(path, cause)


class _Run:
    """The scans of one file. Of fragment spectra, only the peaks around the reporters are kept, on disk."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self._path = path
        self._headers: list[ScanHeader] = []
        self._lowest_mz = np.inf  # of all fragment spectra
        self.library = SpectrumLibrary(self._trimmed_spectra(), scratch, keep_all_peaks=True)
        self._levels = np.array([header.level for header in self._headers], np.int64)
        self._is_ion_trap = np.array([header.is_ion_trap for header in self._headers], bool)
        self._ms3_scans = np.flatnonzero(self._levels == 3)
        self._parents = parent_scans(self._headers)

    def _trimmed_spectra(self) -> Iterator[Spectrum]:
        for spectrum in read_spectra(self._path):
            self._headers.append(ScanHeader.of(spectrum))
            mz = spectrum.mz
            intensities = spectrum.intensities
            if spectrum.level > 1:
                self._lowest_mz = min(self._lowest_mz, mz.min(initial=np.inf))
                is_near = (mz >= REPORTER_REGION[0]) & (mz <= REPORTER_REGION[1])
                mz = mz[is_near]
                intensities = intensities[is_near]
            if spectrum.level > 1 or spectrum.is_profile:
                mz, intensities = centroided(mz, intensities, spectrum.is_profile)
            is_peak = (intensities > 0) & (intensities < np.inf)
            yield replace(spectrum, mz=mz[is_peak], intensities=intensities[is_peak])

    def spectra_of(self, psms: pa.Table) -> Ints:
        """Each PSM's MS2 spectrum, or -1. That of a PSM from an MS3 scan is the one that the scan was made from."""
        masses = to_numpy(pc.coalesce(psms["precursor_mass"], psms["calculated_mass"]))
        spectra = self.library.find(psms["spectrum_id"].to_pylist(), to_numpy(psms["scan"].fill_null(-2)), masses)
        found = np.flatnonzero(spectra >= 0)
        from_ms3 = found[self._parents[spectra[found]] >= 0]
        spectra[from_ms3] = self._parents[spectra[from_ms3]]
        return spectra

    def level_and_windows(self, identified: Ints, channels: Sequence[str]) -> tuple[int, Windows]:
        """The MS level that holds the reporters, and where they are in its scans."""
        of_identified = self._ms3_scans[np.isin(self._parents[self._ms3_scans], identified)]
        windows = self._windows(of_identified, self._ms3_scans, channels)
        if windows:
            return 3, windows
        if any(header.is_sps and header.level == 3 for header in self._headers):
            raise self._no_reporters("SPS-MS3", channels)
        windows = self._windows(identified, np.flatnonzero(self._levels == 2), channels)
        if windows:
            return 2, windows
        if not len(identified):  # nothing is to be read, and the caller accounts for the PSMs
            return 2, Windows(tuple(channels), shift=0, tolerance=0)
        raise self._no_reporters("MS2 and MS3" if len(self._ms3_scans) else "MS2", channels)

    def _windows(self, identified: Ints, all_scans: Ints, channels: Sequence[str]) -> Windows | None:
        for scans in [identified] if len(identified) >= _ENOUGH_SCANS else [all_scans, identified]:
            # Where both analysers were used, the reporters are in the better one's scans, if it has any.
            for is_ion_trap in (False, True):
                alike = scans[self._is_ion_trap[scans] == is_ion_trap]
                sample = alike[:: len(alike) // _SCANS_AT_ONCE + 1]
                windows = find_windows(self.library.peaks(sample), channels, is_ion_trap) if len(sample) else None
                if windows:
                    return windows
        return None

    def _no_reporters(self, scans: str, channels: Sequence[str]) -> InputError:
        family, reporter_mz = ("TMT", TMT) if channels[0] in TMT else ("iTRAQ", ITRAQ)
        lightest = min(reporter_mz[name] for name in channels)
        if lightest + 1 < self._lowest_mz < np.inf:
            why = f"Their peaks begin at m/z {self._lowest_mz:.1f}, above the first reporter at {lightest:.1f}"
        else:
            why = "The run may be label-free or have another label"
        advice = (
            "" if len(self._ms3_scans) else ". If the reporters were measured in MS3, give an mzML with those scans"
        )
        return InputError.at(self._path, f"hardly any of its {scans} scans has {family} reporter ions. {why}{advice}")

    def reporter_scans(self, level: int, windows: Windows) -> Ints:
        """The scan that holds each spectrum's reporters, or -1. Of several MS3 scans, it is the strongest."""
        is_usable = (self._levels == level) & (windows.is_unit_resolution | ~self._is_ion_trap)
        scans = np.where(is_usable, np.arange(len(is_usable)), -1)
        if level == 2:
            return scans
        parents = self._parents[is_usable]
        if np.mean(parents == UNCLEAR) > _MAX_UNCLEAR or (parents < 0).all():
            example = self._headers[scans[is_usable][parents.argmin()]].id
            cause = (
                f"its reporter ions are in MS3 scans, but for {np.sum(parents < 0):,} of {len(parents):,}, such as "
                f"{example!r}, it does not show which MS2 scan they belong to. Convert the raw file again with a "
                "current msconvert or ThermoRawFileParser, and keep all MS levels"
            )
            raise InputError.at(self._path, cause)
        linked = scans[is_usable][parents >= 0]
        totals = np.nansum(self.intensities(linked, windows), axis=1)
        linked = linked[np.argsort(-totals, kind="stable")]
        ms2_scans, first = np.unique(self._parents[linked], return_index=True)
        scans[ms2_scans] = linked[first]
        return scans

    def intensities(self, scans: Ints, windows: Windows) -> Floats:
        """Scans by channels: the strongest peak in each window, or NaN."""
        intensities = np.empty((len(scans), len(windows.channels)))
        for start in range(0, len(scans), _SCANS_AT_ONCE):
            rows = slice(start, start + _SCANS_AT_ONCE)
            intensities[rows] = windows.intensities(self.library.peaks(scans[rows]))
        return intensities
