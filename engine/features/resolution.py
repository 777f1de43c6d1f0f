"""The fragment tolerance, from the spectra that a search matched.

A file may hold other spectra too, such as Orbitrap MS3 scans beside the ion trap's MS2 scans, and those say nothing.
A match that explains far more peaks than chance would shows how near its fragments lie. Labels play no part.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from percogrid.engine.arrays import Flags, Floats
from percogrid.engine.chemistry.ions import Candidate, IonRules
from percogrid.engine.features.fragments import match_fragments
from percogrid.engine.features.library import SpectrumLibrary
from percogrid.engine.formats.spectra.peaks import PeakFinder, Peaks

_NARROW = 0.02  # Da, for high-resolution spectra
_WIDE = 0.5  # Da, for an ion trap's
_MATCHES_AT_ONCE = 1000
_ENOUGH_MATCHES = 300  # convincing ones, after which no more of the search is read
_MIN_EVIDENCE = 10  # convincing matches, or else y1 ions
_MAX_COARSE = 0.15  # of the convincing matches; a run that also uses an ion trap needs the wide tolerance
_CONVINCING = 5.5  # standard deviations above chance
_SHIFTS = (-7.0035, 11.0055)  # Da; moved by these, peaks meet ions only by chance, and keep the mass defect of peptides
_Y1_IONS = (147.1128, 175.1190)  # of lysine and arginine


def fragment_tolerance(matches: Iterable[Candidate], library: SpectrumLibrary) -> str:
    """The tolerance for matches whose `spectrum` is a position in the library."""
    remaining = iter(matches)
    is_precise: list[bool] = []
    y1_errors: list[float] = []
    seen: set[int] = set()
    while len(is_precise) < _ENOUGH_MATCHES and (batch := list(islice(remaining, _MATCHES_AT_ONCE))):
        spectra = np.array([match.spectrum for match in batch], np.int64)
        numbered = [replace(match, spectrum=at) for at, match in enumerate(batch)]
        is_precise += _precision_of_convincing(numbered, library.peaks(spectra)).tolist()
        unseen = sorted(set(spectra.tolist()) - seen)
        y1_errors += _y1_errors(library.peaks(np.array(unseen, np.int64)))
        seen.update(unseen)
    if len(is_precise) >= _MIN_EVIDENCE:
        is_high_resolution = sum(is_precise) / len(is_precise) >= 1 - _MAX_COARSE
    else:  # a blank has no such matches, and should still get the tolerance of the runs that share its model
        is_high_resolution = len(y1_errors) >= _MIN_EVIDENCE and float(np.median(y1_errors)) < 0.008
    return f"{_NARROW if is_high_resolution else _WIDE}Da"


def _precision_of_convincing(matches: Sequence[Candidate], peaks: Peaks) -> Flags:
    """Which of the convincing matches are precise.

    With p the share of a match's n ions that shifted peaks meet by chance, it is convincing if the wide tolerance finds
    more than p + _CONVINCING * sqrt(p (1 - p) / n). It is precise if the narrow tolerance finds over half of that
    excess over p.
    """
    shifted = [_share_found(matches, replace(peaks, mz=peaks.mz + shift), _WIDE) for shift in _SHIFTS]
    chance = np.mean(shifted, axis=0).clip(0.1, 0.9)
    excess = _share_found(matches, peaks, _WIDE) - chance
    ions = np.array([2 * max(len(match.sequence) - 1, 1) for match in matches])
    is_convincing = excess > _CONVINCING * np.sqrt(chance * (1 - chance) / ions)
    is_precise = _share_found(matches, peaks, _NARROW) > excess / 2
    return np.asarray(is_precise[is_convincing])


def _share_found(matches: Sequence[Candidate], peaks: Peaks, tolerance: float) -> Floats:
    """The share of each match's singly charged b and y ions that have a peak."""
    rules = IonRules(tolerance=tolerance, losses=(), min_precursor_charge={1: 0})
    features, _ = match_fragments(matches, peaks, rules)
    return np.asarray(np.mean([values for name, values in features.items() if name.startswith("Matched_")], axis=0))


def _y1_errors(peaks: Peaks) -> list[float]:
    """How far the commonest fragments of any tryptic sample lie from where they should."""
    spectra = np.arange(len(peaks.counts))
    finder = PeakFinder(peaks)
    errors = np.abs([finder.nearest(spectra, np.full(len(spectra), ion))[1] for ion in _Y1_IONS])
    return [float(error) for error in errors[errors < 0.3]]
