"""Export the tables of a result: as TSV for programs, or as a workbook for people."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import pyarrow as pa

from percogrid.engine.findings import Finding, ranked, text_of
from percogrid.engine.formats.writers.xlsx import Sheet, open_workbook
from percogrid.engine.quantification.abundances import ION_TABLE
from percogrid.engine.study.acceptance import GROUP_Q_COLUMN, passes
from percogrid.engine.study.lists import PLACEMENT_CAVEAT
from percogrid.engine.study.protein_rows import as_reported
from percogrid.engine.version import VERSION
from percogrid.nodes.store.abundance_matrices import ABUNDANCE_MATRICES, QUANTITATIVE_TABLES, wider_q_findings
from percogrid.nodes.store.matrices import MATRICES
from percogrid.nodes.store.reader import ResultReader
from percogrid.nodes.store.text_tables import table_lines
from percogrid.writing.destinations import check_destinations, destination
from percogrid.writing.export_names import Output
from percogrid.writing.reporting import log_findings, nothing_accepted

# More runs also find more peptides, so the zeros of a matrix grow with the square of the runs.
_MOST_COLUMNS_WITH_ZEROS = 50
# In the order of the sheets.
_ROW_NAMES = {"proteins": "protein group", "genes": "gene group", "sites": "site", "peptides": "peptide", "psms": "PSM"}


def export_tsv(result: ResultReader, output: Output, *, q: float | None, overwrite: bool) -> list[Path]:
    """Write every table into a folder, or the first as a file. Without `q` they are whole."""
    levels = result.lists if output.is_folder else result.levels[:1]
    further = list(filter(result.has, QUANTITATIVE_TABLES)) if output.is_folder else []
    paths = {name: output.path / f"{name}.tsv" if output.is_folder else output.path for name in (*levels, *further)}
    check_destinations(paths.values(), [], overwrite)
    for name, path in paths.items():
        with destination(path) as handle:
            handle.writelines(table_lines(result, name, q))
    log_findings(_empty_lists(result, levels, q))
    if ION_TABLE in further:
        log_findings(wider_q_findings(q))
    return list(paths.values())


def export_workbook(
    result: ResultReader, path: Path, *, q: float | None, matrix_q: float, by: str | None, overwrite: bool
) -> None:
    """Write a sheet for each list and each matrix, behind a summary. Without `q` the lists are whole."""
    check_destinations([path], [], overwrite)
    levels = [level for level in _ROW_NAMES if level in result.lists]
    findings = list(_empty_lists(result, levels, q))
    sheets = [Sheet(level, _list_sheet(result, level, q)) for level in levels]
    contents = {level: _described(result, level, q) for level in levels}
    if by is not None or result.has("peptide_runs"):
        matrices = result.matrices(matrix_q, by, within_fdr_groups=True)
        findings += matrices.findings
        is_sparse = matrices.width > _MOST_COLUMNS_WITH_ZEROS
        remark = ". An empty cell is 0" if is_sparse else ""
        for matrix, counted in (("protein_matrix", "PSMs of unique peptides"), ("peptide_matrix", "PSMs")):
            if result.has(MATRICES[matrix]):
                sheets.append(Sheet(matrix, matrices.wide(matrix), sparse_columns=matrices.width if is_sparse else 0))
                contents[matrix] = f"{counted} at q <= {matrix_q:g}, by {by or 'run'}{remark}"
    if "quantification" in result.summary:
        abundances = result.abundance_matrices(matrix_q, by)
        findings += abundances.findings
        values = f"Mean log2 abundances by {by}" if by else "Log2 abundances by sample"
        for matrix in sorted(abundances.names, key=lambda name: levels.index(ABUNDANCE_MATRICES[name])):
            sheets.append(Sheet(matrix, abundances.wide(matrix)))
            contents[matrix] = f"{values}, at q <= {abundances.q:g}. An empty cell was not measured"
        sheets.append(Sheet("samples", [abundances.samples()]))
        contents["samples"] = "The quantified samples, and how many abundances each has"
    for name in contents.keys() & {"sites", "site_abundance_matrix"}:
        contents[name] += f". {PLACEMENT_CAVEAT}"

    with destination(path) as handle, open_workbook(handle, path, result.verdict) as workbook:
        counts = workbook.add_tables(sheets)
        findings += workbook.findings
        listed = [(name, counts[name], content) for name, content in contents.items()]
        workbook.write_summary(_summary(result, listed, findings))
    log_findings(findings)


def accepts_any(result: ResultReader, level: str, q: float) -> bool:
    return any(passes(batch, q).any() for batch in result.batches(level))


def _empty_lists(result: ResultReader, levels: Iterable[str], q: float | None) -> Iterator[Finding]:
    for level in levels:
        if q is not None and not accepts_any(result, level, q):
            yield nothing_accepted(_ROW_NAMES[level], q, "that list is empty")


def _list_sheet(result: ResultReader, level: str, q: float | None) -> Iterator[pa.Table]:
    header = result.schema(level).empty_table()
    for table in chain([header], map(pa.table, result.within(level, q, by_class=True))):
        yield as_reported(table, result.summary) if level == "proteins" else table


def _described(result: ResultReader, level: str, q: float | None) -> str:
    if q is None:
        return "All targets and decoys, accepted or not"
    has_groups = GROUP_Q_COLUMN in result.schema(level).names
    return f"Targets at {'group_q_value' if has_groups else 'q_value'} <= {q:g}"


def _summary(
    result: ResultReader, sheets: Sequence[Sequence[object]], findings: Sequence[Finding]
) -> Iterator[Sequence[Sequence[object]]]:
    """The blocks of the first sheet. The first row of each is its heading."""
    yield [("Dataset", result.name), ("Exported by", f"percogrid {VERSION}")]
    yield [("Sheet", "Rows", "Holds"), *sheets]
    listed = ranked([*result.summary["findings"], *findings])
    if listed:
        rows = [(finding["code"], finding["severity"], text_of(finding)) for finding in listed]
        yield [("Finding", "Severity", "Text"), *rows]
