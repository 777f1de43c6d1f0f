"""The estimates of the protein FDR."""
