"""Tables with a row for each spectrum: its reporter ions, its precursor's intensity, or its purity."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Ints, to_numpy
from percogrid.engine.chemistry.reporters import channel_named, in_channel_order
from percogrid.engine.formats.intensities.reader import BaseReader, nullable, peptides_of, runs_of
from percogrid.engine.formats.intensities.records import SEARCH_RESULT, IntensityBlock, TableKind
from percogrid.engine.formats.intensities.table import Cells, Table
from percogrid.engine.naming.spectra import parse_spectrum_ids

_MAX_SCAN = 1e15
_USUAL_ID = r"^(?:(?:controllerType=0 controllerNumber=1 )?scan=)?(?P<scan>\d{1,15})$"


class ScanReader(BaseReader):
    """The base of the readers of such tables."""

    needs_scan_numbers = False  # a search engine's ids may be titles that hold none

    def __init__(self, table: Table, run: str | None, scan: str | None, has_ids: bool = False) -> None:
        """A reader of these columns. `has_ids` says that `scan` holds native ids or titles, and not only numbers."""
        super().__init__(table)
        self.run = self.as_text(run)
        self.runs = [""] if run is None else None
        self.scan = self.as_text(scan) if has_ids else self.as_numbers(scan)
        self._has_ids = has_ids

    def scan_blocks(
        self, cells: Cells, columns: Mapping[str, pa.Array], measured: Iterable[str]
    ) -> Iterator[IntensityBlock]:
        """The blocks of these columns, with each spectrum once. Its rows must agree in the `measured` columns."""
        runs = runs_of(cells, self.run)
        left_out = self.left_out(cells)
        is_used = np.ones(len(cells), np.bool_)
        for flags in left_out.values():
            is_used &= ~flags
        scans, ids, spectra = self._spectra(cells, is_used)
        keys = [runs.codes, spectra]
        if "sequence" in columns:
            keys.append(to_numpy(columns["sequence"].dictionary_encode().indices))
        earlier, later = _repeats(keys, is_used)
        for name in measured if len(later) else ():
            values = np.nan_to_num(to_numpy(columns[name]), nan=-1)
            differing = np.flatnonzero(values[earlier] != values[later])
            if len(differing):
                other = f"{self.table.row_word} {cells.places[earlier[differing[0]]]}"
                advice = "" if self.run else "; if the table is of several runs, name them in a column `run`"
                raise cells.error(self.scan, later[differing[0]], f"{other} gives this scan other values{advice}")
        is_given = np.ones(len(cells), np.bool_)
        is_given[later] = False
        names = {"scan": scans} if self.kind == "purity" else {"scan": scans, "spectrum_id": ids}
        return runs.blocks(pa.table({**names, **columns}), is_given, left_out)

    def _spectra(self, cells: Cells, is_used: Flags) -> tuple[pa.Array, pa.Array, Ints]:
        """Each row's scan and id, and a number that the rows of one spectrum share."""
        if not self._has_ids:
            numbers = np.where(is_used, cells.numbers(self.scan), 0)
            is_scan = (numbers >= 0) & (numbers < _MAX_SCAN) & (numbers == np.floor(numbers))
            cells.require(self.scan, is_scan, "is not a scan number")
            whole = numbers.astype(np.int64)
            return pa.array(whole), pa.nulls(len(cells), pa.string()), whole
        ids = cells.text(self.scan)
        cells.require(self.scan, to_numpy(pc.not_equal(ids, "")) | ~is_used, "names no spectrum")
        scans = pc.extract_regex(ids, _USUAL_ID).flatten()[0].cast(pa.int64())
        if scans.null_count:
            is_other = scans.is_null()
            scans = pc.replace_with_mask(scans, is_other, parse_spectrum_ids(ids.filter(is_other))[0])
        if self.needs_scan_numbers:
            cells.require(self.scan, to_numpy(scans.is_valid()), "is not a scan number")
        return scans, ids, to_numpy(ids.dictionary_encode().indices)


