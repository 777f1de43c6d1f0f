"""`percogrid percolator`: Percolator's own command line, files and log."""

from percogrid.cli.percolator.command import percolator

__all__ = ["percolator"]
