"""Features of matches: from the engine's scores, the peptide, the spectrum and the run."""
