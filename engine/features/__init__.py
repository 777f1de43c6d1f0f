"""Features of one match: from the engine's scores, the peptide and the spectrum."""
