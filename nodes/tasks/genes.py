"""The task that infers groups of genes, and the link from the peptides to them."""

from __future__ import annotations

from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, list_lengths, to_numpy
from percogrid.engine.confidence.table import THRESHOLDS
from percogrid.engine.proteins.genes import GeneRule, ProteinGenes, gene_table, keys_of_lists
from percogrid.engine.proteins.graph import ProteinGraph
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.study.peptide_groups import LINK_COLUMNS, peptide_groups
from percogrid.engine.summary import Counts
from percogrid.nodes.store.files import ROWS_FILE, load_arrays, read_arrow, write_arrow, write_parquet
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.gene_map import load_gene_sources
from percogrid.nodes.tasks.infer import GRAPH_FILE, GROUPS_FILE, PATTERNS_FILE

_KEYS_FILE = "keys.arrow"
_ALL_GROUPS_FILE = "groups.arrow"  # also those without a gene


class WrittenGenes(TypedDict):
    targets: int  # groups
    decoys: int
    accepted: Counts
    proteins: int  # targets that have an accepted peptide
    proteins_without_gene: int  # those of them
    example: str | None  # of a target without a gene


def write_genes(
    stage: Stage, outline: Stage, gene_map: Stage | None, database: Stage | None, rule: GeneRule
) -> WrittenGenes:
    """Write the table of genes, from the outline of the protein graph."""

    def write(folder: Path) -> WrittenGenes:
        graph = load_arrays(ProteinGraph, outline / GRAPH_FILE)
        members = contiguous(read_arrow(outline / GROUPS_FILE)["proteins"])
        proteins = ProteinGenes.of(graph, members, load_gene_sources(gene_map, database), rule.marks)
        picked_peps = to_numpy(read_arrow(outline / PATTERNS_FILE)["picked_pep"])
        groups = gene_table(graph, picked_peps, proteins, rule)
        listed = _listed(groups)
        write_parquet(listed, folder / ROWS_FILE)
        # For `peptide_groups`, to which genes are as proteins. A group that is not listed is not accepted either.
        as_proteins = {name: groups[name] for name in LINK_COLUMNS} | {"proteins": groups["keys"]}
        write_arrow(pa.table(as_proteins), folder / _ALL_GROUPS_FILE)
        keys = pa.table({"accession": proteins.accessions, "keys": proteins.keys})
        write_arrow(keys.filter(~proteins.is_decoy), folder / _KEYS_FILE)

        q = to_numpy(listed["q_value"])[~to_numpy(listed["is_decoy"])]
        is_seen = (graph.per_group(graph.accepted.astype(np.float64)) > 0)[proteins.groups] & ~proteins.is_decoy
        lacks_gene = ~proteins.has_gene & ~proteins.is_decoy
        examples = proteins.accessions.filter(lacks_gene & is_seen if is_seen.any() else lacks_gene)
        return {
            "targets": len(q),
            "decoys": len(listed) - len(q),
            "accepted": {str(limit): int((q <= limit).sum()) for limit in THRESHOLDS},
            "proteins": int(is_seen.sum()),
            "proteins_without_gene": int((is_seen & lacks_gene).sum()),
            "example": examples[0].as_py() if len(examples) else None,
        }

    return stage.build(write)


def _listed(groups: pa.Table) -> pa.Table:
    """The groups that have a gene. One that is explained by a protein without a gene is left out with that."""
    has_gene = list_lengths(groups["genes"]) > 0
    is_explained_by_unlisted = pc.is_in(groups["explained_by"], contiguous(groups["group"].filter(~has_gene)))
    return groups.filter(has_gene & ~to_numpy(is_explained_by_unlisted)).drop_columns("keys")


def peptide_genes(peptides: pa.Table, genes: Stage) -> pa.Table:
    """A row for each of some accepted peptides in each of its accepted groups of genes, as in `peptide_groups`."""
    known = read_arrow(genes / _KEYS_FILE)
    keys = keys_of_lists(contiguous(peptides["proteins"]), contiguous(known["accession"]), contiguous(known["keys"]))
    with_keys = pa.table({"proforma": peptides["proforma"], "proteins": keys})
    return peptide_groups(with_keys, read_arrow(genes / _ALL_GROUPS_FILE), ACCEPTED_Q)
