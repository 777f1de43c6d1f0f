"""Choose the reader for a search result."""

from __future__ import annotations

from pathlib import Path

from percogrid.engine.formats.pin import PinReader
from percogrid.engine.formats.psms import Reader

# What a folder is searched for. A file that is named outright may have any name.
RUN_SUFFIXES = (".pin", ".pin.tsv", ".pin.txt", ".pin.csv", ".pin.tab")


def open_run(path: Path) -> Reader:
    """Read the header of a search result. Raises InputError if it is in no known format."""
    return PinReader(path)
