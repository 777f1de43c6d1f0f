"""The spectra of a run's matches, from one reading of a spectrum file or of a Mascot file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from percogrid.engine.chemistry.ions import Candidate
from percogrid.engine.errors import InputError
from percogrid.engine.features.library import SpectrumLibrary
from percogrid.engine.features.resolution import fragment_tolerance
from percogrid.engine.formats.searches.mascot import search
from percogrid.engine.formats.searches.mascot.hits import QuerySummary
from percogrid.engine.formats.searches.mascot.reader import parse_peaks, peak_list
from percogrid.engine.formats.searches.mascot.sections import read_pieces
from percogrid.engine.formats.spectra.files import Spectrum, read_spectra
from percogrid.engine.formats.spectra.precursors import MAX_MASS_GAP, Precursor, Precursors, Sought, spectra_format
from percogrid.engine.formats.spectra.profile import centroided
from percogrid.engine.formats.text.faults import FaultLocator

_MASCOT_ID = re.compile(r"query:(\d+);rank:\d+")
_QUERY_PART = re.compile(r"query(\d+)")


class Source(NamedTuple):
    """A file that holds peaks."""

    path: Path
    is_mascot: bool
    tolerance: str | None  # with which the run was rescored, if it had spectra then


@dataclass(frozen=True)
class LinkedSpectra:
    """The spectrum of each of some matches."""

    precursors: list[Precursor | None]  # None where the file lacks it; `position` is the place in `peaks`
    peaks: SpectrumLibrary
    given_tolerance: str | None

    def tolerance(self, matches: Sequence[Candidate]) -> str:
        """The tolerance with which the run was rescored, or else the one that the resolution of the spectra asks."""
        return self.given_tolerance or fragment_tolerance(matches, self.peaks)


def link_spectra(source: Source, psm_ids: Sequence[str], sought: Sequence[Sought], scratch: Path) -> LinkedSpectra:
    """Read a file and find the matches' spectra. Raises InputError if their precursors show it to be another file.

    The peaks are kept under `scratch`, until the next file takes their place.
    """
    if source.is_mascot:
        return _link_queries(source.path, psm_ids, sought, scratch)
    precursors = _NotedPrecursors(source.path)
    peaks = SpectrumLibrary(precursors.noting(read_spectra(source.path)), scratch)
    return LinkedSpectra(precursors.find(sought), peaks, source.tolerance)


def query_number(psm_id: str) -> int | None:
    """The number of the Mascot query that a PSM is of."""
    found = _MASCOT_ID.fullmatch(psm_id)
    return int(found[1]) if found else None


class _NotedPrecursors(Precursors):
    """The precursors of a file, noted while it is read for its peaks."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.format = spectra_format(path)
        self.spectra = []

    def noting(self, spectra: Iterator[Spectrum]) -> Iterator[Spectrum]:
        """The spectra, with peaks only in those of fragments."""
        for at, spectrum in enumerate(spectra):
            if not (spectrum.level > 1 and spectrum.precursor_mz > 0):
                yield replace(spectrum, mz=np.zeros(0), intensities=np.zeros(0))
                continue
            precursor = Precursor(
                id={"mzml": spectrum.id, "mgf": f"index={at}", "ms2": f"scan={spectrum.scan}"}[self.format],
                title=spectrum.id or None,
                position=at,
                scan=spectrum.scan,
                mz=spectrum.precursor_mz,
                charge=spectrum.charge,
                seconds=spectrum.time,
            )
            self.spectra.append(precursor)
            mz, intensities = centroided(spectrum.mz, spectrum.intensities, spectrum.is_profile)
            yield replace(spectrum, mz=mz, intensities=intensities)


def _link_queries(path: Path, psm_ids: Sequence[str], sought: Sequence[Sought], scratch: Path) -> LinkedSpectra:
    queries = [query_number(psm_id) for psm_id in psm_ids]
    wanted = set(queries)
    parameters: dict[str, str] = {}
    summary = QuerySummary()
    found: dict[int | None, Precursor] = {}

    def spectra() -> Iterator[Spectrum]:
        for section, pieces in groupby(read_pieces(path), lambda piece: piece.section):
            part = _QUERY_PART.fullmatch(section)
            if section == "summary":
                for piece in pieces:
                    summary.add(piece)
            elif section == "parameters":
                parameters.update(pair for piece in pieces for pair in piece.values().items())
            elif part and int(part[1]) in wanted:
                query = int(part[1])
                peaks = parse_peaks([peak_list({key: text for piece in pieces for _, key, text in piece.pairs()})])
                if len(peaks.mz):
                    found[query] = Precursor(
                        id=section,
                        title=None,
                        position=len(found),
                        scan=None,
                        mz=summary.precursor_mz(query),
                        charge=0,
                        seconds=math.nan,  # the result has Mascot's times
                    )
                    yield Spectrum(mz=peaks.mz, intensities=peaks.intensities)

    with FaultLocator(path, "Mascot file").faults():
        library = SpectrumLibrary(spectra(), scratch)
        width, in_ppm = search.fragment_tolerance(parameters)
    precursors = [
        found[query] if query in found and abs(found[query].gap(match)) < MAX_MASS_GAP else None
        for query, match in zip(queries, sought, strict=True)
    ]
    count = sum(map(bool, precursors))
    if 2 * count < len(sought):
        cause = f"has the peaks and precursor of only {count:,} of {len(sought):,} matches"
        raise InputError.at(path, f"{cause}. Give --spectra the spectrum file that was searched")
    return LinkedSpectra(precursors, library, f"{width:g}{'ppm' if in_ppm else 'Da'}")
