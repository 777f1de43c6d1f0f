"""The rows of the tables of PSMs and of peptides, and their files."""

from __future__ import annotations

from pathlib import Path

import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.study.search_index import INDEXED_COLUMNS, SPELLING_COLUMNS, PartIndex
from percogrid.nodes.store.files import row_groups, save_arrays

MATCH_COLUMNS = ["psm_id", "scan", "peptide", "proteins", "is_decoy"]
DETAIL_COLUMNS = ["charge", "spectrum_file", "precursor_mass", "calculated_mass", "retention_time"]
NAME_COLUMNS = ["spectrum_id", "sequence", "proforma"]
SEARCH_COLUMN = "search"

ROWS_FILE = "rows.part"  # Parquet; named so that a search for result tables does not find it
INDEX_FILE = "index.arrow"


def result_rows(matches: pa.Table, runs: pa.Array, q: Floats, peps: Floats) -> pa.Table:
    """The columns that both tables share."""
    leading = {"run": runs, **{name: matches[name] for name in [*MATCH_COLUMNS, "score"]}}
    return pa.table(
        {**leading, "q_value": q, "pep": peps, **{name: matches[name] for name in [*DETAIL_COLUMNS, *NAME_COLUMNS]}}
    )


def write_index(rows: pa.Table, are_peptides: bool, path: Path) -> None:
    """For the dashboard's search."""
    indexed = rows.select(INDEXED_COLUMNS + SPELLING_COLUMNS * are_peptides)
    save_arrays(PartIndex.of(indexed, row_groups(len(rows))), path)
