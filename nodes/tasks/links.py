"""The tables that lead from the accepted peptides to their groups of proteins and of genes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.study.peptide_groups import LINK_COLUMNS, peptide_groups
from percogrid.nodes.store.files import ROWS_FILE, read_arrow, read_parquet, write_arrow, write_measurements
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.genes import peptide_genes

_ACCEPTED_FILE = "accepted-proteins.arrow"
_OF_PROTEINS_FILE = "peptide-groups.part"
_OF_GENES_FILE = "peptide-genes.part"


def save_accepted(peptides: pa.Table, folder: Path) -> None:
    """Store a range of the accepted peptides, until their groups are known."""
    write_arrow(peptides.select(["proforma", "proteins"]), folder / _ACCEPTED_FILE)


def load_accepted(stage: Stage) -> pa.Table:
    return read_arrow(stage / _ACCEPTED_FILE)


def write_links(ranges: Sequence[pa.Table], proteins: pa.Table, genes: Stage | None, folder: Path) -> None:
    """Write one part of `peptide_groups`, and of `peptide_genes` if there are genes."""
    of_proteins = pa.concat_tables(peptide_groups(peptides, proteins, ACCEPTED_Q) for peptides in ranges)
    write_measurements(of_proteins, folder / _OF_PROTEINS_FILE)
    if genes:
        of_genes = pa.concat_tables(peptide_genes(peptides, genes) for peptides in ranges)
        write_measurements(of_genes, folder / _OF_GENES_FILE)


def link_peptides(stage: Stage, sources: Sequence[Stage], proteins: Stage, genes: Stage | None) -> None:
    """Link all peptides of scored tables at once. Those of a dataset's runs are linked while they are counted."""

    def write(folder: Path) -> None:
        table = read_parquet(proteins / ROWS_FILE, LINK_COLUMNS)
        write_links(list(map(load_accepted, sources)), table, genes, folder)

    stage.fill(write)


def link_tables(stages: Sequence[Stage], has_genes: bool) -> dict[str, list[Path]]:
    """The parts of the tables that these stages hold."""
    tables = {"peptide_groups": [stage / _OF_PROTEINS_FILE for stage in stages]}
    if has_genes:
        tables["peptide_genes"] = [stage / _OF_GENES_FILE for stage in stages]
    return tables
