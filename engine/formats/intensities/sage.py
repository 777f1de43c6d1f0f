"""Sage's tables: tmt.tsv, lfq.tsv, lfq.parquet, and the intensities in its search results."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, to_numpy
from percogrid.engine.formats.intensities.ions import LongIonReader, WideIonReader
from percogrid.engine.formats.intensities.reader import DECOY, BaseReader, LeftOut, decoys_of
from percogrid.engine.formats.intensities.records import SEARCH_RESULT
from percogrid.engine.formats.intensities.scans import PrecursorReader, ReporterReader, numbered_channels
from percogrid.engine.formats.intensities.table import Cells, ParquetTable, Table

DOUBTFUL_PEAK = "peak that Sage does not accept at 5%"
NO_PARENT_SCAN = "MS3 scan that names no MS2 scan"

_LFQ_COLUMNS = ("peptide", "charge", "proteins", "qvalue", "score", "spectralangle")
_ALL_CHARGES = -1
_MOST_PEAK_Q = 0.05  # at which Sage itself counts the peaks that it has found


def open_sage(table: Table) -> BaseReader | None:
    """The reader of a table of Sage's, or None for another table."""
    if table.has("filename", "scannr", "peptide", "numproteins"):
        return _open_results(table)
    if table.has("filename", "scannr"):
        channels = numbered_channels(table, "tmt") if table.has("tmt1") else numbered_channels(table, "user")
        return _Tmt(table, channels) if channels else None
    if table.has("peptide", "proteins", "qvalue", "spectralangle"):
        return _Lfq(table)
    if table.has("peptide", "strippedpeptide", "isdecoy", "qvalue", "filename", "intensity"):
        return _LongLfq(table)
    return None


def _open_results(table: Table) -> BaseReader:
    reporters = table.find("reporterionintensity")
    if reporters and isinstance(table, ParquetTable):
        count = table.list_length(reporters)
        if count:
            return _ResultReporters(table, reporters, count)
    if table.has("ms1intensity"):
        return _ResultPrecursors(table)
    raise table.refusal(
        "is a search result of Sage that has no column ms1_intensity and no values in reporter_ion_intensity; "
        "give Sage's lfq.tsv or tmt.tsv"
    )


class _Tmt(ReporterReader):
    """tmt.tsv. For an MS3 scan, `scannr` is the id of the spectrum that its precursor refers to, or else empty."""

    format = "Sage's tmt.tsv"

    def __init__(self, table: Table, channels: dict[str, str]) -> None:
        super().__init__(table, table.find("filename"), table.find("scannr"), has_ids=True)
        self.set_channels(channels)

    def left_out(self, cells: Cells) -> LeftOut:
        return {NO_PARENT_SCAN: to_numpy(pc.equal(cells.text(self.scan), ""))}


class _Lfq(WideIonReader):
    """lfq.tsv, which holds no decoys. Its first versions have no charge."""

    format = "Sage's lfq.tsv"

    def __init__(self, table: Table) -> None:
        names = zip(table.names, table.plain_names, strict=True)
        runs = {name: name for name, plain in names if name and plain not in _LFQ_COLUMNS}
        super().__init__(table, peptide=table.find("peptide"), charge=table.find("charge"), runs=runs)
        self._q_value = self.as_numbers(table.find("qvalue"))

    def left_out(self, cells: Cells) -> LeftOut:
        return {DOUBTFUL_PEAK: cells.numbers(self._q_value) > _MOST_PEAK_Q}

    def charges(self, cells: Cells) -> Floats:
        charges = cells.numbers(self.charge)
        return np.where(charges == _ALL_CHARGES, 0, charges)


class _LongLfq(LongIonReader):
    """lfq.parquet, which holds the decoy peaks too. A null charge stands for all."""

    format = "Sage's lfq.parquet"

    def __init__(self, table: Table) -> None:
        super().__init__(
            table,
            run=table.find("filename"),
            peptide=table.find("peptide"),
            charge=table.find("charge"),
            intensity=table.find("intensity"),
        )
        self._decoy = self.as_text(table.find("isdecoy"))
        self._q_value = self.as_numbers(table.find("qvalue"))

    def left_out(self, cells: Cells) -> LeftOut:
        return {DECOY: decoys_of(cells, self._decoy), DOUBTFUL_PEAK: cells.numbers(self._q_value) > _MOST_PEAK_Q}


class _ResultPrecursors(PrecursorReader):
    """The intensity of the selected ion, which early versions copy from the mzML into their results."""

    format = "Sage's search results"

    def __init__(self, table: Table) -> None:
        super().__init__(table, table.find("filename"), table.find("scannr"), has_ids=True)
        self.peptide = self.as_text(table.find("peptide"))
        self.intensity = self.as_numbers(table.find("ms1intensity"))


class _ResultReporters(ReporterReader):
    """results.sage.parquet, in which each match has a list of its spectrum's reporters, or null."""

    format = "Sage's search results"
    is_search = True
    rank = SEARCH_RESULT

    def __init__(self, table: Table, column: str, count: int) -> None:
        super().__init__(table, table.find("filename"), table.find("scannr"), has_ids=True)
        self.channels = [str(number) for number in range(1, count + 1)]
        self._lists = column
        self.as_numbers(column)

    def reporters(self, cells: Cells) -> dict[str, Floats]:
        lists = cells.columns[self._lists]
        count = len(self.channels)
        lengths = to_numpy(pc.list_value_length(lists).fill_null(0))
        cells.require(self._lists, (lengths == 0) | (lengths == count), f"is not a list of {count} reporters")
        values = np.full((len(cells), count), np.nan)
        values[lengths > 0] = to_numpy(lists.flatten().cast(pa.float64())).reshape(-1, count)
        by_channel = zip(self.channels, values.T, strict=True)
        return {channel: self.intensities(cells, self._lists, column) for channel, column in by_channel}
