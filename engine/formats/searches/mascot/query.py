"""The peaks of one query of a Mascot file, to be shown."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from percogrid.engine.formats.searches.mascot.reader import parse_peaks, peak_list
from percogrid.engine.formats.searches.mascot.search import fragment_tolerance
from percogrid.engine.formats.searches.mascot.sections import read_pieces
from percogrid.engine.formats.spectra.files import Spectrum
from percogrid.engine.formats.text.faults import FaultLocator


def read_query(path: Path, number: int) -> tuple[Spectrum | None, str]:
    """The spectrum, unless the file was stripped of its peaks; and the search's tolerance, such as "0.5Da"."""
    values: dict[str, dict[str, str]] = defaultdict(dict)
    with FaultLocator(path, "Mascot file").faults():
        for piece in read_pieces(path):
            if piece.section in ("parameters", f"query{number}"):
                values[piece.section] |= piece.values()
        width, in_ppm = fragment_tolerance(values["parameters"])
        peaks = parse_peaks([peak_list(values[f"query{number}"])])
    spectrum = Spectrum(mz=peaks.mz, intensities=peaks.intensities) if len(peaks.mz) else None
    return spectrum, f"{width:g}{'ppm' if in_ppm else 'Da'}"
