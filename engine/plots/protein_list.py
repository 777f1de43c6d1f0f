"""The protein groups of the offline report, as compact rows that `assets/proteins.js` shows and searches."""

from __future__ import annotations

import html
import json
from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

LISTED_COLUMNS = [
    "group",
    "proteins",
    "gene",
    "description",
    "n_accepted_peptides",
    "n_accepted_unique_peptides",
    "coverage",
    "pep",
    "probability",
    "rests_on_shared",
    "is_contaminant",
]
_AT_ONE_PERCENT = ("n_accepted_peptides", "n_accepted_unique_peptides", "coverage")
_FEW_ACCESSIONS = 3
_LEAST_PLAIN_BYTES = 50_000  # for some hundred rows
_MARKUP_BYTES = 100  # left for what stands around the rows for the script
_PLAIN_MARKUP_BYTES = 1000  # and around those of the plain table
_CONTAMINANT = 1  # the bits of a row's marks, as proteins.js reads them
_RESTS_ON_SHARED = 2
_PLAIN_HEADS = {
    "proteins": "Protein group",
    "gene": "Gene",
    "peptides": "Peptides",
    "unique": "Unique",
    "q_value": "q-value",
    "pep": "PEP",
}


def protein_list(
    groups: pa.Table, runs_of_group: Mapping[int, int], set_aside: Mapping[int, list[str]], room: int
) -> bytes:
    """HTML of at most `room` bytes: the rows for the script, and a plain table for a viewer that runs none.

    `groups` are as `as_reported` gives them. `set_aside` has the proteins that each group explains.
    """
    columns = _columns(groups, runs_of_group, set_aside)
    rows = _for_script(dict(columns), room - _LEAST_PLAIN_BYTES)
    plain = _plain_table(columns, room - len(rows) - _MARKUP_BYTES)
    return b'<script type="application/json" id="protein-data">%b</script>%b' % (rows, plain)


def _plain_table(columns: Mapping[str, list[Any]], room: int) -> bytes:
    """The list as a table, since mail programs and file previews run no script. The last rows go if need be."""
    cells = {**columns, "proteins": list(map(_few_names, columns["proteins"], columns["marks"]))}
    shown = {head: cells[name] for name, head in _PLAIN_HEADS.items() if any(cell is not None for cell in cells[name])}
    lines = [_plain_row(row) for row in zip(*shown.values(), strict=True)]
    count = sum(end <= room - _PLAIN_MARKUP_BYTES for end in accumulate(map(len, lines)))
    heads = "".join(f"<th>{head}" for head in shown)
    note = f"<p>These are the best {count:,} of {len(lines):,}. With JavaScript, the report shows more.</p>"
    start = (
        "<noscript><style>.needs-script { display: none; }</style>"
        f"{note if count < len(lines) else ''}"
        f'<div class="table long"><table id="plain-protein-list"><thead><tr>{heads}<tbody>'
    )
    return b"".join([start.encode(), *lines[:count], b"</table></div></noscript>"])


def _plain_row(cells: Iterable[object]) -> bytes:
    texts = ["" if cell is None else html.escape(str(cell)) for cell in cells]
    return "".join(["<tr>", *(f"<td>{text}" for text in texts)]).encode()


def _few_names(accessions: list[str], marks: int) -> str:
    more = f" and {len(accessions) - 2} more" if len(accessions) > 2 else ""
    tag = " (contaminant)" if marks & _CONTAMINANT else ""
    return ", ".join(accessions[:2]) + more + tag


def _for_script(columns: dict[str, list[Any]], room: int) -> bytes:
    """The rows as JSON. What does not fit goes: first descriptions, then accessions, then the last rows."""
    total = len(columns["proteins"])

    def written(count: int, *, is_shortened: bool) -> bytes:
        rows = list(zip(*columns.values(), strict=True))[:count]
        return _json({"rows": rows, "total": total, "shortened": is_shortened})

    whole = written(total, is_shortened=False)
    if len(whole) <= room:
        return whole
    columns["description"] = [None] * total
    whole = written(total, is_shortened=True)
    if len(whole) <= room:
        return whole
    columns["set_aside"] = [None] * total
    columns["proteins"] = [names[:_FEW_ACCESSIONS] for names in columns["proteins"]]
    ends = accumulate(len(_json(row)) + 1 for row in zip(*columns.values(), strict=True))
    fitting = sum(end <= room - _MARKUP_BYTES for end in ends)
    return written(fitting, is_shortened=True)


def _columns(groups: pa.Table, runs: Mapping[int, int], set_aside: Mapping[int, list[str]]) -> dict[str, list[Any]]:
    """The cells by column: in the order of the table's heads, and then what has no head.

    Shares are whole numbers, which are short.
    """

    def stored(name: str, scale: int | None = None) -> list[Any]:
        if name not in groups.column_names:
            return [None] * len(groups)
        values = pc.round(pc.multiply(groups[name], scale)).cast(pa.int64()) if scale else groups[name]
        return list(values.to_pylist())

    def rounded(name: str) -> list[float | None]:
        values = stored(name)
        short = {value: value and float(f"{value:.2g}") for value in set(values)}
        return [short[value] for value in values]

    is_small = "peptides_q05" in groups.column_names
    if is_small:  # whose counts at 1% say little, or are all 0
        groups = groups.drop_columns([name for name in _AT_ONE_PERCENT if name in groups.column_names])
    return {
        "proteins": stored("proteins"),
        "gene": stored("gene"),
        "description": stored("description"),
        "peptides": stored("peptides_q05" if is_small else "n_accepted_peptides"),
        "unique": stored("n_accepted_unique_peptides"),
        "runs": [runs.get(group, 0) for group in stored("group")] if runs else [None] * len(groups),
        "coverage": stored("coverage", scale=100),
        "q_value": rounded("q_value"),
        "pep": rounded("pep"),
        "probability": stored("probability", scale=1000),
        "set_aside": [set_aside.get(group) for group in stored("group")],
        "marks": list(map(_marks, stored("is_contaminant"), stored("rests_on_shared"))),
    }


def _marks(is_contaminant: bool | None, rests_on_shared: bool | None) -> int:
    marks = 0
    if is_contaminant:
        marks |= _CONTAMINANT
    if rests_on_shared:
        marks |= _RESTS_ON_SHARED
    return marks


def _json(value: object) -> bytes:
    """Compact JSON, in which no name can end the script element that holds it."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c").encode()
