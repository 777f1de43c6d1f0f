"""Choose the reader for a search result, by its content."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches import sage, tide
from percogrid.engine.formats.searches.mascot.reader import MascotReader
from percogrid.engine.formats.searches.match_reader import MatchReader
from percogrid.engine.formats.searches.mzid import MzidReader
from percogrid.engine.formats.searches.pepxml import PepXmlReader
from percogrid.engine.formats.searches.pin import PinReader
from percogrid.engine.formats.searches.pinxml import PinXmlReader
from percogrid.engine.formats.searches.records import Reader
from percogrid.engine.formats.searches.sqt import SqtReader
from percogrid.engine.formats.searches.tandem import TandemReader
from percogrid.engine.formats.text.compression import is_parquet
from percogrid.engine.formats.text.header import SEPARATORS, split_line
from percogrid.engine.formats.text.lines import first_bytes, first_lines, starts_as_xml
from percogrid.engine.formats.text.xml import root_element
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.settings import ReadSettings

SearchReader = Reader | MatchReader | MascotReader

# What a folder is searched for. A file that is named outright may have any name.
RUN_SUFFIXES = (
    *(".pin", ".pin.tsv", ".pin.txt", ".pin.csv", ".pin.tab", ".pin.xml", ".dat", ".sqt", ".mzid", ".pep.xml"),
    *(".pepxml", ".t.xml", ".tandem.xml", ".xtan.xml", ".sage.tsv", ".sage.parquet", "tide-search.txt"),
)
KNOWN_FORMATS = (
    "Percolator input (PIN or XML), Mascot .dat, SQT, mzIdentML, pepXML, X!Tandem XML, or a table of Tide or Sage"
)

_BY_ROOT: dict[str, Callable[[Path], SearchReader]] = {
    "msms_pipeline_analysis": PepXmlReader,
    "MzIdentML": MzidReader,
    "bioml": TandemReader,
    "experiment": PinXmlReader,
}
_SPECTRA = "holds spectra, not search results; search them first, and give this file with --spectra"
_OTHER_ROOTS = {
    **dict.fromkeys(("mzML", "indexedmzML", "mzXML"), _SPECTRA),
    "percolator_output": "is Percolator's output, which has no features; give the input that it was made from",
}
_LINES_SEARCHED = 50


def open_search(path: Path, settings: ReadSettings | None = None, is_paired: bool = False) -> SearchReader:
    """Raises InputError if the file is in no known format."""
    if is_parquet(path):
        return _parquet_reader(path)
    start = first_bytes(path)
    if re.search(rb"(?im)^content-type: *(multipart/mixed|application/x-mascot)", start):
        return MascotReader(path, settings or ReadSettings(), is_paired)
    if starts_as_xml(path):
        root = root_element(path)
        if root not in _BY_ROOT:
            raise InputError.at(
                path, _OTHER_ROOTS.get(root, f"is XML of an unknown kind, <{root}>; expected {KNOWN_FORMATS}")
            )
        return _BY_ROOT[root](path)
    if re.search(rb"(?m)^BEGIN IONS|^Z\s+\d+\s+[\d.]+\s*$", start):
        raise InputError.at(path, _SPECTRA)
    if re.search(rb"(?m)^H\s+SQT|^S\s+\d+\s+\d+\s+\d+\s", start):
        return SqtReader(path)
    for line in (line for line in first_lines(path, _LINES_SEARCHED) if "protein" in line.casefold()):
        for separator in SEPARATORS:
            if reader := _table_reader(path, split_line(line[:20_000], separator)):
                return reader
    return PinReader(path, KNOWN_FORMATS)


def _table_reader(path: Path, names: list[str]) -> SearchReader | None:
    plain = set(map(plain_name, names))
    if {"spectrumneutralmass", "proteinid"} <= plain:
        return tide.TideReader(path)
    return sage.SageReader(path) if {"numproteins", "hyperscore", "scannr"} <= plain and "specid" not in plain else None


def _parquet_reader(path: Path) -> SearchReader:
    try:
        reader = _table_reader(path, pq.read_schema(path).names)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError.at(path, f"the Parquet file is damaged or cut off ({error})") from error
    if reader is None:
        raise InputError.at(path, "is a Parquet file, but not Sage's; for scored PSMs, use `percogrid proteins`")
    return reader
