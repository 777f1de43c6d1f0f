"""One parser for each thing that files name: a spectrum, a peptide, a protein, a decoy and a column."""
