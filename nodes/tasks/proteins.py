"""The task that writes the protein table.

Fido is imported inside the task, because a job without proteins should not wait for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.findings import Finding
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.decoys import DecoyMark, unmarked
from percogrid.engine.proteins.graph import ProteinGraph
from percogrid.engine.summary import ProteinSummary
from percogrid.nodes.store.files import load_arrays, read_arrow, write_parquet
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import annotated, protein_sizes
from percogrid.nodes.tasks.protein_graph import GRAPH_FILE, GROUPS_FILE, Network
from percogrid.nodes.tasks.rows import ROWS_FILE

DECOY_FREE_FILE = "decoy-free.arrow"


class WrittenProteins(TypedDict):
    summary: ProteinSummary
    findings: list[Finding]
    of_fido: list[Finding]  # on it and on the other estimates


@dataclass(frozen=True)
class TableRequest:
    """All that decides the protein table besides the graph. `point` is α, β and γ."""

    point: Sequence[float]
    is_picked: bool
    decoy_ratio: float
    min_q: float
    marks: Sequence[DecoyMark]
    min_peptides: int


def write_proteins(
    stage: Stage,
    network: Network,
    request: TableRequest,
    database: Stage | None,
    sources: Sequence[Stage],
    permuted: Stage | None,
) -> WrittenProteins:
    """Run Fido at the chosen point, make every estimate of the protein FDR, and write the table."""

    def write(folder: Path) -> WrittenProteins:
        from percogrid.engine.proteins.estimates.picked import pick
        from percogrid.engine.proteins.estimates.ranking import Ranking
        from percogrid.engine.proteins.summary import refuted_probabilities, summarise
        from percogrid.engine.proteins.table import Estimates, protein_table

        fido, groups = network.load(), read_arrow(network.outline / GROUPS_FILE)
        odds = fido.log_odds(np.array([request.point]))[0]
        estimates = Estimates()
        findings: list[Finding] = []
        names = zip(groups["proteins"].to_pylist(), fido.is_decoy, strict=True)
        twins = [[unmarked(name, request.marks) for name in own] if is_decoy else own for own, is_decoy in names]
        sizes = protein_sizes(database, twins, fido.is_decoy, request.marks, findings) if database else None
        graph, has_decoys = load_arrays(ProteinGraph, network.outline / GRAPH_FILE), fido.is_decoy.any()
        picked = pick(graph, twins, request.decoy_ratio, request.min_peptides) if has_decoys else None
        listed = picked if request.is_picked else None
        explained_by = listed.explaining_rows(odds) if listed else np.full(len(odds), -1)
        every, own = graph.accepted_by_row(listed.leaders if listed else np.arange(len(odds)), explained_by >= 0)
        groups = groups.append_column("explained_by", pa.array(explained_by, mask=explained_by < 0))
        own = own * (fido.weights == 1)  # without grouping, the proteins of a group are rows that share all
        groups = groups.append_column("n_accepted_peptides", [every]).append_column("n_accepted_unique_peptides", [own])
        is_kept = own >= request.min_peptides
        estimates.add_ranked(fido, odds, is_kept, request.decoy_ratio, sizes)
        chosen = "picked" if listed else estimates.strictest(fido)
        if picked:
            estimates.q_values["picked"] = q = picked.counted_once(odds)
            peps = np.where(np.isnan(q), np.nan, np.maximum(picked.peps, request.min_q))
            groups = groups.append_column("pep_picked", pa.array(peps, from_pandas=True))
        if permuted:
            tested = read_arrow(permuted / DECOY_FREE_FILE)
            estimates.add_decoy_free(tested["q_value"].to_numpy(), is_kept)
            groups = groups.append_column("decoy_free_score", tested["score"])
            chosen = chosen if has_decoys else "decoy_free"
        estimates.q_values = {name: np.maximum(q, request.min_q) for name, q in estimates.q_values.items()}
        table = protein_table(fido, groups, odds, estimates, chosen, listed.leaders if listed else None)
        table = annotated(table, database, sources) if database else table
        table = table.append_column("is_contaminant", [is_contaminant(table["proteins"], request.marks)])
        write_parquet(table, folder / ROWS_FILE)
        summary, of_fido = summarise(table, chosen)
        of_fido += refuted_probabilities(Ranking.of(odds, fido.is_decoy, fido.weights, request.decoy_ratio))
        return {"summary": {**summary, "pi0": estimates.pi0}, "findings": findings, "of_fido": of_fido}

    return stage.build(write)
