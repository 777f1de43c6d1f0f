"""Readers of the tables in which other programs give reporter or precursor intensities."""
