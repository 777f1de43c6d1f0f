"""Formats that percogrid writes for other programs."""
