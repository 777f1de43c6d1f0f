"""EncyclopeDIA's table of features: Percolator input under other column names."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import to_numpy
from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.formats.searches.pin import PinReader
from percogrid.engine.formats.text.rows import Rows
from percogrid.engine.settings import ReadSettings

_ID = r"^(?:(?P<file>.*):[-\d.E]+:)?.*\+(?P<charge>\d\d?)$"  # file:seconds:peptide+charge


class EncyclopediaReader(PinReader):
    """A reader of EncyclopeDIA's features.

    A scan's peptides were isolated together, so only those of one m/z compete.
    """

    roles = {  # noqa: RUF012
        "SpecId": ("id",),
        "Label": ("td",),
        "ScanNr": ("scannr",),
        "ExpMass": ("precursormz",),
        "RetentionTime": ("rtinmin",),
        "Peptide": ("sequence",),
        "Proteins": ("protein", "annotation"),
        "Mass": ("precursormass",),  # which is no feature, and which the m/z makes needless
    }

    def __init__(self, path: Path, settings: ReadSettings | None = None) -> None:
        super().__init__(path, settings)
        self.report.engine = "EncyclopeDIA"
        self.report.retention_unit = "minutes"
        self.report.lists_spectra = True

    def completed(self, columns: dict[str, Any], rows: Rows) -> dict[str, Any]:
        """The columns, with what the id names: the file, for joined tables, and the charge, which flags may lack."""
        files, named = pc.extract_regex(columns["psm_id"].cast(pa.string()), _ID).flatten()
        charges = to_numpy(named.cast(pa.int16()).fill_null(0))
        charges = np.where(charges > 0, charges, columns["charge"])
        columns |= {"spectrum_file": files.fill_null(""), "charge": charges}
        if "ExpMass" not in rows.header.columns:  # the oldest versions; a peptide's own m/z parts the rivals as well
            self.report.lists_spectra = False
            return columns
        masses = np.where(charges > 0, (to_numpy(rows["ExpMass"]) - PROTON) * charges + PROTON, np.nan)
        return columns | {"precursor_mz": rows["ExpMass"], "precursor_mass": pa.array(masses, from_pandas=True)}
