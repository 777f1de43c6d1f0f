"""Tables of PSMs or peptides that are already scored: the input of protein inference alone.

These are read: protXML; the result tables of Percolator, mokapot, MS2Rescore and percogrid; FragPipe's psm.tsv;
and rows of peptide, protein and probability with or without a header.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.formats.tables.protein_lists import is_protxml, read_protxml
from percogrid.engine.formats.text.compression import is_parquet
from percogrid.engine.formats.text.header import SEPARATORS, Header, find_header, split_line
from percogrid.engine.formats.text.lines import first_lines, starts_as_xml
from percogrid.engine.formats.text.rows import Layout, Rows, read_rows
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.naming.labels import LABEL_COLUMNS, decoy_flags
from percogrid.engine.naming.peptides import parse_peptide
from percogrid.engine.naming.proteins import FIELD_END, split_proteins

# `score` and `is_decoy` are null where the table does not give them.
SCORED_SCHEMA = pa.schema(
    [
        ("peptide", pa.string()),
        ("proteins", pa.list_(pa.string())),
        ("pep", pa.float64()),
        ("score", pa.float64()),
        ("is_decoy", pa.bool_()),
    ]
)

_ROLES = {
    "peptide": ("proforma", "peptidoform", "peptide", "peptidesequence", "sequence"),
    "modified": ("modifiedpeptide",),  # FragPipe leaves it empty for a peptide without modifications
    "mapped": ("mappedproteins",),  # FragPipe's other proteins
    "proteins": ("proteinids", "proteins", "proteinlist", "protein", "proteinid", "accession"),
    "pep": ("posteriorerrorprob", "posteriorerrorprobability", "pep", "mokapotpep", "percolatorpep"),
    "probability": ("probability", "prob", "peptideprobability", "peptideprophetprobability"),
    "score": ("score", "mokapotscore", "percolatorscore"),
    "is_decoy": LABEL_COLUMNS,
}
_EXPECTED = (
    "a result table of Percolator, mokapot, MS2Rescore, FragPipe or percogrid, protXML, "
    "or rows of peptide, protein and probability"
)
_TYPICAL_ROW_BYTES = 200


def read_scored(path: Path, block_bytes: int) -> Iterator[pa.Table]:
    """The table in blocks, in SCORED_SCHEMA."""
    if is_parquet(path):
        yield from _read_parquet(path, block_bytes // _TYPICAL_ROW_BYTES)
        return
    if starts_as_xml(path) and not is_protxml(path):
        raise InputError.at(
            path, f"is XML, but not protXML; a search result goes to `percogrid run`. Expected {_EXPECTED}"
        )
    if is_protxml(path):
        rows = [
            (peptide, names, 1 - chance, None, None) for names, _, own in read_protxml(path) for peptide, chance in own
        ]
        yield pa.Table.from_pylist([dict(zip(SCORED_SCHEMA.names, row, strict=True)) for row in rows], SCORED_SCHEMA)
        return
    header = _find_columns(path)
    at = header.columns
    layout = Layout(
        texts=[at[role] for role in ("peptide", "modified", "proteins", "mapped", "is_decoy") if role in at],
        numbers=[at[role] for role in ("pep", "probability", "score") if role in at],
        run_on=at["proteins"],
        optional=2 if at.get("mapped") == len(header.names) - 1 else 0,
    )
    yield from (_from_rows(block) for block in read_rows(header, layout, block_bytes) if len(block.lines))


def _find_columns(path: Path) -> Header:
    try:
        header = find_header(path, _ROLES, ("peptide", "proteins"), _EXPECTED)
    except InputError:
        if (headless := _headless(path)) is None:
            raise
        return headless
    if "pep" not in header.columns and "probability" not in header.columns:
        is_search = not {"specid", "scannr", "hyperscore"}.isdisjoint(map(plain_name, header.names))
        advice = "This looks like a search result: give it to `percogrid run`" if is_search else f"Expected {_EXPECTED}"
        raise InputError.at(path, f"there is no column of PEPs or probabilities. {advice}", header.line)
    return header


def _headless(path: Path) -> Header | None:
    """The layout of a table whose rows are a peptide, a protein and a number."""
    names = ["peptide", "proteins", "probability"]
    for number, line in enumerate(lines := first_lines(path, 20)):
        for separator in SEPARATORS:
            fields = split_line(line.rstrip(separator), separator)
            if len(fields) == 3 and re.fullmatch(r"[\d.,]+(e[-+]?\d+)?", fields[2], re.IGNORECASE):
                # Rows above this one whose number is bad are rows all the same, and no header.
                first = next((at for at in range(number) if _is_row(lines[at], separator)), number)
                return Header(path, first, separator, names, {name: at for at, name in enumerate(names)}, [])
    return None


def _is_row(line: str, separator: str) -> bool:
    fields = split_line(line, separator)
    is_peptide = re.search("[A-Z]{4}", fields[0]) and not re.match("(?i)#|peptides?$|sequence$", fields[0])
    return len(fields) >= 2 and bool(is_peptide and fields[1] and parse_peptide(fields[0]))


def _from_rows(rows: Rows) -> pa.Table:
    present, count = rows.header.columns, len(rows.lines)
    given = "pep" if "pep" in present else "probability"
    values = to_numpy(rows[given])
    rows.require(given, (values >= 0) & (values <= 1), "is not a probability between 0 and 1")
    rows.require("peptide", to_numpy(pc.binary_length(rows["peptide"])) > 0, "is not a peptide")
    score = is_decoy = pa.nulls(count)
    if "score" in present:
        score = rows["score"]
        rows.require("score", np.isfinite(to_numpy(score)), "is not a score")
    if "is_decoy" in present:
        is_decoy, is_label = decoy_flags(rows.header.names[present["is_decoy"]], rows["is_decoy"])
        rows.require("is_decoy", is_label, "is not a label; use 1 and -1, or true and false")
    peptides, proteins = rows["peptide"], rows["proteins"]
    if "modified" in present and "mapped" in present:
        peptides = pc.if_else(pc.equal(rows["modified"], ""), peptides, rows["modified"])
        proteins = pc.binary_join_element_wise(proteins, rows["mapped"], FIELD_END)
    columns = [peptides, split_proteins(proteins), pa.array(values if given == "pep" else 1 - values), score, is_decoy]
    return pa.table(columns, SCORED_SCHEMA.names).cast(SCORED_SCHEMA)


def _read_parquet(path: Path, block_rows: int) -> Iterator[pa.Table]:
    try:
        with pq.ParquetFile(path) as file:
            names = [name for name in SCORED_SCHEMA.names if name in file.schema_arrow.names]
            if missing := [name for name in ("peptide", "proteins", "pep") if name not in names]:
                cause = f"there is no column {' or '.join(missing)}; expected psms.parquet or peptides.parquet"
                raise InputError.at(path, cause)
            rows_before = 0
            for batch in file.iter_batches(block_rows, columns=names, use_threads=False):
                yield _from_batch(path, batch, rows_before)
                rows_before += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError.at(path, f"the Parquet file is damaged, cut off or has other types ({error})") from error


def _from_batch(path: Path, batch: pa.RecordBatch, rows_before: int) -> pa.Table:
    columns = dict.fromkeys(SCORED_SCHEMA.names, pa.nulls(len(batch)))
    columns |= {name: contiguous(batch[name]) for name in batch.schema.names}
    if pa.types.is_string(columns["proteins"].type) or pa.types.is_large_string(columns["proteins"].type):
        columns["proteins"] = split_proteins(columns["proteins"].cast(pa.string()).fill_null(""))
    table = pa.table(columns).cast(SCORED_SCHEMA)
    peps = to_numpy(table["pep"])
    checks = {name: to_numpy(table[name].is_valid()) for name in batch.schema.names}
    checks["pep"] = (peps >= 0) & (peps <= 1)
    if "score" in checks:
        checks["score"] = np.isfinite(to_numpy(table["score"]))
    for name, is_valid in checks.items():
        if not is_valid.all():
            row = rows_before + int(is_valid.argmin()) + 1
            raise InputError.at(path, f"the value in row {row} is missing or out of range", column=name)
    return table
