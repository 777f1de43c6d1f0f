"""Write FlashLFQ's generic table of identifications."""

from __future__ import annotations

from collections.abc import Iterator

from percogrid.engine.formats.writers.records import Study

_COLUMNS = (
    *("File Name", "Scan Retention Time", "Precursor Charge", "Base Sequence", "Full Sequence"),
    *("Peptide Monoisotopic Mass", "Protein Accession"),
)


def flashlfq_lines(study: Study) -> Iterator[str]:
    """Every PSM needs its time, its charge and its calculated mass. Times are in minutes."""
    yield "\t".join(_COLUMNS)
    masses: dict[str, str] = {}  # FlashLFQ drops a row whose mass is not exactly that of the peptide's first
    for file, psms in study.batches:
        # FlashLFQ cuts a name at its last dot, so one that has a dot of its own needs an ending. Any will do.
        name = file.stem + (file.ending or ".raw") * ("." in file.stem)
        for psm in psms:
            peptide, minutes = psm.peptide, f"{(psm.seconds or 0) / 60:.5f}"
            mass = masses.setdefault(peptide.proforma, f"{psm.calculated_mass:.5f}")
            yield "\t".join(
                [name, minutes, str(psm.charge), peptide.sequence, peptide.proforma, mass, ";".join(psm.proteins)]
            )
