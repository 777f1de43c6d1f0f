"""The intensities in MaxQuant's evidence.txt and msms.txt."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Hashes, to_numpy
from percogrid.engine.chemistry.reporters import looks_like_channel
from percogrid.engine.formats.intensities.ions import LongIonReader
from percogrid.engine.formats.intensities.reader import DECOY, BaseReader, LeftOut, decoys_of
from percogrid.engine.formats.intensities.records import LAST_CHOICE, SEARCH_RESULT, IntensityBlock
from percogrid.engine.formats.intensities.scans import PrecursorReader, ReporterReader, numbered_channels
from percogrid.engine.formats.intensities.table import Cells, Table
from percogrid.engine.hashing import combine, hash_text

SECOND_PEPTIDE = "second peptide of a spectrum"
REPEATED_FEATURE = "feature that another row gives"
NO_SCAN = "feature without an MS2 scan"

# Columns that tell the other tables of the folder txt, some of which have all the columns that are read here.
_OTHER_TABLES = (
    "identified",  # msmsScans.txt
    "totalioncurrent",
    "uncalibratedm/z",  # allPeptides.txt
    "msmsscannumbers",
    "majorityproteinids",  # proteinGroups.txt
    "evidenceids",  # peptides.txt, modificationSpecificPeptides.txt and the tables of sites
)
_MS1_LABEL_COLUMNS = ("intensityl", "intensitym", "intensityh", "ratioh/l")
_MS1_LABELS = "SILAC or another MS1 label, which percogrid does not quantify: one run holds several samples"
_SUMMED_REPORTERS = "the reporter ions of several scans are added up; give MaxQuant's msms.txt, which has each scan's"
_SITE_ID_COLUMNS = 3  # the last ones, which are often empty, and which editors then trim


def open_maxquant(table: Table) -> BaseReader | None:
    """The reader of a table of MaxQuant's, or None for another program's table."""
    if any(map(looks_like_channel, table.names)):  # MaxQuant only numbers its channels
        return None
    if table.find("sequence", "modifiedsequence") and table.find(*_OTHER_TABLES):
        raise table.refusal("is a table of MaxQuant that is not read; give evidence.txt or msms.txt")
    if not table.has("rawfile", "modifiedsequence"):
        return None
    if any(len(row) < len(table.names) for row in table.header.sample[:-1]):
        table.trimmed_columns = _SITE_ID_COLUMNS
    if table.find(*_MS1_LABEL_COLUMNS):
        raise table.error(f"the table is of {_MS1_LABELS}", table.find(*_MS1_LABEL_COLUMNS))
    channels = numbered_channels(table, "reporterintensitycorrected") or numbered_channels(table, "reporterintensity")
    if table.has("scannumber"):
        if channels:
            return _MsmsReporters(table, channels)
        if table.has("precursorintensity"):
            return _MsmsPrecursors(table)
        raise table.refusal(
            "is MaxQuant's msms.txt, but has no column Precursor Intensity or Reporter intensity; give evidence.txt"
        )
    if channels:
        return _EvidenceReporters(table, channels)
    if table.has("intensity"):
        return _Evidence(table)
    raise table.refusal("has no column Intensity, as MaxQuant's evidence.txt would, and no Scan number, as msms.txt")


def _require_unlabelled(cells: Cells, state: str | None) -> None:
    cells.require(state, ~(cells.numbers(state) > 0), f"is a state of {_MS1_LABELS}")


class _Evidence(LongIonReader):
    """A label-free evidence.txt. A row is a feature, and the rows are in the order of their sequences."""

    format = "MaxQuant's evidence.txt"

    def __init__(self, table: Table) -> None:
        super().__init__(
            table,
            run=table.find("rawfile"),
            peptide=table.find("modifiedsequence"),
            charge=table.find("charge"),
            intensity=table.find("intensity"),
        )
        self._decoy = self.as_text(table.find("reverse", "decoy"))
        self._sequence = self.as_text(table.find("sequence", "modifiedsequence"))
        self._state = self.as_numbers(table.find("labelingstate"))

    def blocks(self, block_bytes: int) -> Iterator[IntensityBlock]:
        self._last_sequence = ""
        self._last_features: Hashes = np.empty(0, np.uint64)  # of that sequence, whose rows may go on in the next block
        return super().blocks(block_bytes)

    def left_out(self, cells: Cells) -> LeftOut:
        _require_unlabelled(cells, self._state)
        return {DECOY: decoys_of(cells, self._decoy), REPEATED_FEATURE: self._repeated(cells)}

    def _repeated(self, cells: Cells) -> Flags:
        """The rows that have the run, the ion and the very intensity of an earlier row."""
        features = combine(
            hash_text(cells.text(self.run)),
            hash_text(cells.text(self.peptide)),
            cells.numbers(self.charge).view(np.uint64),
            cells.numbers(self.intensity).view(np.uint64),
        )
        carried = len(self._last_features)
        is_repeated = np.ones(carried + len(cells), np.bool_)
        is_repeated[np.unique(np.concatenate([self._last_features, features]), return_index=True)[1]] = False

        sequences = cells.text(self._sequence)
        last_sequence = sequences[-1].as_py()
        last_features = features[to_numpy(pc.equal(sequences, pa.scalar(last_sequence)))]
        if last_sequence == self._last_sequence:
            last_features = np.concatenate([self._last_features, last_features])
        self._last_sequence = last_sequence
        self._last_features = last_features
        return is_repeated[carried:]


class _Reporters(ReporterReader):
    """The base of the readers of MaxQuant's reporter columns. `m/z` may lack the label, so it is not given."""

    def __init__(self, table: Table, scan: str | None, channels: dict[str, str]) -> None:
        super().__init__(table, table.find("rawfile"), scan)
        self.set_channels(channels)
        self._type = self.as_text(table.find("type"))
        self._purity = self.as_numbers(table.find("pif"))
        self.peptide = self.as_text(table.find("modifiedsequence"))

    def purities(self, cells: Cells) -> Floats:
        # Where MaxQuant did not calculate the fraction, it writes 0 or NaN.
        fractions = cells.numbers(self._purity)
        return np.where(fractions > 0, np.minimum(fractions, 1), np.nan)

    def left_out(self, cells: Cells) -> LeftOut:
        return {SECOND_PEPTIDE: cells.matches(self._type, "SECPEP")}


