"""The protein groups of the offline report, as compact rows that `assets/proteins.js` shows and searches."""

from __future__ import annotations

import json
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import pyarrow as pa

LISTED_COLUMNS = [
    *("group", "proteins", "gene", "description", "n_accepted_peptides", "n_accepted_unique_peptides"),
    *("coverage", "probability", "rests_on_shared"),
]
_FEW_ACCESSIONS = 3


def protein_list(groups: pa.Table, runs_of_group: Mapping[int, int], room: int) -> bytes:
    """JSON of at most `room` bytes. What does not fit goes in this order: descriptions, accessions, the last rows."""
    rows = groups.to_pylist()
    for has_descriptions, accessions in ((True, None), (False, None), (False, _FEW_ACCESSIONS)):
        cells = [_cells(row, runs_of_group, has_descriptions, accessions) for row in rows]
        if len(whole := _json({"rows": cells, "total": len(rows), "shortened": not has_descriptions})) <= room:
            return whole
    count = sum(end <= room - 100 for end in accumulate(len(_json(row)) + 1 for row in cells))
    return _json({"rows": cells[:count], "total": len(rows), "shortened": True})


def _cells(row: dict[str, Any], runs: Mapping[int, int], has_descriptions: bool, accessions: int | None) -> list[Any]:
    return [
        row["proteins"][:accessions],
        row.get("gene") or "",
        (has_descriptions and row.get("description")) or "",
        row["n_accepted_peptides"],
        row["n_accepted_unique_peptides"],
        runs.get(row["group"], 0) if runs else "",
        "" if row.get("coverage") is None else round(100 * row["coverage"]),
        float(f"{row['q_value']:.2g}"),
        round(row["probability"], 3),
        int(row["rests_on_shared"]),
    ]


def _json(value: object) -> bytes:
    """No name in it can end the script element that holds it."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c").encode()
