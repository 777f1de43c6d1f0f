"""What every reader of intensities gives.

A table is of one kind, which decides the columns of its rows. An intensity is a float that is above 0, or else null.

| Kind | A row is | Columns |
|---|---|---|
| `ions` | A peptide ion's MS1 signal in a run | `proforma`, `charge` (0 if the charges are summed), `intensity` |
| `precursors` | The MS1 signal that a search gives a match | `scan`, `spectrum_id`, `sequence`, `intensity` |
| `reporters` | The reporter ions of a spectrum | `scan`, `spectrum_id`, `precursor_mz`, `purity`, and the channels |
| `purity` | What a second table adds to `reporters` | `scan`, `precursor_mz`, `purity` |

`scan` and `spectrum_id` are those of the MS2 spectrum that was searched, also for reporters of an MS3 scan. They,
`precursor_mz` and `purity` are null where the table does not tell. The purity is the precursor's share of all that
was isolated, from 0 to 1. A channel's column is named as in `REPORTER_MZ`, or `1`, `2`, `3`… where the program only
numbers its channels, from the lightest. MaxQuant's reporters also have the `sequence` of the isolated peptide.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

import pyarrow as pa

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding

TableKind = Literal["ions", "precursors", "reporters", "purity"]

# Of several tables of one run, the one of the lowest rank is used. A `purity` table only adds to another.
FIRST_CHOICE = 0
SECOND_CHOICE = 1  # its program also writes a better table
SEARCH_RESULT = 2
LAST_CHOICE = 3  # the search result beside it is the better table


class NoIntensities(InputError):
    """The file holds something else than intensities. A folder may have such files."""


@dataclass(frozen=True)
class IntensityBlock:
    """Some rows of one run. A run may have many blocks, anywhere in its table."""

    run: str  # as the table spells it; empty if it does not, and the file is named after its run
    rows: pa.Table
    dropped: Mapping[str, int] = field(default_factory=dict)  # rows of this run that are left out, by the reason


class IntensityReader(Protocol):
    """A table whose header has been read."""

    format: str  # in words, such as "Sage's lfq.tsv"
    kind: TableKind
    is_search: bool  # it is a search result, whose intensities are a by-product
    rank: int  # among the tables of one run, the lowest wins
    runs: list[str] | None  # those that its header names; [""] if the file's name does; None if its rows do
    channels: list[str]  # of a table of reporters
    findings: list[Finding]  # complete after `blocks`

    def blocks(self, block_bytes: int) -> Iterator[IntensityBlock]:
        """The rows. Raises InputError, with the line and the column, for any that cannot be used."""
        ...
