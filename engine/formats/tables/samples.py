"""A table of samples: SDRF-Proteomics, or a plain one with a column `run`.

SDRF has a row for each pair of a sample and a data file, so a multiplexed run has several. It may also repeat a
column, as it does for each modification. See github.com/bigbio/proteomics-sample-metadata.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, text_of
from percogrid.engine.formats.tables.sdrf import meaning_of
from percogrid.engine.formats.text.formulas import unguarded
from percogrid.engine.formats.text.header import Header, find_header
from percogrid.engine.formats.text.sheets import Sheet, read_sheet, tidied
from percogrid.engine.naming.columns import plain_name

_DATA_FILE = "comment[datafile]"
_ROLES = {"run": (_DATA_FILE, "run", "runs", "runname", "rawfile", "datafile", "spectrumfile", "filename", "file")}
_CHANNELS = ("channel", "label", "tag", "tmtchannel", "tmtlabel")
_EXPECTED = "SDRF with its column comment[data file], or a table with a column run"


@dataclass(frozen=True)
class SampleRow:
    line: int
    run: str  # as the table spells it
    cells: tuple[tuple[str, str], ...]  # by the column's name, which may repeat
    as_given: tuple[tuple[str, str], ...] = field(default=(), compare=False)  # where SDRF spells one value in two ways

    @property
    def dataset(self) -> str:
        """The row's dataset, which may tell two runs of one name apart."""
        return next((text for name, text in self.cells if plain_name(name) == "dataset"), "")


@dataclass(frozen=True)
class SampleTable:
    path: Path
    rows: tuple[SampleRow, ...]
    is_multiplexed: bool  # a run may hold several samples, each with a row
    findings: tuple[Finding, ...]


def read_samples(path: Path, problems: list[str]) -> SampleTable | None:
    """Read a table of samples. Every fault goes into `problems`."""
    known = len(problems)
    try:
        header = find_header(path, _ROLES, ("run",), _EXPECTED, may_repeat=r".*\[.*\]|protocol ref|term source.*")
        sheet = read_sheet(header, ("run",), problems)
    except InputError as error:
        problems.append(str(error))
        return None
    rows = tuple(_rows(header, sheet, problems))
    is_multiplexed = any(plain_name(name) in (_DATA_FILE, *_CHANNELS) for name in header.names)
    if len(problems) == known and not (rows and rows[0].cells):
        cause = "has no column besides that of the runs" if rows else "the table is empty but for its header"
        problems.append(str(InputError.at(path, cause, header.line)))
        problems += map(text_of, sheet.findings)
    if not is_multiplexed:
        problems += _contradictions(path, rows)
    return SampleTable(path, rows, is_multiplexed, tuple(sheet.findings))


def _rows(header: Header, sheet: Sheet, problems: list[str]) -> list[SampleRow]:
    key = header.columns["run"]
    rows = []
    spellings = {name.casefold(): name for name in reversed(header.names)}
    columns = [(at, spellings[name.casefold()]) for at, name in enumerate(header.names) if name and at != key]
    is_sdrf = plain_name(header.names[key]) == _DATA_FILE
    first_spellings: dict[tuple[str, object], str] = {}

    def value(column: str, text: str) -> str:
        """A cell's text. In SDRF, that is the column's first spelling of the same value."""
        return first_spellings.setdefault((column, meaning_of(text)), text) if is_sdrf else text

    for line, fields in sheet.rows:
        if is_sdrf and any(cell.startswith("'") for cell in fields):  # as an export guards what looks like a formula
            fields = unguarded(pa.array(fields)).to_pylist()
        if fields[key]:
            given = tuple((name, tidied(fields[at])) for at, name in columns)
            cells = tuple((name, value(name, text)) for name, text in given)
            rows.append(SampleRow(line, fields[key], cells, as_given=given))
        else:
            problems.append(str(InputError.at(header.path, "no run is named", line, header.names[key])))
    return rows


def _contradictions(path: Path, rows: tuple[SampleRow, ...]) -> list[str]:
    """An error for each row that says something else of its run than the run's first row."""
    found = []
    earlier = defaultdict[tuple[str, str], list[SampleRow]](list)
    for row in rows:
        same = earlier[row.run, row.dataset]
        same.append(row)
        for column, _ in [cell for cell, first in zip(row.cells, same[0].cells, strict=True) if cell != first][:1]:
            cause = (
                f"line {same[0].line} says otherwise of the run {row.run!r}. Give a run one row, or add a column "
                "`channel` if it holds several samples"
            )
            found.append(str(InputError.at(path, cause, row.line, column)))
    return found
