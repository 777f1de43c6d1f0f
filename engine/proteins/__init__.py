"""Protein inference with Fido, and protein FDR."""
