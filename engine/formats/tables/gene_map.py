"""A table that gives proteins their genes, for databases whose headers name none."""

from __future__ import annotations

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import list_lengths, owners_of, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.text.header import Header, find_header
from percogrid.engine.formats.text.rows import Layout, Rows, read_rows
from percogrid.engine.naming.proteins import FIELD_END

MAX_ROWS = 5_000_000  # RefSeq has under 200,000 human proteins

_ROLES = {
    "protein": (
        *("protein", "accession", "proteinaccession", "proteinid", "refseq", "entry", "uniprot"),
        *("proteinstableid", "proteinstableidversion", "refseqpeptideid", "uniprotkb/swissprotid"),  # of BioMart
    ),
    "gene": ("gene", "genesymbol", "symbol", "genename", "genenames(primary)", "hgncsymbol", "mgisymbol"),
}
_EXPECTED = "a table whose first line names the columns protein and gene"
_BLOCK_BYTES = 2**24
# Letter case counts: `na` and `nan` are genes of the fly.
_NO_GENE = pa.array(["", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "None", "NULL", "null"])
# What spreadsheets make of MARCH1, SEPT2 or 2310009E13. MARC1 and MARCH1 then become one gene.
_MANGLED = r"^(\d{1,2}[-./ ]+[A-Za-zä]{3}\.?|[A-Z][a-zä]{2}[- ]\d\d|\d+[-./]\d+[-./]\d+( .*)?|\d[.,]\d+E\+\d+)$"


def gene_map_header(path: Path) -> Header:
    return find_header(path, _ROLES, required=list(_ROLES), expected=_EXPECTED)


def read_gene_map(path: Path, findings: list[Finding]) -> pa.Table:
    """A row with `accession` and `gene` for each gene of each protein."""
    header = gene_map_header(path)
    layout = Layout(texts=list(header.columns.values()), numbers=[], run_on=header.columns["gene"], optional=1)
    pieces = []
    count = 0
    for rows in read_rows(header, layout, _BLOCK_BYTES):
        findings += rows.findings
        count += len(rows.lines)
        if count > MAX_ROWS:
            raise InputError.at(path, f"has more than {MAX_ROWS:,} rows; keep those of the species that were searched")
        if len(rows.lines):
            pieces.append(_genes_of(rows))
    if not any(map(len, pieces)):
        raise InputError.at(path, f"gives no protein a gene; expected {_EXPECTED}")
    return pa.concat_tables(pieces)


def _genes_of(rows: Rows) -> pa.Table:
    cells = rows["gene"]
    is_several_fields = to_numpy(pc.match_substring(cells, FIELD_END))
    if is_several_fields.any():
        cause = "has a tab, or the row has more fields than the header. Part the genes of a protein with semicolons"
        raise rows.error(rows.header.columns["gene"], int(is_several_fields.argmax()), cause)
    # A semicolon parts genes, except before a digit: PIP1;2 is one gene of Arabidopsis.
    lists = pc.split_pattern(pc.replace_substring_regex(cells, r";(\D|$)", "\n\\1"), "\n")
    rows.require(
        "gene",
        ~to_numpy(pc.match_substring_regex(cells, _MANGLED)),
        "is a gene that a spreadsheet has turned into a date or a number. Import the column as text, and save it again",
    )
    genes = pc.utf8_trim_whitespace(lists.flatten())
    accessions = rows["protein"].take(owners_of(list_lengths(lists)))
    is_missing = pc.or_(pc.is_in(genes, _NO_GENE), pc.is_in(accessions, _NO_GENE))
    return pa.table({"accession": accessions, "gene": genes}).filter(pc.invert(is_missing))
