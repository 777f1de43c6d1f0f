"""The two shapes of a table of peptide ions: a row for each ion and run, or a column for each run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.formats.intensities.reader import BaseReader, LeftOut, peptides_of, runs_of
from percogrid.engine.formats.intensities.records import IntensityBlock, TableKind
from percogrid.engine.formats.intensities.table import Cells, Table

_MAX_CHARGE = 1000
_SCHEMA = pa.schema([("proforma", pa.string()), ("charge", pa.int16()), ("intensity", pa.float64())])


class IonReader(BaseReader):
    """The base of both shapes."""

    kind: TableKind = "ions"

    def __init__(self, table: Table, peptide: str | None, charge: str | None) -> None:
        super().__init__(table)
        self.peptide = self.as_text(peptide)
        self.charge = self.as_numbers(charge)

    def peptide_texts(self, cells: Cells) -> pa.Array:
        return cells.text(self.peptide)

    def charges(self, cells: Cells) -> Floats:
        """The charges, NaN or 0 where a row is of all charges."""
        return cells.numbers(self.charge)

    def ions(self, cells: Cells) -> tuple[pa.Array, pa.Array]:
        """Each row's ProForma and charge. A notation such as `PEPTIDEK/2` may give the charge."""
        peptides = peptides_of(cells, self.peptide, self.peptide_texts(cells))
        charges = self.charges(cells)
        charges = np.where(np.isnan(charges), 0, charges)
        is_charge = (charges >= 0) & (charges <= _MAX_CHARGE) & (charges == np.floor(charges))
        cells.require(self.charge, is_charge, "is not a charge")
        is_agreed = (charges == 0) | (peptides.charge == 0) | (charges == peptides.charge)
        cells.require(self.charge, is_agreed, "is not the charge that is written after the peptide")
        return peptides.proforma, pa.array(np.maximum(charges, peptides.charge).astype(np.int16))


class LongIonReader(IonReader):
    """A table with a row for each ion and run."""

    def __init__(
        self, table: Table, *, run: str | None, peptide: str | None, charge: str | None, intensity: str | None
    ) -> None:
        super().__init__(table, peptide, charge)
        self.run = self.as_text(run)
        self.intensity = self.as_numbers(intensity)

    def blocks_of(self, cells: Cells) -> Iterator[IntensityBlock]:
        intensities = self.intensities(cells, self.intensity)
        rows = pa.table([*self.ions(cells), intensities], schema=_SCHEMA)
        return runs_of(cells, self.run).blocks(rows, ~np.isnan(intensities), self.left_out(cells))


class WideIonReader(IonReader):
    """A table with a column for each run."""

    def __init__(self, table: Table, *, peptide: str | None, charge: str | None, runs: Mapping[str, str]) -> None:
        """A reader of these columns. `runs` gives the run of each column of intensities."""
        super().__init__(table, peptide, charge)
        if not runs:
            raise table.refusal(f"is {self.format}, but has no column of intensities")
        self._columns: dict[str, str] = {}
        for column, run in runs.items():
            self.as_numbers(column)
            if not run:
                raise table.error("a column of intensities names no run", column)
            if self._columns.setdefault(run, column) != column:
                raise table.error(f"the column {self._columns[run]!r} is of the same run", column)
        self.runs = list(self._columns)

    def left_out_of_run(self, cells: Cells, run: str) -> LeftOut:
        """The rows that are left out of one run alone."""
        return {}

    def blocks_of(self, cells: Cells) -> Iterator[IntensityBlock]:
        proforma, charges = self.ions(cells)
        left_out = self.left_out(cells)
        for run, column in self._columns.items():
            intensities = self.intensities(cells, column)
            is_kept = ~np.isnan(intensities)
            dropped = {}
            for reason, flags in {**left_out, **self.left_out_of_run(cells, run)}.items():
                count = int(np.count_nonzero(is_kept & flags))
                if count:
                    dropped[reason] = count
                    is_kept &= ~flags
            kept = pa.array(np.flatnonzero(is_kept))
            columns = [proforma.take(kept), charges.take(kept), pa.array(intensities[is_kept])]
            yield IntensityBlock(run, pa.Table.from_arrays(columns, schema=_SCHEMA), dropped)
