"""Readers of what is no search result: scored tables, protein lists, weights and FASTA."""
