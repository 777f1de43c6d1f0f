"""MASIC's two tables of a run. Their column `Dataset` is a number from a database, so the file names the run."""

from __future__ import annotations

import re
from collections.abc import Iterator

from percogrid.engine.formats.intensities.reader import BaseReader, LeftOut, nullable
from percogrid.engine.formats.intensities.records import IntensityBlock, TableKind
from percogrid.engine.formats.intensities.scans import ReporterReader, ScanReader, mz_of, named_channels, shares_of
from percogrid.engine.formats.intensities.table import Cells, Table

CUSTOM_PEAK = "custom chromatogram"

_ION = re.compile(r"Ion_\d+(\.\d+)?(_\d+)?", re.IGNORECASE)  # and not Ion_126.128_SignalToNoise
_IMMONIUM = re.compile(r"Ion_12[02](\.\d+)?", re.IGNORECASE)  # listed with iTRAQ 8, for the isotope correction


def open_masic(table: Table) -> BaseReader | None:
    """The reader of a table of MASIC's, or None for another table.

    A table to which the user has added the runs or the interference is read as a plain one.
    """
    if table.has("scannumber", "reporterionintensitymax") and not table.find("run", "interferencescore", "purity"):
        return _ReporterIons(table)
    if table.has("fragscannumber", "parentionindex"):
        if any(map(_ION.fullmatch, table.names)):
            return None
        if not table.has("interferencescore"):
            raise table.refusal("is MASIC's _SICstats.txt, but has no column InterferenceScore")
        return _SicStats(table)
    return None


class _ReporterIons(ReporterReader):
    """_ReporterIons.txt. MASIC itself copies the reporters of an MS3 scan to the row of its MS2 scan."""

    format = "MASIC's _ReporterIons.txt"

    def __init__(self, table: Table) -> None:
        super().__init__(table, None, table.find("scannumber"))
        columns = [name for name in table.names if _ION.fullmatch(name) and not _IMMONIUM.fullmatch(name)]
        if not columns:
            raise table.error("the table has no column of a reporter ion, such as Ion_126.128")
        self.set_channels(named_channels(table, columns))
        self.precursor_mz = self.as_numbers(table.find("parentionmz"))


class _SicStats(ScanReader):
    """_SICstats.txt. Despite its name, `InterferenceScore` is the precursor's share: 1 is free of interference."""

    format = "MASIC's _SICstats.txt"
    kind: TableKind = "purity"

    def __init__(self, table: Table) -> None:
        super().__init__(table, None, table.find("fragscannumber"))
        self._mz = self.as_numbers(table.find("mz"))
        self._purity = self.as_numbers(table.find("interferencescore"))
        self._custom = self.as_numbers(table.find("customsicpeak"))

    def left_out(self, cells: Cells) -> LeftOut:
        return {CUSTOM_PEAK: cells.numbers(self._custom) > 0}

    def blocks_of(self, cells: Cells) -> Iterator[IntensityBlock]:
        columns = {"precursor_mz": nullable(mz_of(cells, self._mz)), "purity": nullable(shares_of(cells, self._purity))}
        return self.scan_blocks(cells, columns, measured=["purity"])
