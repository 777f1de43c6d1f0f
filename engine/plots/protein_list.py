"""The protein groups of the offline report, as compact rows that `assets/proteins.js` shows and searches."""

from __future__ import annotations

import json
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

LISTED_COLUMNS = [
    *("group", "proteins", "gene", "description", "n_accepted_peptides", "n_accepted_unique_peptides"),
    *("coverage", "probability", "rests_on_shared"),
]
_FEW_ACCESSIONS = 3


def protein_list(groups: pa.Table, runs_of_group: Mapping[int, int], room: int) -> bytes:
    """JSON of at most `room` bytes. What does not fit goes in this order: descriptions, accessions, the last rows."""
    columns = _columns(groups, runs_of_group)

    def written(count: int | None, is_shortened: bool) -> bytes:
        rows = list(zip(*columns.values(), strict=True))[:count]
        return _json({"rows": rows, "total": len(groups), "shortened": is_shortened})

    if len(whole := written(None, False)) <= room:
        return whole
    columns["description"] = [None] * len(groups)
    if len(whole := written(None, True)) <= room:
        return whole
    columns["proteins"] = [names[:_FEW_ACCESSIONS] for names in columns["proteins"]]
    ends = accumulate(len(_json(row)) + 1 for row in zip(*columns.values(), strict=True))
    return written(sum(end <= room - 100 for end in ends), True)


def _columns(groups: pa.Table, runs: Mapping[int, int]) -> dict[str, list[Any]]:
    """In the order of the table's heads. Shares are whole numbers, which are short and quick to write."""

    def stored(name: str, scale: int | None = None) -> list[Any]:
        if name not in groups.column_names:
            return [None] * len(groups)
        values = pc.round(pc.multiply(groups[name], scale)).cast(pa.int64()) if scale else groups[name]
        return list(values.to_pylist())

    q_values = stored("q_value")
    rounded = {q: float(f"{q:.2g}") for q in set(q_values)}
    return {
        **{name: stored(name) for name in LISTED_COLUMNS[1:6]},
        "runs": [runs.get(group, 0) for group in stored("group")] if runs else [None] * len(groups),
        "coverage": stored("coverage", 100),
        "q_value": [rounded[q] for q in q_values],
        "probability": stored("probability", 1000),
        "rests_on_shared": list(map(int, stored("rests_on_shared"))),
    }


def _json(value: object) -> bytes:
    """No name in it can end the script element that holds it."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c").encode()
