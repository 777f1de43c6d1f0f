"""Write Percolator's tab-separated input."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.formats.searches.records import PsmBlock
from percogrid.engine.formats.writers.tsv import as_text, write_lines

# In the order that Percolator reads them.
OPTIONAL_COLUMNS = {
    "precursor_mass": "ExpMass",
    "calculated_mass": "CalcMass",
    "retention_time": "RetentionTime",
    "spectrum_file": "FileName",
}


def write_pin(
    handle: IO[bytes],
    blocks: Iterable[PsmBlock],
    optional: Sequence[str],
    features: Sequence[str],
    direction: Mapping[str, float],
) -> None:
    """Write the header and the rows. `optional` names those of `OPTIONAL_COLUMNS` that have values."""
    leading = ["SpecId", "Label", "ScanNr", *(OPTIONAL_COLUMNS[name] for name in optional)]
    _write_row(handle, [*leading, *features, "Peptide", "Proteins"])
    if direction:
        weights = [str(direction.get(name, 0)) for name in features]
        dashes = ["-" for _ in leading[1:]]
        _write_row(handle, ["DefaultDirection", *dashes, *weights])
    for block in blocks:
        psms = block.psms
        labels = pa.array(np.where(to_numpy(psms["is_decoy"]), -1, 1))
        columns = [psms["psm_id"], labels, psms["scan"], *psms.select(optional).columns, *map(pa.array, block.features)]
        texts = [as_text(contiguous(column)) for column in (*columns, psms["peptide"])]
        write_lines(handle, [*texts, pc.binary_join(contiguous(psms["proteins"]), "\t")])


def _write_row(handle: IO[bytes], fields: Sequence[str]) -> None:
    handle.write(("\t".join(fields) + "\n").encode())
