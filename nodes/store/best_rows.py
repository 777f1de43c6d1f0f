"""The rows that a reader is shown first: the accepted ones or, in a small sample, those with the most evidence."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.study.groups import count_peptides, one_row_each
from percogrid.engine.study.protein_rows import as_reported
from percogrid.engine.summary import Summary
from percogrid.nodes.store.matrices import Matrices
from percogrid.nodes.store.results import accepted_rows, table_files
from percogrid.nodes.store.table_file import TableFile

BEST_ROWS = 30  # that are listed where none is accepted


def accepted_groups(result: Path, wanted: list[str] | None, q: float) -> pa.Table:
    """The target groups within `q`, with those of the wanted columns that the table has, or with all."""
    [path] = table_files(result, "proteins")
    # `accepted_rows` adds the q-value and the label itself, as the last columns.
    columns = [name for name in TableFile(path).names if name not in ("q_value", "is_decoy")]
    if wanted:
        columns = [name for name in columns if name in wanted]
    return pa.concat_tables(accepted_rows(path, columns, q))


def peptides_at_five_percent(result: Path, groups: Sequence[Sequence[str]]) -> list[int]:
    """The peptides at q ≤ 0.05 of some protein groups, for a dataset too small to accept any at 1%."""
    files = table_files(result, "peptides")
    peptides = (rows for path in files for rows in accepted_rows(path, ["proteins"], 0.05))
    return count_peptides(groups, peptides)


def set_aside_by_group(result: Path) -> dict[int, list[str]]:
    """The accessions of the proteins that were set aside, by the group that explains their peptides."""
    [path] = table_files(result, "proteins")
    rows = TableFile(path).read(["explained_by", "proteins"]).drop_null()
    accessions = defaultdict[int, list[str]](list)
    for group, names in zip(rows["explained_by"].to_pylist(), rows["proteins"].to_pylist(), strict=True):
        accessions[group] += names
    return accessions


def best_groups(result: Path, summary: Summary, q: float = 1) -> pa.Table:
    """The groups within `q` in the order of their peptides at q ≤ 0.05, which `peptides_q05` counts.

    So short a list has few decoys, and its q-values tie. A group that the method has set aside for another comes last.
    At 1, only the first few are given, and none without such a peptide unless all are.
    """
    groups = one_row_each(accepted_groups(result, None, q))
    most = BEST_ROWS if q == 1 else len(groups)
    if "peptides" not in summary["counts"]:
        return groups[:most]
    counts = pa.array(peptides_at_five_percent(result, groups["proteins"].to_pylist()), pa.int64())
    is_aside = groups[f"q_value_{summary['proteins']['q_value']}"].is_null()
    keys = pa.table({"is_aside": is_aside, "peptides": counts})
    order = pc.sort_indices(keys, [("is_aside", "ascending"), ("peptides", "descending")])
    best = groups.append_column("peptides_q05", counts).take(order[:most])
    supported = best.filter(pc.greater(best["peptides_q05"], 0))
    return supported if q == 1 and len(supported) else best


def best_protein_matrix(matrices: Matrices, summary: Summary) -> pa.Table:
    """The best groups with their error estimates, and their accepted PSMs by run or by sample."""
    groups = as_reported(best_groups(matrices.result, summary), summary)
    wanted = ["group", "proteins", "gene", "description", "is_contaminant", "q_value", "pep", "peptides_q05"]
    return matrices.beside(groups.select([name for name in wanted if name in groups.column_names]))


def best_peptides(result: Path) -> pa.Table:
    """The target peptides with the highest scores, accepted or not."""
    files = table_files(result, "peptides")
    columns = ["proforma", "proteins", "run", "score", "pep"]
    # A part begins with its best rows, so for a few of them its first row group will do.
    rows = pa.concat_tables(piece for path in files for piece in islice(accepted_rows(path, columns, 1), 2))
    return rows.sort_by([("score", "descending"), ("proforma", "ascending")])[:BEST_ROWS]
