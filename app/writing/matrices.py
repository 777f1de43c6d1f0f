"""Write the tables by run, or by sample, into a folder."""

from __future__ import annotations

from itertools import chain
from pathlib import Path

from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.study.acceptance import passes
from percogrid.nodes.store.best_rows import best_protein_matrix
from percogrid.nodes.store.matrices import MATRICES, Matrices
from percogrid.nodes.store.results import has_table
from percogrid.results import Result
from percogrid.writing.destinations import check_destinations, destination
from percogrid.writing.reporting import log_findings, nothing_accepted

_BEST = "best_proteins"


def matrices_of(result: Result, q: float, by: str | None) -> Matrices:
    return Matrices.of(result.path, result.summary, q, by, within_fdr_groups=True)


def sample_findings(matrices: Matrices) -> list[Finding]:
    return [warning("unclear-samples", message) for message in matrices.warnings]


def export_matrices(result: Result, folder: Path, q: float, by: str | None, overwrite: bool) -> list[Path]:
    """Where no protein group is accepted, the best ones get a file of their own, with their q-values."""
    matrices = matrices_of(result, q, by)
    tables = {matrix: table for matrix, table in MATRICES.items() if has_table(result.path, table)}
    empty = [level for level in result.levels[1:] if not any(passes(rows, q).any() for rows in result.batches(level))]
    names = [name for pair in tables.items() for name in pair]
    if "proteins" in empty:
        names.append(_BEST)
    paths = {name: folder / f"{name}.tsv" for name in names}
    check_destinations(paths.values(), [], overwrite)
    for matrix, table in tables.items():
        with destination(paths[matrix]) as handle:
            handle.writelines(matrices.lines(matrix))
        with destination(paths[table]) as handle:
            batches = matrices.long(table)
            first = next(batches)
            handle.writelines(tsv_lines(first.schema, chain([first], batches), result.verdict))
    findings = sample_findings(matrices)
    if "peptides" in empty:
        findings.append(nothing_accepted("peptide", q, "the matrices are empty"))
    if "proteins" in empty:
        with destination(paths[_BEST]) as handle:
            handle.writelines(matrices.as_lines([best_protein_matrix(matrices, result.summary)]))
        findings.append(nothing_accepted("protein group", q, f"{paths[_BEST].name} lists the best ones"))
    log_findings(findings)
    return list(paths.values())
