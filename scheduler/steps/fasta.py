"""Digest the protein database, which completes each peptide's proteins and describes the groups, and read its genes.

The readers are `fasta.py` and `gene_map.py` in `engine/formats/tables/`, and `engine/proteins/sequences.py` finds
peptides in the sequences.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

from percogrid.engine.settings import Settings
from percogrid.nodes.tasks.fasta import DigestedDatabase, digest_database
from percogrid.nodes.tasks.gene_map import StoredGeneMap, store_gene_map
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps


def read_database(steps: Steps, fasta: Path | None, settings: Settings) -> DigestedDatabase | None:
    """The digested FASTA, if one is given and proteins are to be inferred."""
    if not (fasta and settings.proteins):
        return None
    task = Task("digest", fasta.name, partial(digest_database, steps.store, fasta, settings.proteins.enzyme))
    [database] = steps.run("Reading the FASTA", [task])
    steps.cached.append(database.stage)
    return database


def read_gene_map(steps: Steps, path: Path | None, settings: Settings) -> StoredGeneMap | None:
    """The stored map of genes, if one is given and proteins are to be inferred."""
    if not (path and settings.proteins):
        return None
    task = Task("gene map", path.name, partial(store_gene_map, steps.store, path))
    [stored] = steps.run_or_refuse("Reading the genes", [task])
    steps.cached.append(stored.stage)
    return stored
