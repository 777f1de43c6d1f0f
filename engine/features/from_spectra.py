"""Features from a spectrum file, for the matches of any engine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, Ints, to_numpy
from percogrid.engine.chemistry.ions import Candidate, IonRules
from percogrid.engine.chemistry.labels import explaining, fixed_on, summed, with_fixed_mods
from percogrid.engine.chemistry.masses import Mods, neutral_mass
from percogrid.engine.errors import InputError
from percogrid.engine.features.fragments import match_fragments
from percogrid.engine.features.library import SpectrumLibrary
from percogrid.engine.features.resolution import fragment_tolerance
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.searches.records import Match, PsmBlock
from percogrid.engine.formats.spectra.files import read_spectra
from percogrid.engine.naming.peptides import parse
from percogrid.engine.naming.spectra import spectrum_file_names
from percogrid.engine.settings import ReadSettings, parse_tolerance

_SAME_MASS = 0.05  # Da
_USUAL_SHIFTS = {"M": 15.994915, **dict.fromkeys("STY", 79.966331)}  # what a symbol such as * most often stands for
PRECURSOR_SHARE = "PrecursorShare"
_MATCHES_AT_ONCE = 4000


class SpectrumFeatures:
    """The fragment and precursor features of matches, from their spectra in one file."""

    def __init__(self, path: Path, settings: ReadSettings, scratch: Path) -> None:
        self._path = path
        self._library = SpectrumLibrary(read_spectra(path), scratch)
        self.tolerance = settings.fragment_tolerance
        charges = {charge: charge if charge > 1 else 0 for charge in range(1, settings.fragment_charge + 1)}
        self._rules = IonRules(tolerance=0, min_precursor_charge=charges)
        self._wanted = settings.fragment_features
        self.names = list(self._features([], np.zeros(0, np.int64))[0])
        self._found = 0
        self._missing = 0
        self._unchecked = 0  # matches without a mass
        self._files: set[str] = set()

    def precursors_of(self, scan: int) -> list[float]:
        return self._library.precursors_of(scan)

    def settle_tolerance(self, blocks: Iterable[PsmBlock]) -> None:
        """Infer the fragment tolerance from as many blocks as it takes, unless one was given. Call this before `of`."""
        self.tolerance = self.tolerance or fragment_tolerance(self._matches(blocks), self._library)
        value, in_ppm = parse_tolerance(self.tolerance)
        self._rules = replace(self._rules, tolerance=value, in_ppm=in_ppm)

    def _matches(self, blocks: Iterable[PsmBlock]) -> Iterator[Candidate]:
        for block in blocks:
            spectra = self._spectra_of(block).tolist()
            for (sequence, mods), spectrum in zip(_peptides(block), spectra, strict=True):
                if spectrum >= 0:
                    yield Candidate(sequence, mods, 1, spectrum)

    def _spectra_of(self, block: PsmBlock) -> Ints:
        scans = to_numpy(block.psms["scan"].fill_null(-2))
        return self._library.find(block.psms["spectrum_id"].to_pylist(), scans, _masses(block))

    def of(self, block: PsmBlock) -> tuple[dict[str, Floats], pa.Array]:
        """The features and the ions' intensities. Both are missing for a match whose spectrum is not in the file."""
        self._check_one_file(block)
        masses = _masses(block)
        spectra = self._spectra_of(block)
        rows = np.flatnonzero(spectra >= 0)
        peptides = list(_peptides(block))
        self._found += len(rows)
        self._missing += len(spectra) - len(rows)
        unknown = np.flatnonzero(np.isnan(masses))
        if len(unknown):  # good enough to tell the charge
            masses = masses.copy()
            masses[unknown] = [neutral_mass(*peptides[row]) for row in unknown]
            self._unchecked += len(unknown)
        features: dict[str, Floats] = {name: np.full(len(spectra), np.nan) for name in self.names}
        ions = [pa.nulls(1, pa.binary())]
        for start in range(0, len(rows), _MATCHES_AT_ONCE):
            some = rows[start : start + _MATCHES_AT_ONCE]
            distinct, numbers = np.unique(spectra[some], return_inverse=True)
            charges = np.nan_to_num(
                np.rint(masses[some] / np.maximum(self._library.precursors[spectra[some]], 1)), nan=2
            )
            candidates = [
                Candidate(peptides[row][0], peptides[row][1], int(z), int(at))
                for row, z, at in zip(some, charges, numbers, strict=True)
            ]
            found, shown = self._features(candidates, distinct)
            ions.append(shown)
            for name, values in found.items():
                features[name][some] = values
        return features, pa.concat_arrays(ions).take(np.cumsum(spectra >= 0) * (spectra >= 0))

    def _check_one_file(self, block: PsmBlock) -> None:
        self._files.update(spectrum_file_names(pc.unique(block.psms["spectrum_file"])).to_pylist())
        if len(self._files) > 1:
            cause = (
                f"is one spectrum file, but the matches come from several ({', '.join(sorted(self._files)[:3])}). "
                "Give --spectra a folder that holds them all under those names"
            )
            raise InputError.at(self._path, cause)

    def _features(self, candidates: list[Candidate], spectra: Ints) -> tuple[dict[str, Floats], pa.Array]:
        features = dict[str, Floats]()
        ions = pa.nulls(len(candidates), pa.binary())
        if self._wanted:
            features, ions = match_fragments(candidates, self._library.peaks(spectra), self._rules)
        if self._library.has_survey_scans:
            numbers = np.array([candidate.spectrum for candidate in candidates], np.int64)
            features[PRECURSOR_SHARE] = self._library.precursor_shares(spectra)[numbers]
        return features, ions

    def check(self) -> Iterator[Finding]:
        """Refuse the wrong file, and warn of a few missing spectra. Call this once all matches have been seen."""
        if self._missing > self._found:
            cause = (
                f"has the scan and precursor of only {self._found:,} of {self._found + self._missing:,} matches. "
                "Give the spectrum file that was searched"
            )
            raise InputError.at(self._path, cause)
        if self._missing:
            yield warning("missing-spectra", f"the spectra of {self._missing:,} matches are not in the spectrum file.")
        if self._unchecked:
            yield warning(
                "missing-spectra",
                f"{self._unchecked:,} matches have no mass, so their spectra were found by scan number alone.",
                "Be sure that the spectrum file is the one that was searched.",
            )


