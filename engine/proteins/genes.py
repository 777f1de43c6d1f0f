"""Groups of genes, with a picked FDR of their own.

A peptide that only the isoforms of one gene share is unique to that gene. So each protein is replaced by its gene in
the evidence, and the genes are then grouped and picked just as proteins are (`estimates/picked.py`). A decoy takes the
gene of its target. A protein without a gene stands for itself: it may explain peptides and its decoy counts, but it
is not listed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Groups,
    Ints,
    contiguous,
    list_lengths,
    owners_of,
    ranges,
    to_numpy,
)
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.decoys import DecoyMark, as_targets
from percogrid.engine.naming.protein_lists import collected, united_lists
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.estimates.picked import pick
from percogrid.engine.proteins.graph import ProteinGraph, build_graph

# A gene's *key* is its name, this, and its organism. That of a protein without a gene is this and its accession.
_SEPARATOR = "\t"
_UNNAMED_ORGANISM = "?"
_UNIPROT = r"[A-Z]\d[A-Z0-9]{3}\d(?:[A-Z0-9]{3}\d)?"
# One accession in its usual spellings, each shorter than the last: without the database's tag, and then without the
# version or the isoform. Only known kinds are cut, so that `entrapment|P04637` or `contig.2` takes no other's gene.
_SHORTENINGS = (
    rf"^(?:gi\|\d+\|)?(?:sp|tr|ref|gb|emb|dbj)\|([^|]+).*$|^(ENS[^|]+|{_UNIPROT}(?:-\d+)?)\|.*$",
    rf"^([A-Z]{{2}}_\d+|ENS[A-Z]+\d+|[A-Z]{{3}}\d{{5,7}})\.\d+$|^({_UNIPROT})-\d+$",
)


@dataclass(frozen=True)
class GeneSources:
    """Where genes are looked up. A protein takes those of the map, or else that of its header in the FASTA."""

    gene_map: pa.Table | None  # with `accession` and `gene`
    fasta: pa.Table | None  # with `organism` too

    def genes_of(self, accessions: pa.Array) -> pa.Table:
        """A row with `row`, `gene` and `organism` for each gene of each accession. The organism may be empty."""
        nothing = pa.table({"row": pa.array([], pa.int64()), "gene": pa.array([], pa.string())})
        found = nothing
        if self.gene_map is not None:
            rows, entries = _look_up(accessions, contiguous(self.gene_map["accession"]))
            found = pa.table({"row": rows, "gene": self.gene_map["gene"].take(entries)})
        organisms = pa.repeat("", len(accessions))
        if self.fasta is not None:
            rows, entries = _look_up(accessions, contiguous(self.fasta["accession"]))
            of_headers = pa.table({"row": rows, "gene": self.fasta["gene"].take(entries)})
            found = pa.concat_tables([found, of_headers.filter(~np.isin(rows, to_numpy(found["row"]))).drop_null()])
            entry_of_row = np.full(len(accessions), -1)
            entry_of_row[rows] = entries
            organisms = _organisms(self.fasta).take(pa.array(entry_of_row, mask=entry_of_row < 0)).fill_null("")
        return found.append_column("organism", organisms.take(found["row"]))

    def keys_of(self, accessions: pa.Array) -> pa.Array:
        """The keys of each accession's genes. Human ALB and that of the bovine contaminant are two genes."""
        found = self.genes_of(accessions)
        stated = found.filter(pc.not_equal(found["organism"], ""))
        counted = stated.group_by("gene", use_threads=False).aggregate([("organism", "count_distinct")])
        of_several = counted["gene"].filter(pc.greater(counted["organism_count_distinct"], 1))
        organisms = pc.if_else(pc.is_in(found["gene"], contiguous(of_several)), found["organism"], "")
        keys = contiguous(pc.binary_join_element_wise(found["gene"], organisms, _SEPARATOR))

        rows = to_numpy(found["row"])
        without = np.flatnonzero(np.bincount(rows, minlength=len(accessions)) == 0)
        own_keys = pc.binary_join_element_wise("", accessions.take(without), _SEPARATOR)
        return collected(pa.concat_arrays([keys, own_keys]), np.append(rows, without), len(accessions))


def _organisms(fasta: pa.Table) -> pa.ChunkedArray:
    """Each entry's organism. Where most name none, as in Ensembl, those are of one, and not of a contaminant's."""
    organisms = fasta["organism"]
    return organisms.fill_null(_UNNAMED_ORGANISM) if 2 * organisms.null_count > len(organisms) else organisms


def _look_up(accessions: pa.Array, known: pa.Array) -> tuple[Ints, Ints]:
    """Each pair of an accession and a known one that is the same, in the longest spelling in which any is."""
    rows = []
    entries = []
    pending = np.arange(len(accessions))
    for pattern in (None, *_SHORTENINGS):
        if pattern:
            accessions = pc.replace_substring_regex(accessions, pattern, r"\1\2")
            known = pc.replace_substring_regex(known, pattern, r"\1\2")
        encoded = known.dictionary_encode()
        same = Groups(to_numpy(encoded.indices))
        found = to_numpy(pc.index_in(accessions.take(pending), encoded.dictionary).fill_null(-1))
        hits = found[found >= 0]
        rows.append(np.repeat(pending[found >= 0], same.sizes[hits]))
        entries.append(same.order[ranges(same.starts[hits], same.sizes[hits])])
        pending = pending[found < 0]
        if not len(pending):
            break
    return np.concatenate(rows), np.concatenate(entries)


