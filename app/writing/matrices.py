"""Write the tables by run or by sample, and the matrices of abundances, into a folder."""

from __future__ import annotations

from itertools import chain
from pathlib import Path

from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.nodes.store.abundance_matrices import SAMPLES_TABLE
from percogrid.nodes.store.best_rows import best_protein_matrix
from percogrid.nodes.store.matrices import MATRICES
from percogrid.nodes.store.reader import ResultReader
from percogrid.writing.destinations import check_destinations, destination
from percogrid.writing.reporting import log_findings, nothing_accepted
from percogrid.writing.tables import accepts_any

_BEST = "best_proteins"


def export_matrices(result: ResultReader, folder: Path, *, q: float, by: str | None, overwrite: bool) -> list[Path]:
    """Write each table by run, wide and long. Where no protein group is accepted, the best ones get a further file."""
    matrices = result.matrices(q, by, within_fdr_groups=True)
    tables = {matrix: table for matrix, table in MATRICES.items() if result.has(table)}
    empty = [level for level in result.levels if level != "psms" and not accepts_any(result, level, q)]
    names = list(chain.from_iterable(tables.items()))
    if "proteins" in empty:
        names.append(_BEST)
    abundances = result.abundance_matrices(q, by) if "quantification" in result.summary else None
    if abundances:
        names += [*abundances.names, SAMPLES_TABLE]
    paths = {name: folder / f"{name}.tsv" for name in names}
    check_destinations(paths.values(), [], overwrite)
    for matrix, table in tables.items():
        with destination(paths[matrix]) as handle:
            handle.writelines(matrices.lines(matrix))
        with destination(paths[table]) as handle:
            batches = matrices.long(table)
            first = next(batches)
            handle.writelines(tsv_lines(first.schema, chain([first], batches), result.verdict))
    findings = list(matrices.findings)
    if abundances:
        findings += abundances.findings
        for name in (*abundances.names, SAMPLES_TABLE):
            with destination(paths[name]) as handle:
                handle.writelines(abundances.lines(name))
    if "peptides" in empty:
        findings.append(nothing_accepted("peptide", q, "the matrices are empty"))
    if "proteins" in empty:
        with destination(paths[_BEST]) as handle:
            handle.writelines(matrices.as_lines([best_protein_matrix(matrices, result.summary)]))
        findings.append(nothing_accepted("protein group", q, f"{paths[_BEST].name} lists the best ones"))
    log_findings(findings)
    return list(paths.values())