def _masses(block: PsmBlock) -> Floats:
    return to_numpy(pc.coalesce(block.psms["precursor_mass"], block.psms["calculated_mass"]))


def _all_mods(match: Match) -> Mods:
    """A match's modifications, with what its calculated mass shows: implicit fixed ones, or a named one's mass."""
    mods = summed(match.mods, match.fixed_mods)
    if abs(match.calculated_mass - neutral_mass(match.sequence, mods)) > _SAME_MASS:
        sites = f"n{match.sequence}c"
        usual = summed(mods, {at: _USUAL_SHIFTS.get(sites[at], 0) for at, _ in match.unknown_mass_mods})
        fixed = explaining(match.sequence, usual, match.calculated_mass)
        if fixed:
            return summed(usual, fixed_on(match.sequence, usual, *fixed))
    if len({name for _, name in match.unknown_mass_mods}) == 1 and match.calculated_mass > 0:
        each = (match.calculated_mass - neutral_mass(match.sequence, mods)) / len(match.unknown_mass_mods)
        return summed(mods, {at: each for at, _ in match.unknown_mass_mods})
    return mods


def _peptides(block: PsmBlock) -> Iterator[tuple[str, Mods]]:
    if block.matches is not None:
        return ((match.sequence, _all_mods(match)) for match in block.matches)
    parsed = map(parse, block.psms["peptide"].to_pylist())
    masses = to_numpy(block.psms["calculated_mass"]).tolist()
    return ((text, with_fixed_mods(text, mods, mass)) for (text, mods), mass in zip(parsed, masses, strict=True))
