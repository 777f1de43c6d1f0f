"""The abundances of some items, and the tables that hold them."""

from __future__ import annotations

from typing import NamedTuple

from percogrid.engine.arrays import Floats, Ints

# The table of each level that is quantified, and the column that names its rows.
ABUNDANCE_TABLES = {
    "peptides": "peptide_abundances",
    "proteins": "protein_abundances",
    "genes": "gene_abundances",
    "sites": "site_abundances",
}
ABUNDANCE_KEYS = {"peptides": "proforma", "proteins": "group", "genes": "group", "sites": "site"}
# The tables that lead from the accepted peptides to each level, and so say what each peptide measures.
LINK_TABLES = {"proteins": "peptide_groups", "genes": "peptide_genes", "sites": "peptide_sites"}
ION_TABLE = "ion_intensities"  # what the abundances were made from, by run and before any normalisation


class Abundances(NamedTuple):
    """A row for each item that was measured in a sample, in the order of the items and then of the samples."""

    items: Ints  # such as protein groups or peptides
    samples: Ints
    log2_abundances: Floats
    n_peptides: Ints
    thinned: int = 0  # the items of which values were left out, since they seem to be of another protein
