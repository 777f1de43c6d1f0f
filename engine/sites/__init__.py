"""Modified residues of proteins, with error rates of their own."""
