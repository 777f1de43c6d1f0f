"""What each export asks of a PSM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from percogrid.engine.formats.writers.mztab import holds_id
from percogrid.engine.formats.writers.pepxml import has_placed_masses
from percogrid.engine.formats.writers.records import Identification

_BY_SPECTRA = "--spectra supplies it from the file that was searched"


@dataclass(frozen=True)
class Need:
    what: str
    is_met: Callable[[Identification], object]
    remedy: str = _BY_SPECTRA


PEPTIDE = Need("a peptide that can be read", bool, "the input must spell its residues")
SPECTRUM = Need("the id of their spectrum", lambda psm: psm.spectrum_id)
PLAIN_SPECTRUM = Need("a spectrum id without : and |", lambda psm: holds_id(psm.spectrum_id) or psm.numbered_id)
SCAN = Need("a scan number", lambda psm: psm.scan is not None)
CHARGE = Need("a charge", lambda psm: psm.charge)
MEASURED_MASS = Need("a measured mass", lambda psm: psm.measured_mass)
TIME = Need("a retention time", lambda psm: psm.seconds is not None)
CALCULATED_MASS = Need("a calculated mass", lambda psm: psm.calculated_mass, "the input must weigh each modification")
PLACED_MASSES = Need(
    "the mass and site of a modification", lambda psm: has_placed_masses(psm.peptide), "mzIdentML and TSV can hold them"
)
PEPXML_NEEDS = (SCAN, CHARGE, MEASURED_MASS, CALCULATED_MASS, PLACED_MASSES)


@dataclass(frozen=True)
class Demands:
    """What a format asks of a PSM."""

    format: str
    needs: Sequence[Need] = ()  # a PSM that lacks one cannot be written
    wants: Sequence[Need] = ()  # its place stays empty
    is_for_archives: bool = False
    protein_separator: str = ""  # which it has no way to write inside an accession
    usual_q: float | None = None  # if it takes only accepted targets


_PRECURSOR = (CHARGE, MEASURED_MASS)
DEMANDS = {
    "mzid": Demands("mzIdentML", (SPECTRUM, *_PRECURSOR), is_for_archives=True),
    "mztab": Demands(
        "mzTab", (), (PLAIN_SPECTRUM, *_PRECURSOR, PLACED_MASSES), is_for_archives=True, protein_separator=","
    ),
    "pepxml": Demands("pepXML", PEPXML_NEEDS),
    "flashlfq": Demands("FlashLFQ", (TIME, CHARGE, CALCULATED_MASS), protein_separator=";", usual_q=0.01),
}