class ReporterReader(ScanReader):
    """A table of reporter ions."""

    kind: TableKind = "reporters"
    precursor_mz: str | None = None
    peptide: str | None = None  # whose reporters they are, if a spectrum may have been matched to a second one

    def set_channels(self, columns: Mapping[str, str]) -> None:
        """Take the column of each channel."""
        if len(columns) < 2:
            raise self.table.error("this is the only channel, and a plex has at least two", *columns.values())
        self.channels = in_channel_order(columns)
        self._columns = {channel: self.as_numbers(columns[channel]) for channel in self.channels}

    def reporters(self, cells: Cells) -> dict[str, Floats]:
        return {channel: self.intensities(cells, column) for channel, column in self._columns.items()}

    def purities(self, cells: Cells) -> Floats:
        return cells.numbers(None)

    def blocks_of(self, cells: Cells) -> Iterator[IntensityBlock]:
        columns = {"precursor_mz": mz_of(cells, self.precursor_mz), "purity": self.purities(cells)}
        columns |= self.reporters(cells)
        # A search gives a purity to each match, and a spectrum may have several matches.
        measured = self.channels if self.is_search else ["purity", *self.channels]
        given = {name: nullable(values) for name, values in columns.items()}
        if self.peptide:
            given["sequence"] = peptides_of(cells, self.peptide, cells.text(self.peptide)).sequence
        return self.scan_blocks(cells, given, measured)


class PrecursorReader(ScanReader):
    """A search result that has the intensity of each match's precursor."""

    kind: TableKind = "precursors"
    is_search = True
    rank = SEARCH_RESULT
    peptide: str | None
    intensity: str | None

    def precursors(self, cells: Cells) -> Floats:
        return self.intensities(cells, self.intensity)

    def blocks_of(self, cells: Cells) -> Iterator[IntensityBlock]:
        sequences = peptides_of(cells, self.peptide, cells.text(self.peptide)).sequence
        columns = {"sequence": sequences, "intensity": nullable(self.precursors(cells))}
        return self.scan_blocks(cells, columns, measured=["intensity"])


def named_channels(table: Table, columns: Iterable[str]) -> dict[str, str]:
    """The column of each channel, for columns that are named like `127N` or by an m/z."""
    channels: dict[str, str] = {}
    for column in columns:
        channel = channel_named(column)
        if channel is None:
            cause = (
                "this names no single channel of TMT 6 to 18 or of iTRAQ; "
                "name a channel like 127N, or by its m/z with three decimals"
            )
            raise table.error(cause, column)
        if channel in channels:
            raise table.error(f"this is the channel {channel}, and so is the column {channels[channel]!r}", column)
        channels[channel] = column
    return channels


def numbered_channels(table: Table, prefix: str) -> dict[str, str]:
    """The column of each channel from `1` on, for columns whose plain name is `prefix` and a number from 0 or 1."""
    numbered = sorted(
        (int(plain.removeprefix(prefix)), column)
        for plain, column in zip(table.plain_names, table.names, strict=True)
        if plain.startswith(prefix) and plain.removeprefix(prefix).isdecimal()
    )
    first = min(numbered[0][0], 1) if numbered else 1
    for expected, (number, column) in enumerate(numbered, first):
        if number != expected:
            cause = f"the column of number {expected} is lacking" if number > expected else "its number occurs twice"
            raise table.error(f"the channels cannot be told, since {cause}", column)
    return {str(channel): column for channel, (_, column) in enumerate(numbered, 1)}


def mz_of(cells: Cells, column: str | None) -> Floats:
    """A column of m/z, in which 0 is unknown."""
    values = cells.numbers(column)
    cells.require(column, ~((values < 0) | np.isinf(values)), "is not an m/z")
    return np.where(values > 0, values, np.nan)


def shares_of(cells: Cells, column: str | None, whole: float = 1) -> Floats:
    """A column of shares from 0 to `whole`, as shares of 1."""
    values = cells.numbers(column)
    advice = "; for per cent, end the column's name with %" if whole == 1 else ""
    cells.require(column, ~((values < 0) | (values > whole)), f"is not between 0 and {whole:g}{advice}")
    return values / whole


def _repeats(keys: list[Ints], is_used: Flags) -> tuple[Ints, Ints]:
    """The pairs of used rows that agree in all keys: each later row, and the one before it."""
    used = np.flatnonzero(is_used)
    order = used[np.lexsort([key[used] for key in keys])]
    is_same = np.logical_and.reduce([key[order[1:]] == key[order[:-1]] for key in keys])
    return order[:-1][is_same], order[1:][is_same]
