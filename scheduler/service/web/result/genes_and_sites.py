"""The genes and sites that the page of one protein or peptide shows. A result without them gives none."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import pyarrow as pa

from percogrid.scheduler.service.web.result.own_genes import own_genes
from percogrid.scheduler.service.web.tables.browse import Query
from percogrid.scheduler.service.web.tables.conditions import of_proteins, one_of
from percogrid.scheduler.service.web.tables.datasets import Row, ServedDataset

_MOST_ROWS = 25


def gene_groups_with(dataset: ServedDataset, accessions: list[str]) -> list[Row]:
    """The groups of genes that have any of the proteins, from the best."""
    if not (accessions and dataset.has("genes")):
        return []
    rows, _ = dataset.browser("genes", Query(decoys=True), of_proteins(pa.array(accessions))).page(0, _MOST_ROWS)
    return rows


def sites_of_peptide(dataset: ServedDataset, peptide: Row) -> list[Row]:
    if not dataset.has("sites"):
        return []
    query = Query(decoys=True, peptide=peptide["proforma"])
    rows, _ = dataset.browser("sites", query, one_of("is_decoy", [peptide["is_decoy"]])).page(0, _MOST_ROWS)
    return rows


def with_genes(dataset: ServedDataset, sites: list[Row]) -> list[Row]:
    """Some sites, each with its protein's `gene`."""
    genes = own_genes(dataset, [site["protein"] for site in sites if not site["is_decoy"]])
    return [site | {"gene": genes.get(site["protein"])} for site in sites]


def sites_view(dataset: ServedDataset, accession: str) -> dict[str, Any]:
    """A protein's `sites` at any q-value in the order of its sequence, and the same as `sites_at` each position.

    A site that several proteins share is stored once, so it is moved to each of its places in this one.
    """
    sites = []
    if dataset.has("sites"):
        for piece in dataset.browser("sites", Query(decoys=True), of_proteins(pa.array([accession]))).in_order():
            for site in piece.to_pylist():
                places = zip(site["proteins"], site["positions"], strict=True)
                sites += [_moved(site, accession, position) for name, position in places if name == accession]
    sites.sort(key=lambda site: (site["position"], site["q_value"]))
    sites_at = defaultdict(list)
    for site in sites:
        sites_at[site["position"]].append(site)
    return {"sites": sites, "sites_at": dict(sites_at)}


def _moved(site: Row, accession: str, position: int) -> Row:
    """A site at one of its places. Its window and other positions hold only where it is stored."""
    if (site["protein"], site["position"]) == (accession, position):
        return site
    stored_at = {"protein": site["protein"], "position": site["position"]}
    return site | {"position": position, "window": None, "other_positions": [], "stored_at": stored_at}
