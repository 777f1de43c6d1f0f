"""Spectrum files and their peaks."""
