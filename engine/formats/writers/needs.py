"""What each export asks of a PSM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from percogrid.engine.formats.writers.mztab import holds_id
from percogrid.engine.formats.writers.pepxml import has_known_masses
from percogrid.engine.formats.writers.records import Identification

_BY_SPECTRA = "--spectra supplies it from the file that was searched"


@dataclass(frozen=True)
class Need:
    """Something that a format asks of a PSM, in words and as a test."""

    what: str
    is_met: Callable[[Identification], object]
    remedy: str = _BY_SPECTRA


PEPTIDE = Need("a peptide that can be read", bool, "TSV and .xlsx can hold them as the input spells them")
SPECTRUM = Need("the id of their spectrum", lambda psm: psm.spectrum_id, f"{_BY_SPECTRA}, if that has all spectra")
PLAIN_SPECTRUM = Need("a spectrum id without : and |", lambda psm: holds_id(psm.spectrum_id) or psm.numbered_id)
SCAN = Need("a scan number", lambda psm: psm.scan is not None)
CHARGE = Need("a charge", lambda psm: psm.charge)
MEASURED_MASS = Need("a measured mass", lambda psm: psm.measured_mass)
TIME = Need("a retention time", lambda psm: psm.seconds is not None)
CALCULATED_MASS = Need("a calculated mass", lambda psm: psm.calculated_mass, "mzIdentML, mzTab and TSV can hold them")
KNOWN_MASSES = Need(
    "the mass of a modification", lambda psm: has_known_masses(psm.peptide), "mzIdentML and TSV can hold them"
)
PEPXML_NEEDS = (SCAN, CHARGE, MEASURED_MASS, CALCULATED_MASS, KNOWN_MASSES)


@dataclass(frozen=True)
class Demands:
    """What a format asks of a PSM."""

    format: str
    needs: Sequence[Need] = ()  # a PSM that lacks one cannot be written
    wants: Sequence[Need] = ()  # its place stays empty
    is_for_archives: bool = False
    protein_separator: str = ""  # which it has no way to write inside an accession
    marks_accepted: bool = False  # it holds all rows, and says which of them pass
    names_groups: bool = False  # its reader takes each accession for a protein group
    may_lose_accepted: bool = False  # a PSM that cannot be written is then only warned of


_PRECURSOR = (CHARGE, MEASURED_MASS)
DEMANDS = {
    "mzid": Demands("mzIdentML", needs=(SPECTRUM, *_PRECURSOR), is_for_archives=True, marks_accepted=True),
    "mztab": Demands(
        "mzTab", wants=(PLAIN_SPECTRUM, *_PRECURSOR, KNOWN_MASSES), is_for_archives=True, protein_separator=","
    ),
    "pepxml": Demands("pepXML", needs=PEPXML_NEEDS),
    "flashlfq": Demands("FlashLFQ", needs=(TIME, CHARGE, CALCULATED_MASS), protein_separator=";", names_groups=True),
}
