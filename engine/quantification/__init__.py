"""From intensities to the abundances of peptides and protein groups in each sample."""
