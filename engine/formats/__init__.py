"""Readers of search results and scored tables."""
