"""Find one match's spectrum in a file, without parsing the others.

The file is cut into records by searching its bytes. The few that may be meant are parsed as a file of their own.
"""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.confinement import ANYWHERE
from percogrid.engine.formats.spectra.files import Spectrum, read_spectra
from percogrid.engine.formats.spectra.precursors import MAX_MASS_GAP, Sought, spectra_format
from percogrid.engine.formats.text.encoding import read_utf8
from percogrid.engine.formats.text.faults import FaultLocator

_CHUNK = 2**22  # bytes
_NAMES_WITHIN = 2000  # bytes from a record's start, in which its id and scan stand


@dataclass(frozen=True)
class _Layout:
    start: re.Pattern[bytes]  # of a record
    names: re.Pattern[bytes]  # the parts of it that give its id and its scan


_LAYOUTS = {
    "mzml": _Layout(re.compile(rb"<spectrum\s"), re.compile(rb"\A[^>]*")),
    "mgf": _Layout(re.compile(rb"(?i)BEGIN IONS"), re.compile(rb"(?i)(?:TITLE|SCANS)=[^\r\n]*")),
    "ms2": _Layout(re.compile(rb"[\r\n]S[ \t]"), re.compile(rb"\A.?\s*S[^\r\n]*")),
}


def find_spectrum(path: Path, sought: Sought) -> Spectrum | None:
    """A match's spectrum, by its id, its scan, or its position from 1 or 0.

    As in rescoring, the precursor's mass settles which.
    """
    positions, spectra = _candidates(path, sought)
    fragments = [(at, spectrum) for at, spectrum in zip(positions, spectra, strict=False) if spectrum.level > 1]
    proposals = [
        *(spectrum for _, spectrum in fragments if sought.id and spectrum.id == sought.id),
        *(spectrum for _, spectrum in fragments if sought.scan is not None and spectrum.scan == sought.scan),
        *(spectrum for first in (1, 0) for at, spectrum in fragments if at + first == sought.scan),
    ]

    def gap(spectrum: Spectrum) -> float:
        if not (sought.mass and spectrum.precursor_mz > 0):
            return 0
        per_charge = max(spectrum.precursor_mz - PROTON, 1)
        return round(abs(round(sought.mass / per_charge) * per_charge + PROTON - sought.mass), 1)

    return min((spectrum for spectrum in proposals if gap(spectrum) < MAX_MASS_GAP), key=gap, default=None)


def _candidates(path: Path, sought: Sought) -> tuple[list[int], list[Spectrum]]:
    """The positions and the spectra of the records that may be meant."""
    format = spectra_format(path)
    marks = [re.escape(form.encode()) for form in (sought.id, html.escape(sought.id))] if sought.id else []
    marks += [rb"(?<!\d)0*%d(?!\d)" % sought.scan] if sought.scan is not None else []
    is_named = re.compile(b"|".join(marks) or b"(?!)").search
    layout = _LAYOUTS[format]
    with FaultLocator(path, "spectrum file").faults():
        records = _records(path, layout.start)
        header = next(records)
        kept = {
            at: record
            for at, record in enumerate(records)
            if sought.scan in (at, at + 1) or any(map(is_named, layout.names.findall(record, 0, _NAMES_WITHIN)))
        }
    pieces = [header, *kept.values()]
    if format == "mzml":
        pieces = [re.sub(rb"<\?xml\s[^>]*>", b"", header)]  # the excerpt is UTF-8, whatever the file declares
        pieces += [b"".join(record.partition(b"</spectrum>")[:2]) for record in kept.values()]
        pieces.append(b"</spectrumList></run></mzML>")
        if b"<indexedmzML" in header:
            pieces.append(b"</indexedmzML>")
    with TemporaryDirectory() as scratch, ANYWHERE.enforced():  # the excerpt is our own file
        excerpt = Path(scratch) / "excerpt"
        excerpt.write_bytes(b"".join(pieces).lstrip() + b"\n")
        return list(kept), list(read_spectra(excerpt)) if kept else []


def _records(path: Path, start: re.Pattern[bytes]) -> Iterator[bytes]:
    """What stands before the first record, and then each of them."""
    rest = b""
    for chunk in chain([b"\n\n"], read_utf8(path, _CHUNK, errors="replace")):
        data = rest + chunk
        begins = 0
        for found in start.finditer(data, max(len(rest) - 16, 1)):
            yield data[begins : found.start()]
            begins = found.start()
        rest = data[begins:]
    yield rest
