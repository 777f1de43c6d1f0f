"""Write FlashLFQ's generic table of identifications. FlashLFQ finds its columns by name, and passes over others."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa

from percogrid.engine.formats.text.formulas import guarded
from percogrid.engine.formats.writers.records import SpectrumFile, Study
from percogrid.engine.formats.writers.tsv import tsv_lines

_COLUMNS = (
    "File Name",
    "Scan Retention Time",
    "Precursor Charge",
    "Base Sequence",
    "Full Sequence",
    "Peptide Monoisotopic Mass",
    "Protein Accession",
)
_SCHEMA = pa.schema(dict.fromkeys(_COLUMNS, pa.string()))


def flashlfq_lines(study: Study) -> Iterator[bytes]:
    """The table in pieces. Every PSM needs its time, its charge and its calculated mass. Times are in minutes."""
    return tsv_lines(_SCHEMA, _tables(study), study.verdict)


def _file_name(file: SpectrumFile) -> str:
    """A name by which FlashLFQ finds the spectrum file.

    It drops the folder and cuts at the last dot, and skips the PSMs if the rest names no spectrum file. So a name that
    holds a dot needs an ending, and any will do. One that would be guarded as a formula gets a folder instead.
    """
    is_harmless = guarded(pa.array([file.stem]))[0].as_py() == file.stem
    name = file.stem if is_harmless else f"./{file.stem}"
    return name + (file.ending or ".raw") if "." in name else name


def _tables(study: Study) -> Iterator[pa.Table]:
    masses: dict[str, str] = {}  # FlashLFQ drops a row whose mass is not exactly that of the peptide's first
    for file, psms in study.batches:
        name = _file_name(file)
        rows = []
        for psm in psms:
            peptide = psm.peptide
            minutes = f"{(psm.seconds or 0) / 60:.5f}"
            mass = masses.setdefault(peptide.proforma, f"{psm.calculated_mass:.5f}")
            proteins = ";".join(psm.proteins)
            rows.append((name, minutes, str(psm.charge), peptide.sequence, peptide.proforma, mass, proteins))
        yield pa.table(list(zip(*rows, strict=True)), schema=_SCHEMA)
