"""What the readers of all tables of intensities share: the checks of values, and the parting of rows by run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.intensities.records import FIRST_CHOICE, IntensityBlock, TableKind
from percogrid.engine.formats.intensities.table import Cells, Table
from percogrid.engine.naming.labels import decoy_flags
from percogrid.engine.naming.peptide_columns import ParsedPeptides, parse_peptides

# Rows that are left out, by the reason. A row counts under the first reason that it has.
LeftOut = Mapping[str, Flags]

DECOY = "decoy"

# No instrument gives 2 ** 50, and no table of intensities stays under 50.
_MAX_LOGARITHM = 50
_MIN_VALUES_TO_TELL = 10


@dataclass
class _Scale:
    """What the intensities that were read so far tell of their scale."""

    count: int = 0
    highest: float = 0.0
    has_decimals: bool = False

    def add(self, intensities: Floats) -> None:
        if self.highest < _MAX_LOGARITHM:
            given = intensities[intensities > 0]
            self.count += len(given)
            self.highest = float(given.max(initial=self.highest))
            self.has_decimals |= bool((given % 1).any())

    @property
    def is_logarithmic(self) -> bool:
        return self.count >= _MIN_VALUES_TO_TELL and self.highest < _MAX_LOGARITHM and self.has_decimals


@dataclass(frozen=True)
class RowRuns:
    """The run of each row of a block."""

    names: list[str]
    codes: Ints  # positions in `names`

    def blocks(self, rows: pa.Table, is_given: Flags, left_out: LeftOut) -> Iterator[IntensityBlock]:
        """A block for each run, of the rows that are given and not left out."""
        is_kept = is_given.copy()
        counts = {}
        for reason, flags in left_out.items():
            counts[reason] = np.bincount(self.codes[is_kept & flags], minlength=len(self.names)).tolist()
            is_kept &= ~flags
        kept = np.flatnonzero(is_kept)
        if len(kept) < len(rows) or len(self.names) > 1:
            rows = rows.take(kept[np.argsort(self.codes[kept], kind="stable")])
        bounds = bounds_of(np.bincount(self.codes[kept], minlength=len(self.names))).tolist()
        for code, run in enumerate(self.names):
            dropped = {reason: by_run[code] for reason, by_run in counts.items() if by_run[code]}
            yield IntensityBlock(run, rows.slice(bounds[code], bounds[code + 1] - bounds[code]), dropped)


class BaseReader(ABC):
    """The base of a format's reader. A subclass names the columns that it needs, and turns cells into blocks."""

    format: str
    kind: TableKind
    is_search = False
    rank = FIRST_CHOICE

    def __init__(self, table: Table) -> None:
        self.table = table
        self.runs: list[str] | None = None
        self.channels: list[str] = []
        self.findings: list[Finding] = []
        self._texts: dict[str, None] = {}
        self._numbers: dict[str, None] = {}
        self._scale = _Scale()

    @abstractmethod
    def blocks_of(self, cells: Cells) -> Iterator[IntensityBlock]:
        """The rows of one block of the table."""

    def left_out(self, cells: Cells) -> LeftOut:
        """The rows that are no measurement of their peptide or spectrum."""
        return {}

    def blocks(self, block_bytes: int) -> Iterator[IntensityBlock]:
        self._scale = _Scale()
        self.findings = []
        for cells in self.table.read(list(self._texts), list(self._numbers), block_bytes):
            # Tables may be joined, since their rows name their runs and a scan may not be given twice.
            self.findings += [finding for finding in cells.findings if finding["code"] != "joined-files"]
            if len(cells):
                yield from self.blocks_of(cells)
        if self._scale.is_logarithmic:
            cause = (
                f"the highest intensity is {self._scale.highest:.4g}, so the values seem to be logarithms or ratios; "
                "give the intensities as they were measured"
            )
            raise InputError.at(self.table.path, cause)

    def as_text(self, column: str | None) -> str | None:
        """Have a column read as text, if the table has it."""
        if column is not None:
            self.table.require_once(column)
            self._texts[column] = None
        return column

    def as_numbers(self, column: str | None) -> str | None:
        """Have a column read as numbers, if the table has it."""
        if column is not None:
            self.table.require_once(column)
            self._numbers[column] = None
        return column

    def intensities(self, cells: Cells, column: str | None, values: Floats | None = None) -> Floats:
        """A column's intensities, NaN where missing. `values` stands in for the column's own numbers."""
        values = cells.numbers(column) if values is None else values
        cells.require(column, ~np.isinf(values), "is no intensity, since it is infinite")
        cells.require(column, ~(values < 0), "is no intensity, since it is negative; give no logarithms")
        self._scale.add(values)
        return np.where(values > 0, values, np.nan)


def runs_of(cells: Cells, column: str | None) -> RowRuns:
    """The runs in a column. Without a column, all rows are of the run that the file is named after."""
    if column is None:
        return RowRuns([""], np.zeros(len(cells), np.int64))
    encoded = cells.text(column).dictionary_encode()
    runs = RowRuns(encoded.dictionary.to_pylist(), to_numpy(encoded.indices).astype(np.int64))
    if "" in runs.names:
        cells.require(column, runs.codes != runs.names.index(""), "names no run")
    return runs


def peptides_of(cells: Cells, column: str | None, texts: pa.Array) -> ParsedPeptides:
    """The peptides that these texts spell, of which each distinct one is parsed once. Errors name `column`."""
    encoded = texts.dictionary_encode()
    parsed = parse_peptides(pc.replace_substring(encoded.dictionary, "\N{NO-BREAK SPACE}", " "))
    codes = to_numpy(encoded.indices)
    cells.require(column, to_numpy(pc.is_valid(parsed.sequence))[codes], "is not a peptide")
    return ParsedPeptides(parsed.sequence.take(codes), parsed.proforma.take(codes), parsed.charge[codes])


def decoys_of(cells: Cells, column: str | None) -> Flags:
    """Which rows a column marks as decoys. Whatever its name, a yes in it means a decoy."""
    is_decoy, is_label = decoy_flags("decoy", cells.text(column))
    cells.require(column, is_label, "does not say whether the row is a decoy")
    return is_decoy


def nullable(values: Floats) -> pa.Array:
    """Numbers as an Arrow column, null for NaN."""
    return pa.array(values, pa.float64(), mask=np.isnan(values))
