"""FlashLFQ's QuantifiedPeptides.tsv and QuantifiedPeaks.tsv. A peak spans all charges of its peptide."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, to_numpy
from percogrid.engine.formats.intensities.ions import LongIonReader, WideIonReader
from percogrid.engine.formats.intensities.reader import DECOY, BaseReader, LeftOut, decoys_of
from percogrid.engine.formats.intensities.records import SECOND_CHOICE
from percogrid.engine.formats.intensities.table import Cells, Table

SEVERAL_PEPTIDES = "peak of several peptides"
AMBIGUOUS_PEAK = "peak that is marked as ambiguous"
RANDOM_TIME = "decoy peak at a random retention time"
UNSURE_TRANSFER = "match between runs with a q-value of 0.05 or more"

_SEVERAL = r"^((?:[^\[|]|\[[^\]]*\])*)\|.*"  # PEPTIDEK|PEPTLDEK; a bar within brackets parts nothing
_MAX_TRANSFER_Q_VALUE = 0.05  # FlashLFQ's default, by which it makes its own table of peptides


def open_flashlfq(table: Table) -> BaseReader | None:
    """The reader of a table of FlashLFQ's, or None for another table."""
    if table.has("filename", "fullsequence", "peakintensity"):
        return _Peaks(table)
    runs = _columns_after(table, "Intensity_")
    return _Peptides(table, runs) if runs and table.has("sequence", "basesequence") else None


def _columns_after(table: Table, prefix: str) -> dict[str, str]:
    """What follows a prefix, for each column that begins with it."""
    return {name: name[len(prefix) :] for name in table.names if re.match(prefix, name, re.IGNORECASE)}


def _names_several(peptides: pa.Array) -> Flags:
    return to_numpy(pc.match_substring_regex(peptides, _SEVERAL))


def _first_peptides(peptides: pa.Array) -> pa.Array:
    """The first peptide of each text, so that a row of several is left out and not refused."""
    return pc.replace_substring_regex(peptides, _SEVERAL, r"\1")


class _Peptides(WideIonReader):
    format = "FlashLFQ's QuantifiedPeptides.tsv"

    def __init__(self, table: Table, runs: dict[str, str]) -> None:
        super().__init__(table, peptide=table.find("sequence"), charge=None, runs=runs)
        self._detections = {run: self.as_text(name) for name, run in _columns_after(table, "Detection Type_").items()}

    def peptide_texts(self, cells: Cells) -> pa.Array:
        return _first_peptides(cells.text(self.peptide))

    def left_out(self, cells: Cells) -> LeftOut:
        return {SEVERAL_PEPTIDES: _names_several(cells.text(self.peptide))}

    def left_out_of_run(self, cells: Cells, run: str) -> LeftOut:
        return {AMBIGUOUS_PEAK: cells.matches(self._detections.get(run), "Ambiguous")}


class _Peaks(LongIonReader):
    """FlashLFQ does not filter this table: it holds decoys, and every match between runs that was tried."""

    format = "FlashLFQ's QuantifiedPeaks.tsv"
    rank = SECOND_CHOICE

    def __init__(self, table: Table) -> None:
        super().__init__(
            table,
            run=table.find("filename"),
            peptide=table.find("fullsequence"),
            charge=None,
            intensity=table.find("peakintensity"),
        )
        self._detection = self.as_text(table.find("peakdetectiontype"))
        self._decoy = self.as_text(table.find("decoypeptide"))
        self._random = self.as_text(table.find("randomrt"))
        self._q_value = self.as_numbers(table.find("pipqvalue", "mbrqvalue"))

    def peptide_texts(self, cells: Cells) -> pa.Array:
        return _first_peptides(cells.text(self.peptide))

    def left_out(self, cells: Cells) -> LeftOut:
        is_transfer = cells.matches(self._detection, "^MBR$")
        return {
            DECOY: decoys_of(cells, self._decoy),
            RANDOM_TIME: cells.matches(self._random, "^(true|1)$"),
            SEVERAL_PEPTIDES: _names_several(cells.text(self.peptide)),
            AMBIGUOUS_PEAK: cells.matches(self._detection, "Ambiguous"),
            UNSURE_TRANSFER: is_transfer & (cells.numbers(self._q_value) >= _MAX_TRANSFER_Q_VALUE),
        }
