"""The files that percogrid reads and writes."""