def _is_named(keys: pa.Array) -> Flags:
    return ~to_numpy(pc.starts_with(keys, _SEPARATOR))


def gene_names(keys: pa.Array) -> pa.Array:
    """The names of the genes in each list of keys."""
    flat = keys.flatten()
    is_named = _is_named(flat)
    names = pc.list_element(pc.split_pattern(flat.filter(is_named), _SEPARATOR), 0)
    return collected(names, owners_of(list_lengths(keys))[is_named], len(keys))


@dataclass(frozen=True)
class ProteinGenes:
    """The proteins that have a peptide, in the order of the protein graph's groups."""

    accessions: pa.Array
    groups: Ints
    is_decoy: Flags
    keys: pa.Array  # a list for each

    @classmethod
    def of(
        cls, graph: ProteinGraph, members: pa.Array, sources: GeneSources, marks: Sequence[DecoyMark]
    ) -> ProteinGenes:
        """`members` has the accessions of each group of the graph."""
        accessions = members.flatten()
        groups = owners_of(list_lengths(members))
        is_decoy = graph.is_decoy[groups]
        targets = as_targets(members, graph.is_decoy, marks).flatten()
        return cls(accessions, groups, is_decoy, sources.keys_of(targets))

    @property
    def has_gene(self) -> Flags:
        return list_lengths(gene_names(self.keys)) > 0


def keys_of_lists(proteins: pa.Array, accessions: pa.Array, keys: pa.Array) -> pa.Array:
    """The keys of the genes of each list of proteins. `keys` has those of each of the `accessions`."""
    found = to_numpy(pc.index_in(proteins.flatten(), accessions).fill_null(-1))
    owners = owners_of(list_lengths(proteins))
    return united_lists(keys.take(found[found >= 0]), owners[found >= 0], len(proteins))


@dataclass(frozen=True, kw_only=True)
class GeneRule:
    """What decides the table of genes besides the evidence. All is as for the picked protein groups."""

    marks: Sequence[DecoyMark]
    decoy_ratio: float
    min_peptides: int
    min_q: float


def gene_table(graph: ProteinGraph, picked_peps: Floats, proteins: ProteinGenes, rule: GeneRule) -> pa.Table:
    """The groups from the best, with their `keys`. Those of proteins without a gene have no `genes` and q = 1.

    `graph` is the outline of the proteins, with one entry for each pattern.
    """
    merged = _evidence_of_genes(graph, picked_peps, proteins)
    genes, keys = build_graph(merged)
    count = len(keys)
    has_gene = list_lengths(gene_names(keys)) > 0
    peps = to_numpy(merged["picked_pep"])
    picked = pick(genes, keys, rule.decoy_ratio, rule.min_peptides, peps, is_listed=has_gene)

    row_keys = united_lists(keys, picked.leaders, count)
    accessions = _proteins_of_rows(proteins, keys, genes.is_decoy, picked.leaders)
    is_set_aside = picked.explained_by >= 0
    peptides = genes.by_row(picked.leaders, is_set_aside)
    table = pa.table(
        {
            "genes": gene_names(row_keys),
            "proteins": accessions,
            "is_decoy": genes.is_decoy,
            "q_value": np.maximum(np.nan_to_num(picked.q_values, nan=1), rule.min_q),
            "pep": np.maximum(np.nan_to_num(picked.peps, nan=1), rule.min_q),
            "group": np.arange(count),
            "explained_by": pa.array(picked.explained_by, mask=~is_set_aside),
            **peptides._asdict(),
            "is_contaminant": is_contaminant(accessions, rule.marks),
            "keys": row_keys,
        }
    )
    order = np.lexsort((-peptides.n_accepted_unique_peptides, to_numpy(table["pep"]), to_numpy(table["q_value"])))
    return table.take(order[picked.leaders[order] == order])


def _evidence_of_genes(graph: ProteinGraph, picked_peps: Floats, proteins: ProteinGenes) -> pa.Table:
    of_groups = united_lists(proteins.keys, proteins.groups, len(graph.members))
    is_decoy = np.zeros(graph.patterns, np.bool_)
    is_decoy[graph.edge_patterns] = graph.is_decoy[graph.edge_groups]
    return evidence.of_outlines(
        names=united_lists(of_groups.take(graph.edge_groups), graph.edge_patterns, graph.patterns),
        is_decoy=is_decoy,
        peps=graph.entry_peps,
        counts=graph.entry_counts,
        accepted=graph.accepted,
        picked_peps=picked_peps,
    )


def _proteins_of_rows(proteins: ProteinGenes, keys: pa.Array, is_decoy: Flags, leaders: Ints) -> pa.Array:
    """The accessions behind each row. A target and its decoy have the same key, so the label is part of the look-up."""
    nodes = owners_of(list_lengths(keys))
    encoded = keys.flatten().dictionary_encode()
    row_of_key = np.zeros((2, len(encoded.dictionary)), np.int64)
    row_of_key[is_decoy[nodes].astype(np.int64), to_numpy(encoded.indices)] = leaders[nodes]
    owners = owners_of(list_lengths(proteins.keys))
    numbers = to_numpy(pc.index_in(proteins.keys.flatten(), encoded.dictionary))
    rows = row_of_key[proteins.is_decoy[owners].astype(np.int64), numbers]
    return collected(proteins.accessions.take(owners), rows, len(keys))