class _MsmsReporters(_Reporters):
    format = "MaxQuant's msms.txt"
    is_search = True
    rank = SEARCH_RESULT

    def __init__(self, table: Table, channels: dict[str, str]) -> None:
        super().__init__(table, table.find("scannumber"), channels)


class _EvidenceReporters(_Reporters):
    """An evidence.txt with reporters. It can be used only if no feature has more than one scan."""

    format = "MaxQuant's evidence.txt"
    rank = LAST_CHOICE

    def __init__(self, table: Table, channels: dict[str, str]) -> None:
        scan = table.find("ms/msscannumber")
        count = table.find("ms/mscount")
        if not scan or not count or max(table.first_numbers(count), default=0) > 1:
            raise table.refusal(f"is MaxQuant's evidence.txt, in which {_SUMMED_REPORTERS}")
        super().__init__(table, scan, channels)
        self._count = self.as_numbers(count)

    def left_out(self, cells: Cells) -> LeftOut:
        counts = cells.numbers(self._count)
        cells.require(self._count, ~(counts > 1), f"means that {_SUMMED_REPORTERS}")
        return {NO_SCAN: counts != 1, **super().left_out(cells)}


class _MsmsPrecursors(PrecursorReader):
    """A label-free msms.txt. A second peptide's row has the intensity of the first peptide's precursor."""

    format = "MaxQuant's msms.txt"

    def __init__(self, table: Table) -> None:
        super().__init__(table, table.find("rawfile"), table.find("scannumber"))
        self.peptide = self.as_text(table.find("modifiedsequence"))
        self.intensity = self.as_numbers(table.find("precursorintensity"))
        self._type = self.as_text(table.find("type"))
        self._state = self.as_numbers(table.find("labelingstate"))

    def precursors(self, cells: Cells) -> Floats:
        values = cells.numbers(self.intensity)
        return self.intensities(cells, self.intensity, np.where(values == -1, np.nan, values))

    def left_out(self, cells: Cells) -> LeftOut:
        _require_unlabelled(cells, self._state)
        return {SECOND_PEPTIDE: cells.matches(self._type, "SECPEP")}
