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

from percogrid.engine.arrays import Flags
from percogrid.engine.findings import Finding
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.decoys import DecoyMark, unmarked
from percogrid.engine.proteins.graph import ProteinGraph, RowEvidence
from percogrid.engine.summary import ProteinSummary
from percogrid.nodes.store.files import load_arrays, read_arrow, write_parquet
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import annotated, protein_sizes
from percogrid.nodes.tasks.protein_graph import GRAPH_FILE, GROUPS_FILE, PATTERNS_FILE, Network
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
        from percogrid.engine.proteins.table import Estimates, has_only_shared_evidence, protein_table

        fido = network.load()
        groups = read_arrow(network.outline / GROUPS_FILE)
        odds = fido.log_odds(np.array([request.point]))[0]
        estimates = Estimates()
        findings: list[Finding] = []
        names = zip(groups["proteins"].to_pylist(), fido.is_decoy, strict=True)
        twins = [[unmarked(name, request.marks) for name in own] if is_decoy else own for own, is_decoy in names]
        sizes = protein_sizes(database, twins, fido.is_decoy, request.marks, findings) if database else None
        graph = load_arrays(ProteinGraph, network.outline / GRAPH_FILE)
        picked_peps = read_arrow(network.outline / PATTERNS_FILE)["picked_pep"].to_numpy()
        picked = pick(graph, twins, request.decoy_ratio, request.min_peptides, picked_peps)
        listed = picked if request.is_picked else None
        explained_by = listed.explaining_rows(odds) if listed else np.full(len(odds), -1)
        evidence = graph.by_row(listed.leaders if listed else np.arange(len(odds)), explained_by >= 0)
        if not listed:
            evidence = _without_grouping(evidence, fido.weights > 1)
        picked_q = picked.counted_once(odds)
        group_peps = np.where(np.isnan(picked_q), np.nan, np.maximum(picked.peps, request.min_q))
        groups = pa.table(
            {
                "proteins": groups["proteins"],
                "explained_by": pa.array(explained_by, mask=explained_by < 0),
                **evidence._asdict(),
                "pep_picked": pa.array(group_peps, from_pandas=True),
                "rests_on_shared": (odds > 0) & has_only_shared_evidence(graph),
            }
        )
        is_kept = evidence.n_accepted_unique_peptides >= request.min_peptides
        estimates.add_ranked(fido, odds, is_kept, request.decoy_ratio, sizes)
        of_picked = "picked" if fido.is_decoy.any() else "given_peps"
        estimates.q_values[of_picked] = picked_q
        chosen = of_picked if listed else estimates.strictest(fido)
        if permuted:
            tested = read_arrow(permuted / DECOY_FREE_FILE)
            estimates.add_decoy_free(tested["q_value"].to_numpy(), is_kept)
            groups = groups.append_column("decoy_free_score", tested["score"])
        estimates.q_values = {name: np.maximum(q, request.min_q) for name, q in estimates.q_values.items()}
        table = protein_table(fido, groups, odds, estimates, chosen, listed.leaders if listed else None)
        table = annotated(table, database, sources) if database else table
        table = table.append_column("is_contaminant", [is_contaminant(table["proteins"], request.marks)])
        write_parquet(table, folder / ROWS_FILE)
        summary, of_fido = summarise(table, chosen)
        of_fido += refuted_probabilities(Ranking.of(odds, fido.is_decoy, fido.weights, request.decoy_ratio))
        return {"summary": {**summary, "pi0": estimates.pi0}, "findings": findings, "of_fido": of_fido}

    return stage.build(write)


def _without_grouping(evidence: RowEvidence, is_split: Flags) -> RowEvidence:
    """The proteins of a group that is split into rows share all their peptides."""
    return evidence._replace(
        n_accepted_unique_peptides=np.where(is_split, 0, evidence.n_accepted_unique_peptides),
        n_candidate_unique_peptides=np.where(is_split, 0, evidence.n_candidate_unique_peptides),
        best_unique_pep=np.where(is_split, 1.0, evidence.best_unique_pep),
    )
