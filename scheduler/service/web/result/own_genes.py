"""The gene and the description of one protein. The protein table has only those of one member of each group."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.errors import InputError, PercogridError
from percogrid.engine.formats.tables.gene_map import read_gene_map
from percogrid.engine.proteins.genes import GeneSources
from percogrid.nodes.store.inputs import Inputs
from percogrid.scheduler.service.web.tables.browse import Query
from percogrid.scheduler.service.web.tables.conditions import of_proteins
from percogrid.scheduler.service.web.tables.datasets import Row, ServedDataset

_MAPS_REMEMBERED = 2


def own_genes(dataset: ServedDataset, accessions: Sequence[str]) -> dict[str, str]:
    """The genes of each target protein as a text, as far as they are certain."""
    groups = _gene_groups(dataset, accessions)
    listed = {name: {gene for row in rows for gene in row["genes"]} for name, rows in groups.items()}
    # A group of several genes and several proteins does not say which is whose.
    genes = {
        name: listed[name]
        for name, rows in groups.items()
        if all(len(row["genes"]) == 1 or len(row["proteins"]) == 1 for row in rows)
    }
    open_names = [name for name in dict.fromkeys(accessions) if name not in genes]
    genes |= _mapped(dataset, open_names)
    for name, gene in _annotated(dataset, [name for name in open_names if name not in genes]).items():
        if name not in listed or gene in listed[name]:  # or else a map has overruled the FASTA
            genes[name] = {gene}
    return {name: "; ".join(sorted(names)) for name, names in genes.items()}


def own_description(dataset: ServedDataset, accession: str, group: Row | None) -> str | None:
    members = group["proteins"] if group else [accession]
    entries = _entries(dataset, members)
    if entries:
        return entries.get(accession, {}).get("description")
    return group.get("description") if group and accession == members[0] else None


def _gene_groups(dataset: ServedDataset, accessions: Sequence[str]) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    if accessions and dataset.has("genes"):
        for piece in dataset.browser("genes", Query(), of_proteins(pa.array(accessions))).in_order():
            for row in piece.to_pylist():
                for name in set(row["proteins"]).intersection(accessions):
                    groups[name].append(row)
    return dict(groups)


def _mapped(dataset: ServedDataset, accessions: Sequence[str]) -> dict[str, set[str]]:
    """The genes that the job's map gives, if that is still the file which the job read."""
    source = dataset.summary["genes"]["gene_map"] if "genes" in dataset.summary else None
    if not (source and accessions):
        return {}
    path = Path(source["path"])
    try:
        dataset.check_readable(path)
        with dataset.confinement([path]).enforced():
            gene_map = _gene_map(path, source["bytes"], source["sha256"])
    except (PercogridError, OSError):
        return {}
    genes = defaultdict(set)
    for found in GeneSources(gene_map, None).genes_of(pa.array(accessions)).to_pylist():
        genes[accessions[found["row"]]].add(found["gene"])
    return dict(genes)


@lru_cache(maxsize=_MAPS_REMEMBERED)
def _gene_map(path: Path, size: int, sha256: str) -> pa.Table:
    inputs = Inputs([path]) if path.is_file() and path.stat().st_size == size else None
    if not inputs or inputs.hashes[0] != sha256:
        raise InputError.at(path, "was moved or changed since the job ran")
    with inputs.unchanged():
        return read_gene_map(path, [])


def _annotated(dataset: ServedDataset, accessions: list[str]) -> dict[str, str]:
    """The genes in the FASTA's entries that were kept, or else those of the groups that cannot be another's."""
    genes = {}
    for group in dataset.groups_with(accessions):
        first, *others = group["proteins"]
        if not (others and dataset.has("genes")):  # an earlier release had no map, and gave the first protein's
            genes[first] = group.get("gene")
    genes |= {name: entry["gene"] for name, entry in _entries(dataset, accessions).items() if entry["gene"]}
    return {name: gene for name, gene in genes.items() if gene and name in accessions}


def _entries(dataset: ServedDataset, accessions: Sequence[str]) -> dict[str, Row]:
    if not (accessions and dataset.has("sequences")):
        return {}
    entries = dataset.result.table("sequences", ["accession", "gene", "description"])
    found = entries.filter(pc.is_in(entries["accession"], pa.array(accessions)))
    return {entry["accession"]: entry for entry in found.to_pylist()}
