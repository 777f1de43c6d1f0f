"""The task that stores a map of genes, and what the protein table takes from it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, list_lengths, owners_of, to_numpy
from percogrid.engine.findings import Finding
from percogrid.engine.formats.tables.gene_map import read_gene_map
from percogrid.engine.proteins.genes import GeneSources
from percogrid.engine.summary import InputFile
from percogrid.nodes.store.files import read_arrow, write_arrow
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.stages import Stage, Store
from percogrid.nodes.tasks.fasta import load_entries

_MAP_FILE = "map.arrow"


@dataclass(frozen=True)
class StoredGeneMap:
    """A map of genes in the store."""

    stage: Stage
    input: InputFile
    findings: list[Finding]


def store_gene_map(store: Store, path: Path) -> StoredGeneMap:
    """Read a map of genes into the store."""
    inputs = Inputs([path], store)
    stage = store.run_stage("gene-map", inputs.hashes)

    def write(folder: Path) -> list[Finding]:
        findings: list[Finding] = []
        with inputs.unchanged():
            write_arrow(read_gene_map(path, findings), folder / _MAP_FILE)
        return findings

    return StoredGeneMap(stage, inputs.described[0], stage.build(write))


def load_gene_sources(gene_map: Stage | None, database: Stage | None) -> GeneSources:
    return GeneSources(
        gene_map=read_arrow(gene_map / _MAP_FILE) if gene_map else None,
        fasta=load_entries(database) if database else None,
    )


def with_mapped_genes(proteins: pa.Table, gene_map: Stage) -> pa.Table:
    """A protein table whose `gene` is the first that the map has for a target row, or else that of the FASTA."""
    members = contiguous(proteins["proteins"])
    found = load_gene_sources(gene_map, None).genes_of(members.flatten())
    found = found.sort_by([("row", "ascending"), ("gene", "ascending")])
    first = np.full(len(proteins), len(found))
    np.minimum.at(first, owners_of(list_lengths(members))[to_numpy(found["row"])], np.arange(len(found)))
    genes = found["gene"].take(pa.array(first, mask=(first == len(found)) | to_numpy(proteins["is_decoy"])))
    if "gene" not in proteins.column_names:
        return proteins.append_column("gene", genes)
    return proteins.set_column(proteins.schema.get_field_index("gene"), "gene", pc.coalesce(genes, proteins["gene"]))
