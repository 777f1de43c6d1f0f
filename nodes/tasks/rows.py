"""The rows of the tables of PSMs and of peptides, and their files."""

from __future__ import annotations

import pyarrow as pa

from percogrid.engine.arrays import Floats

MATCH_COLUMNS = ["psm_id", "scan", "peptide", "proteins", "is_decoy"]
DETAIL_COLUMNS = ["charge", "spectrum_file", "precursor_mass", "calculated_mass", "retention_time"]
NAME_COLUMNS = ["spectrum_id", "sequence", "proforma"]
SEARCH_COLUMN = "search"

ROWS_FILE = "rows.part"  # Parquet; named so that a search for result tables does not find it


def result_rows(matches: pa.Table, runs: pa.Array, q: Floats, peps: Floats) -> pa.Table:
    """The columns that both tables share."""
    leading = {"run": runs, **{name: matches[name] for name in [*MATCH_COLUMNS, "score"]}}
    return pa.table(
        {**leading, "q_value": q, "pep": peps, **{name: matches[name] for name in [*DETAIL_COLUMNS, *NAME_COLUMNS]}}
    )
