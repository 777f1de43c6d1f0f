"""Which file and which spectrum an exported PSM refers to: as the input tells it, or as the spectrum file does."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path

from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.formats.spectra.folder import spectra_suffix
from percogrid.engine.formats.spectra.precursors import Precursors, Sought
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.formats.writers.records import Identification, SpectrumFile, Term
from percogrid.engine.naming.files import decoded
from percogrid.engine.naming.spectra import native_id_format, parse_spectrum_id

_FORMATS = {
    "mzml": Term("MS:1000584", "mzML format"),
    "mgf": Term("MS:1001062", "Mascot MGF format"),
    "ms2": Term("MS:1001466", "MS2 format"),
    "mzxml": Term("MS:1000566", "ISB mzXML format"),
    "mzdata": Term("MS:1000564", "PSI mzData format"),
    "mzmlb": Term("MS:1002838", "mzMLb format"),
    "mz5": Term("MS:1001881", "mz5 format"),
    "wiff": Term("MS:1000562", "ABI WIFF format"),
    "pkl": Term("MS:1000565", "Micromass PKL format"),
    "dta": Term("MS:1000613", "DTA format"),
    "apl": Term("MS:1002996", "Andromeda:apl file format"),
}
_RAW_FORMATS = {  # several makers end their files in .raw or .d, so the form of the ids must tell
    ("raw", "MS:1000768"): Term("MS:1000563", "Thermo RAW format"),
    ("raw", "MS:1000769"): Term("MS:1000526", "Waters raw format"),
    ("d", "MS:1002818"): Term("MS:1002817", "Bruker TDF format"),
    ("d", "MS:1001508"): Term("MS:1001509", "Agilent MassHunter format"),
}
_NO_PEAK_LISTS = ("raw", "d", "wiff", "mz5", "mzmlb")
_ANY_MZML_ID = Term("MS:1001530", "mzML unique identifier")
_MASCOT_ID = re.compile(r"query:(\d+);rank:\d+")
_FILE_IN_PSM_ID = re.compile(r"(.+)\.\d+\.\d+\.\d+(?:_\d+)?")  # run.scan.scan.charge, from FragPipe and the TPP


def stem_and_suffix(location: str) -> tuple[str, str]:
    """The stem and the ending of a path on any system. Only a known ending counts, since names often hold dots."""
    name = location.replace("\\", "/").rstrip("/").rpartition("/")[2]
    name = next((name[: -len(ending)] for ending in COMPRESSED_SUFFIXES if name.lower().endswith(ending)), name)
    stem, _, suffix = name.rpartition(".")
    return (stem, suffix.lower()) if stem and suffix.lower() in (*_FORMATS, "raw", "d") else (name, "")


def is_unreadable_by_archives(location: str) -> bool:
    """Whether a file's ending is that of an instrument's own format, or of another that is no peak list or mzML."""
    return stem_and_suffix(location)[1] in _NO_PEAK_LISTS


def named_file(spectrum_file: str, psm_id: str) -> str:
    """The spectrum file that a row names in any way, or nothing."""
    if spectrum_file:
        return spectrum_file
    found = _FILE_IN_PSM_ID.fullmatch(psm_id)
    return found[1] if found else ""


def _id_format(psms: Sequence[Identification]) -> Term | None:
    forms = {native_id_format(psm.spectrum_id) for psm in psms if psm.spectrum_id}
    form = forms.pop() if len(forms) == 1 else None
    return Term(form.accession, form.name) if form else None


def link_by_input(psms: Sequence[Identification], location: str) -> SpectrumFile:
    """Name the PSMs' spectra and their file by what the input says.

    An id is kept as it is. Without one, a Mascot query or a scan number is all that names the spectrum.
    """
    for psm in psms:
        given = psm.spectrum_id
        query = _MASCOT_ID.fullmatch(psm.psm_id)
        is_scan = psm.scan is not None and (not given or parse_spectrum_id(given).is_unique)
        if query:
            psm.numbered_id = f"query={query[1]}"
        elif is_scan:
            psm.numbered_id = f"scan={psm.scan}"
        if not given:
            psm.spectrum_id = psm.numbered_id
        elif query or not (native_id_format(given) or given.isdecimal()):
            psm.title = given
    location = decoded(location)
    stem, suffix = stem_and_suffix(location)
    id_format = _id_format(psms)
    format = _FORMATS.get(suffix) or (id_format and _RAW_FORMATS.get((suffix, id_format.accession)))
    return SpectrumFile(location, stem, format, id_format)


def link_by_spectra(psms: Sequence[Identification], path: Path) -> SpectrumFile:
    """Name the PSMs' spectra as the spectrum file does, and give each PSM its spectrum's m/z and time.

    One whose spectrum is not there is left without an id.
    """
    precursors = Precursors(path)
    sought = [Sought(psm.spectrum_id, psm.scan, psm.measured_mass or psm.calculated_mass, psm.charge) for psm in psms]
    for psm, match, found in zip(psms, sought, precursors.find(sought), strict=True):
        psm.spectrum_id = found.id if found else None
        psm.is_id_given = True
        if found:
            psm.title = found.title
            psm.charge = found.charge_for(match)
            psm.scan = found.position + 1 if psm.scan is None else psm.scan
            psm.measured_mass = (found.mz - PROTON) * psm.charge
            psm.seconds = psm.seconds if math.isnan(found.seconds) else found.seconds
    location = path.absolute().as_posix()
    id_format = _id_format(psms) or _ANY_MZML_ID
    return SpectrumFile(location, stem_and_suffix(location)[0], _FORMATS[precursors.format], id_format)


def is_spectrum_file(path: Path) -> bool:
    return spectra_suffix(path.name) is not None and path.is_file()
