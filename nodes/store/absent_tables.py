"""Why a result lacks a table, and how the user can get it."""

from __future__ import annotations

from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.quantification.abundances import ABUNDANCE_TABLES, ION_TABLE, LINK_TABLES
from percogrid.engine.summary import Summary
from percogrid.nodes.store.abundance_matrices import LEVEL_OF_TABLE
from percogrid.nodes.store.results import has_table

_NEEDS = {
    "genes": "--gene-map, or a --fasta whose headers name genes, as those of UniProt, Ensembl and GENCODE do",
    "sites": "--fasta, and a search with variable modifications on the proteins of that file",
}


def absent_table(result: Path, summary: Summary, table: str) -> InputError:
    """The error for a table that the result does not have."""
    remedies = _remedies(result, summary, table)
    return InputError.at(result, ". ".join([f"this result has no table of {table}", *remedies]))


def _remedies(result: Path, summary: Summary, table: str) -> list[str]:
    level = LEVEL_OF_TABLE.get(table, table)
    is_abundance = table in (*ABUNDANCE_TABLES.values(), ION_TABLE)
    needs_runs = is_abundance or level in ("psms", "peptides", "sites", "peptide_runs", "protein_runs")
    if needs_runs and "runs" not in summary:
        return ["`percogrid proteins` makes none, so give the searches to `percogrid run`"]
    remedies = []
    if level in LINK_TABLES and "proteins" not in summary:
        remedies.append("It needs protein inference: a search that names proteins, and no --no-proteins")
    elif level in LINK_TABLES and table != "proteins" and not has_table(result, LINK_TABLES["proteins"]):
        remedies.append("An earlier release wrote the result, so run the job again with this one")
    if level in _NEEDS and level not in summary:
        remedies.append(f"To list {level}, a job needs {_NEEDS[level]}")
    if is_abundance and "quantification" not in summary:
        remedies.append("`percogrid run` makes abundances with --quantify")
    return remedies
