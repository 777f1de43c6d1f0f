"""Write the tables by run, or by sample, into a folder."""

from __future__ import annotations

import logging
from itertools import chain
from pathlib import Path

from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.nodes.store.best_rows import best_protein_matrix
from percogrid.nodes.store.matrices import MATRICES, Matrices
from percogrid.nodes.store.results import has_table
from percogrid.results import Result
from percogrid.writing.destinations import check_destinations, destination

log = logging.getLogger("percogrid")

_BEST = "best_proteins"


def export_matrices(result: Result, folder: Path, q: float | None, by: str | None, overwrite: bool) -> list[Path]:
    """Where no protein group is accepted, the best ones get a file of their own, with their q-values."""
    matrices = Matrices.of(result.path, result.summary, q, by)
    tables = {matrix: table for matrix, table in MATRICES.items() if has_table(result.path, table)}
    empty = [level for level in result.levels[1:] if not any(map(len, result.batches(level, matrices.q)))]
    names = [name for pair in tables.items() for name in pair] + [_BEST] * ("proteins" in empty)
    paths = {name: folder / f"{name}.tsv" for name in names}
    check_destinations(paths.values(), [], overwrite)
    for matrix, table in tables.items():
        with destination(paths[matrix]) as handle:
            handle.writelines(matrices.lines(matrix))
        with destination(paths[table]) as handle:
            batches = matrices.long(table)
            first = next(batches)
            handle.writelines(tsv_lines(first.schema, chain([first], batches), result.verdict))
    for warning in matrices.warnings:
        log.warning("%s", warning)
    if "peptides" in empty:
        is_more = matrices.q < 0.05 and result.summary["counts"]["peptides"]["0.05"]
        advice = " Try --q 0.05." if is_more else ""
        log.warning("No peptide is accepted at q <= %g, so the matrices are empty.%s", matrices.q, advice)
    if "proteins" in empty:
        with destination(paths[_BEST]) as handle:
            handle.writelines(matrices.as_lines([best_protein_matrix(matrices, result.summary)]))
        log.warning("No protein group is accepted at q <= %g. %s has the best ones.", matrices.q, paths[_BEST].name)
    return list(paths.values())
