"""The tasks of protein inference: build the graph, try blocks of grid points, write the table.

Fido is imported inside each task, because it loads SciPy and a job without proteins should not wait.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.proteins import evidence
from percogrid.engine.settings import Settings
from percogrid.nodes.files import load_arrays, read_arrow, save_arrays, write_arrow, write_parquet
from percogrid.nodes.levels import baseline
from percogrid.nodes.peptides import EVIDENCE_FILE, RAW_PROTEINS_FILE, best_per_protein, counts_of
from percogrid.nodes.scoring import ROWS_FILE
from percogrid.nodes.store import Facts, Stage

_FIDO_FILE, _GROUPS_FILE = "fido.arrow", "groups.arrow"


def build_network(stage: Stage, sources: Sequence[Stage], grouping: bool) -> Facts:
    def write(folder: Path) -> Facts:
        from percogrid.engine.proteins.fido import Fido
        from percogrid.engine.proteins.graph import build_graph
        from percogrid.engine.proteins.table import describe_groups

        graph, accessions = build_graph(evidence.merge(read_arrow(source / EVIDENCE_FILE) for source in sources))
        fido = Fido.build(graph, grouping)
        save_arrays(fido, folder / _FIDO_FILE)
        write_arrow(describe_groups(graph, accessions), folder / _GROUPS_FILE)
        return {"targets": int((~fido.is_decoy).sum()), "decoys": int(fido.is_decoy.sum()), "cost": fido.cost}

    return stage.build(write)


def try_points(stage: Stage, network: Stage, points: Floats, decoy_ratio: float) -> Facts:
    def write(_: Path) -> Facts:
        from percogrid.engine.proteins.fido import Fido
        from percogrid.engine.proteins.objective import evaluate

        return {"grid": evaluate(load_arrays(Fido, network / _FIDO_FILE), points, decoy_ratio)}

    return stage.build(write)


def write_proteins(
    stage: Stage, network: Stage, point: Sequence[float], grouping: bool, decoy_ratio: float, least_q: float
) -> Facts:
    def write(folder: Path) -> Facts:
        from percogrid.engine.proteins.fido import Fido
        from percogrid.engine.proteins.table import protein_table

        fido, groups = load_arrays(Fido, network / _FIDO_FILE), read_arrow(network / _GROUPS_FILE)
        table, summary, warnings = protein_table(fido, groups, np.array(point), grouping, decoy_ratio, least_q)
        write_parquet(table, folder / ROWS_FILE)
        return {**summary, "warnings": warnings}

    return stage.build(write)


def raw_protein_baseline(stage: Stage, picked: Sequence[Stage], settings: Settings) -> Facts:
    """Proteins ranked by the raw score of their best match, a shared peptide going to one of them."""

    def write(_: Path) -> Facts:
        best = read_arrow(picked[0] / RAW_PROTEINS_FILE)
        for source in picked[1:]:
            best = best_per_protein(pa.concat_tables([best, read_arrow(source / RAW_PROTEINS_FILE)]))
        return baseline(counts_of(best), replace(settings, fdr="competition"))

    return stage.build(write)
