"""The species that an export names for a result, and for each of its proteins."""

from __future__ import annotations

from itertools import product

from percogrid.engine.confidence.table import THRESHOLDS
from percogrid.engine.formats.tables.fasta import Species
from percogrid.engine.formats.writers.records import Database
from percogrid.engine.study.species import species_of_proteins, species_of_samples
from percogrid.nodes.store.reader import ResultReader

_COLUMNS = ["accession", "species", "taxon"]


def species_by_protein(result: ResultReader, database: Database) -> dict[str, Species]:
    """What the FASTA says, or else what the result has kept of it. Earlier releases kept no species."""
    if database.location or not (result.has("sequences") and "species" in result.schema("sequences").names):
        entries = ((name, protein.species) for name, protein in database.proteins.items())
        return {name: species for name, species in entries if species}
    rows = result.table("sequences", _COLUMNS).to_pylist()
    return {row["accession"]: Species(row["species"], row["taxon"]) for row in rows if row["species"]}


def species_in_fasta(result: ResultReader, by_protein: dict[str, Species]) -> list[Species]:
    """The species of the accepted groups. A dataset too small to accept any goes by its peptides, and then by 5%."""
    for q, level in product(THRESHOLDS, ("proteins", "peptides")):
        if by_protein and level in result.levels:
            groups = result.table(level, ["proteins"], q)["proteins"].to_pylist()
            if groups:
                return species_of_proteins(groups, by_protein)
    return []


def species_of_result(result: ResultReader, by_protein: dict[str, Species]) -> list[Species]:
    samples = (run.get("sample", {}) for run in result.runs.values())
    return species_of_samples(samples, set(by_protein.values())) or species_in_fasta(result, by_protein)
