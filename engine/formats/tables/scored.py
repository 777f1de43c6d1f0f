"""Tables of PSMs or peptides that are already scored: the input of protein inference alone.

These are read: protXML; the result tables of Percolator, mokapot, MS2Rescore and percogrid; FragPipe's psm.tsv;
Sage's table, idXML and idparquet where they hold PEPs; and rows of peptide, protein and probability,
with or without a header.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from percogrid.engine.arrays import Floats, contiguous, to_numpy
from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.detect import open_search
from percogrid.engine.formats.searches.idparquet import IdParquetReader
from percogrid.engine.formats.searches.idxml import IdXmlReader
from percogrid.engine.formats.searches.match_reader import MatchReader
from percogrid.engine.formats.tables.openms import NoPeps, best_hits
from percogrid.engine.formats.tables.protein_lists import is_protxml, read_protxml
from percogrid.engine.formats.text.compression import is_parquet
from percogrid.engine.formats.text.formulas import unguarded
from percogrid.engine.formats.text.header import SEPARATORS, Header, find_header, split_line
from percogrid.engine.formats.text.lines import first_lines, starts_as_xml
from percogrid.engine.formats.text.rows import Layout, Rows, read_rows
from percogrid.engine.formats.text.xml import root_element
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.naming.labels import LABEL_COLUMNS, decoy_flags
from percogrid.engine.naming.peptides import parse_peptide
from percogrid.engine.naming.protein_names import FIELDS_COLUMN, ProteinNames
from percogrid.engine.naming.proteins import FIELD_END, at_semicolons, split_fields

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
    "pep": (
        "posteriorerrorprob",
        "posteriorerrorprobability",
        "pep",
        "mokapotpep",
        "percolatorpep",
        "mokapotposteriorerrorprob",
        "mokapotposteriorerrorprobability",
    ),
    "log_pep": ("posteriorerror",),  # Sage's, to the base 10
    "probability": ("probability", "prob", "peptideprobability", "peptideprophetprobability"),
    "score": ("score", "mokapotscore", "percolatorscore", "sagediscriminantscore"),
    "is_decoy": LABEL_COLUMNS,
}
_EXPECTED = (
    "a result table of Percolator, mokapot, MS2Rescore, FragPipe, Sage or percogrid, protXML, "
    "idXML with PEPs, or rows of peptide, protein and probability"
)
_OUR_COLUMNS = frozenset(["run", "psm_id", "proforma", "proteins", "is_decoy", "q_value", "pep"])
_PEP_ROLES = ("pep", "log_pep", "probability")  # the roles from which a PEP follows, the best first
_NO_LOG_PEP = "is not the logarithm of a PEP. Sage leaves 1 where its model fails; then give this to `percogrid run`"
_TYPICAL_ROW_BYTES = 200


def read_scored(path: Path, block_bytes: int, names: ProteinNames | None = None) -> Iterator[pa.Table]:
    """The table in blocks, in SCORED_SCHEMA and with `FIELDS_COLUMN`. The proteins are provisional until `settled`."""
    names = names or ProteinNames("list")
    for block, are_names in _blocks(path, block_bytes):
        fields = contiguous(block["proteins"])
        is_decoy = to_numpy(block["is_decoy"].fill_null(False))
        proteins = fields if are_names else names.provisional(fields, block["peptide"], is_decoy)
        block = block.set_column(SCORED_SCHEMA.get_field_index("proteins"), "proteins", proteins)
        yield block.append_column(FIELDS_COLUMN, pa.nulls(len(block), fields.type) if proteins is fields else fields)
    names.settle(contiguous(block["proteins"]) for block, _ in _blocks(path, block_bytes))


def settled(rows: pa.Table, names: ProteinNames) -> pa.Table:
    """Rows of `read_scored`, once it is done, with the proteins that the whole file shows."""
    if names.is_revised:
        proteins = names.final(contiguous(pc.coalesce(rows[FIELDS_COLUMN], rows["proteins"])))
        rows = rows.set_column(rows.schema.get_field_index("proteins"), "proteins", proteins)
    return rows.drop_columns(FIELDS_COLUMN)


def _blocks(path: Path, block_bytes: int) -> Iterator[tuple[pa.Table, bool]]:
    """The table in blocks, each with whether its proteins are accessions already, and not fields of text."""
    block_rows = block_bytes // _TYPICAL_ROW_BYTES
    if is_parquet(path):
        yield from _read_parquet(path, block_rows)
    elif is_protxml(path):
        rows = [
            {"peptide": peptide, "proteins": names, "pep": 1 - probability}
            for names, _, peptides in read_protxml(path)
            for peptide, probability in peptides
        ]
        yield pa.Table.from_pylist(rows, SCORED_SCHEMA), True
    elif starts_as_xml(path):
        if root_element(path) != "IdXML":
            raise InputError.at(path, f"is XML, but neither protXML nor idXML. {_advice(path)}")
        yield from _read_openms(IdXmlReader(path), block_rows)
    else:
        header = _find_columns(path)
        at = header.columns
        is_ours = _OUR_COLUMNS.issubset(header.names)
        layout = Layout(
            texts=[at[role] for role in ("peptide", "modified", "proteins", "mapped", "is_decoy") if role in at],
            numbers=[at[role] for role in (*_PEP_ROLES, "score") if role in at],
            run_on=at["proteins"],
            optional=2 if at.get("mapped") == len(header.names) - 1 else 0,
            spans_lines=is_ours,
        )
        for block in read_rows(header, layout, block_bytes):
            if len(block.lines):
                yield (_from_our_rows(block), True) if is_ours else (_from_rows(block), False)


def _advice(path: Path) -> str:
    """What to do with a file that is no scored table.

    It names `percogrid run` only for a file that the readers take, so that `run` never sends the user back.
    """
    try:
        reader = open_search(path)
        is_search = not isinstance(reader, MatchReader) or bool(reader.scores)
    except InputError:
        is_search = False
    return "This is a search result: give it to `percogrid run`" if is_search else f"Expected {_EXPECTED}"


def _read_openms(reader: MatchReader, block_rows: int) -> Iterator[tuple[pa.Table, bool]]:
    hits = best_hits(reader)
    try:
        while rows := list(islice(hits, block_rows)):
            yield pa.Table.from_pylist(rows, SCORED_SCHEMA), True
    except NoPeps:
        raise InputError.at(reader.path, f"its matches have no PEPs. {_advice(reader.path)}") from None


def _find_columns(path: Path) -> Header:
    try:
        header = find_header(path, _ROLES, ("peptide", "proteins"), _EXPECTED)
    except InputError as error:
        headless = _headless(path)
        if headless:
            return headless
        advice = _advice(path)
        if "`" in advice:
            raise InputError.at(path, f"is no table of scored peptides. {advice}") from error
        raise
    if header.columns.keys().isdisjoint(_PEP_ROLES):
        raise InputError.at(path, f"there is no column of PEPs or probabilities. {_advice(path)}", header.line)
    return header


def _headless(path: Path) -> Header | None:
    """The layout of a table whose rows are a peptide, a protein and a number."""
    names = ["peptide", "proteins", "probability"]
    lines = first_lines(path, 20)
    for number, line in enumerate(lines):
        for separator in SEPARATORS:
            fields = split_line(line.rstrip(separator), separator)
            if len(fields) == 3 and re.fullmatch(r"[\d.,]+(e[-+]?\d+)?", fields[2], re.IGNORECASE):
                # Rows above this one whose number is bad are rows all the same, and no header.
                first = next((at for at in range(number) if _is_row(lines[at], separator)), number)
                columns = {name: at for at, name in enumerate(names)}
                return Header(path, line=first, separator=separator, names=names, columns=columns, sample=[])
    return None


def _is_row(line: str, separator: str) -> bool:
    fields = split_line(line, separator)
    is_peptide = re.search("[A-Z]{4}", fields[0]) and not re.match("(?i)#|peptides?$|sequence$", fields[0])
    return len(fields) >= 2 and bool(is_peptide and fields[1] and parse_peptide(fields[0]))


def _as_peps(role: str, values: Floats) -> Floats:
    """The PEPs that a column in one of `_PEP_ROLES` gives."""
    if role == "log_pep":
        return np.asarray(10.0 ** np.minimum(values, 1))
    return values if role == "pep" else 1 - values


def _from_rows(rows: Rows) -> pa.Table:
    present = rows.header.columns
    count = len(rows.lines)
    given = next(role for role in _PEP_ROLES if role in present)
    peps = _as_peps(given, to_numpy(rows[given]))
    rows.require(
        given, (peps >= 0) & (peps <= 1), _NO_LOG_PEP if given == "log_pep" else "is not a probability between 0 and 1"
    )
    rows.require("peptide", to_numpy(pc.binary_length(rows["peptide"])) > 0, "is not a peptide")
    score = is_decoy = pa.nulls(count)
    if "score" in present:
        score = rows["score"]
        rows.require("score", np.isfinite(to_numpy(score)), "is not a score")
    if "is_decoy" in present:
        is_decoy, is_label = decoy_flags(rows.header.names[present["is_decoy"]], rows["is_decoy"])
        rows.require("is_decoy", is_label, "is not a label; use 1 and -1, or true and false")
    peptides = rows["peptide"]
    proteins = rows["proteins"]
    if "modified" in present and "mapped" in present:
        peptides = pc.if_else(pc.equal(rows["modified"], ""), peptides, rows["modified"])
        proteins = pc.binary_join_element_wise(
            proteins, pc.replace_substring(rows["mapped"], ", ", FIELD_END), FIELD_END
        )
    columns = [peptides, split_fields(proteins), pa.array(peps), score, is_decoy]
    return pa.table(columns, SCORED_SCHEMA.names).cast(SCORED_SCHEMA)


def _from_our_rows(rows: Rows) -> pa.Table:
    """The rows of a table that percogrid wrote: clean accessions between semicolons, and guarded cells."""
    table = _from_rows(rows)
    cells = unguarded(rows["proteins"]).dictionary_encode()
    lists = pa.array(map(at_semicolons, cells.dictionary.to_pylist()), pa.list_(pa.string()))
    table = table.set_column(SCORED_SCHEMA.get_field_index("proteins"), "proteins", lists.take(cells.indices))
    return table.set_column(SCORED_SCHEMA.get_field_index("peptide"), "peptide", unguarded(rows["peptide"]))


def _read_parquet(path: Path, block_rows: int) -> Iterator[tuple[pa.Table, bool]]:
    try:
        with open_input(path) as handle, pq.ParquetFile(handle) as file:
            names = {plain_name(name): name for name in file.schema_arrow.names}
            if "psmmetavalues" in names:
                yield from _read_openms(IdParquetReader(path), block_rows)
                return
            # A result's `peptide` is what its tables are joined by, so it goes before `proforma` here.
            roles = {**_ROLES, "peptide": ("peptide", *_ROLES["peptide"])}
            found = {role: next((names[name] for name in known if name in names), "") for role, known in roles.items()}
            found = {role: name for role, name in found.items() if name}
            given = next((role for role in _PEP_ROLES if role in found), "pep")
            missing = [role for role in ("peptide", "proteins", given) if role not in found]
            if missing:
                raise InputError.at(path, f"there is no column {' or '.join(missing)}. {_advice(path)}")
            found = {role: found[role] for role in ("peptide", "proteins", given, "score", "is_decoy") if role in found}
            rows_before = 0
            for batch in file.iter_batches(block_rows, columns=list(found.values()), use_threads=False):
                yield _from_batch(path, batch, found, rows_before)
                rows_before += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError.at(path, f"the Parquet file is damaged, cut off or has other types ({error})") from error


def _from_batch(path: Path, batch: pa.RecordBatch, names: dict[str, str], rows_before: int) -> tuple[pa.Table, bool]:
    columns = {role: contiguous(batch[name]) for role, name in names.items()}
    checks = {role: to_numpy(column.is_valid()) for role, column in columns.items()}
    given = next(role for role in _PEP_ROLES if role in names)
    columns["pep"] = peps = _as_peps(given, to_numpy(columns[given].cast(pa.float64())))
    checks[given] = (peps >= 0) & (peps <= 1)
    if "score" in names:
        checks["score"] = np.isfinite(to_numpy(columns["score"].cast(pa.float64())))
    if "is_decoy" in names:
        columns["is_decoy"], is_label = decoy_flags(names["is_decoy"], columns["is_decoy"])
        checks["is_decoy"] &= is_label
    is_text = pa.types.is_string(columns["proteins"].type) or pa.types.is_large_string(columns["proteins"].type)
    if is_text:
        texts = pc.replace_substring(columns["proteins"].cast(pa.string()).fill_null(""), "\t", FIELD_END)
        columns["proteins"] = split_fields(texts)
        checks["proteins"] = np.ones(len(batch), np.bool_)
    for role, is_valid in checks.items():
        if not is_valid.all():
            row = rows_before + int(is_valid.argmin()) + 1
            fault = _NO_LOG_PEP if role == "log_pep" else "is missing or out of range"
            raise InputError.at(path, f"the value in row {row} {fault}", column=names[role])
    table = pa.table({name: columns.get(name, pa.nulls(len(batch))) for name in SCORED_SCHEMA.names})
    return table.cast(SCORED_SCHEMA), not is_text
