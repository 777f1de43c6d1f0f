"""Choose the reader for a search result, by its content."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.encyclopedia import EncyclopediaReader
from percogrid.engine.formats.searches.idparquet import FOLDER_SUFFIX, IdParquetReader
from percogrid.engine.formats.searches.idxml import IdXmlReader
from percogrid.engine.formats.searches.mascot.reader import MascotReader
from percogrid.engine.formats.searches.match_reader import MatchReader
from percogrid.engine.formats.searches.maxquant import MaxQuantReader
from percogrid.engine.formats.searches.msgf import MsgfReader
from percogrid.engine.formats.searches.mzid import MzidReader
from percogrid.engine.formats.searches.other_files import ROOTS, SPECTRA, UNSUPPORTED_ROOTS, NoSearchResult, recognised
from percogrid.engine.formats.searches.pepxml import PepXmlReader
from percogrid.engine.formats.searches.pin import PinReader
from percogrid.engine.formats.searches.pinxml import PinXmlReader
from percogrid.engine.formats.searches.records import Reader
from percogrid.engine.formats.searches.sage import SageReader
from percogrid.engine.formats.searches.sqt import SqtReader
from percogrid.engine.formats.searches.tandem import TandemReader
from percogrid.engine.formats.searches.tide import TideReader
from percogrid.engine.formats.text.compression import is_parquet, raw_start
from percogrid.engine.formats.text.header import SEPARATORS, split_line
from percogrid.engine.formats.text.lines import first_bytes, first_lines
from percogrid.engine.formats.text.xml import root_element
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.naming.labels import LABEL_COLUMNS
from percogrid.engine.settings import ReadSettings

SearchReader = Reader | MatchReader | MascotReader

# What a folder is searched for. A file that is named outright may have any name.
RUN_SUFFIXES = (
    *(".pin", ".pin.tsv", ".pin.txt", ".pin.csv", ".pin.tab", ".pin.xml", ".dat", ".sqt", ".mzid", ".pep.xml"),
    *(".pepxml", ".t.xml", ".tandem.xml", ".xtan.xml", ".sage.tsv", ".sage.parquet", "tide-search.txt"),
    *(".idxml", FOLDER_SUFFIX, "msms.txt", ".features.txt", "tide-search.target.txt", "tide-search.decoy.txt"),
    *("_msgfplus_syn.txt", "_syn.txt", "_msgfplus.tsv", ".msgf.tsv", "formattedforpercolator.tab"),
)
KNOWN_FORMATS = (
    "Percolator input (PIN or XML), Mascot .dat, SQT, mzIdentML, pepXML, idXML, idparquet, X!Tandem XML, "
    "MaxQuant's msms.txt, or a table of Tide, Sage, MS-GF+ or EncyclopeDIA"
)

_BY_ROOT: dict[str, Callable[[Path], SearchReader]] = {
    "msms_pipeline_analysis": PepXmlReader,
    "MzIdentML": MzidReader,
    "IdXML": IdXmlReader,
    "bioml": TandemReader,
    "experiment": PinXmlReader,
}
_BY_COLUMNS: dict[str, Callable[[Path], SearchReader]] = {
    "spectrumneutralmass proteinid": TideReader,
    "denovoscore msgfscore peptide": MsgfReader,
    "numproteins hyperscore scannr": SageReader,
    "rawfile scannumber modifiedsequence deltascore": MaxQuantReader,
    "peptidoform precursorcharge observedmz psmmetavalues": IdParquetReader,
}
_PIN_COLUMNS = ({"specid", "psmid"}, {"label"}, {"scannr"}, {"peptide", "peptides"}, {"proteins"})
_FLANKED_PEPTIDE = re.compile(r"\t\S\.\S+\.\S\t")
_LINES_SEARCHED = 200
_SENTENCE = re.compile(rb"[^\t]*?\w+ \w+ \w+ \w+[^\t]*")
_MASCOT_START = b"mime-version:"


class _UnknownFormat(NoSearchResult):
    pass


def open_search(path: Path, settings: ReadSettings | None = None, is_paired: bool = False) -> SearchReader:
    """The reader for a search result.

    Raises InputError if the file is in no known format, and NoSearchResult if it holds something else.
    """
    settings = settings or ReadSettings()
    if is_parquet(path):
        return _parquet_reader(path)
    start = first_bytes(path)
    lines = b"\n" + start  # a line feed is found many times sooner than `^` is
    if re.search(rb"\n(?i:content-type: *(multipart/mixed|application/x-mascot))", lines):
        return MascotReader(path, settings, is_paired)
    if start.lstrip().startswith(b"<"):
        return _xml_reader(path, start)
    if re.search(rb"(?m)\n(BEGIN IONS|Z\s+\d+\s+[\d.]+\s*$)", lines):
        raise NoSearchResult.at(path, SPECTRA)
    if re.search(rb"\n(H\s+SQT|S\s+\d+\s+\d+\s+\d+\s)", lines):
        return SqtReader(path)
    known = recognised(raw_start(path)) or recognised(start)
    if known:
        raise known[0].at(path, known[1])
    if re.search(rb"[\x00-\x08\x0e-\x19]", start[:4096]) and not re.search(rb"(?i)label|peptide", start[:4096]):
        # Many programs write a binary .dat. Under another name of a search result, it is one that was damaged.
        kind = InputError if _is_named_as_run(path) or not start.strip(b"\0") else NoSearchResult
        cause = "is a binary file, was damaged while it was written, or is UTF-16 without its byte order mark"
        raise kind.at(path, f"{cause}; expected {KNOWN_FORMATS}")
    try:
        return _text_reader(path, settings)
    except _UnknownFormat as error:
        if _is_cut_off(path, start):
            raise InputError.at(path, "the file is cut off within its header, and holds no matches") from error
        raise


def _is_named_as_run(path: Path) -> bool:
    return any(suffix in path.name.lower() for suffix in RUN_SUFFIXES if suffix != ".dat")


def _is_cut_off(path: Path, start: bytes) -> bool:
    """Whether a file that is too short to tell its format is the beginning of a search result."""
    lines = list(filter(None, start.strip().lower().splitlines())) or [b""]
    if _MASCOT_START.startswith(lines[0]) or lines[0].startswith(_MASCOT_START):
        return len(lines) < 3
    # Under the name of a run, a line that is no sentence is taken for the names of columns.
    names = [line for line in lines if not line.startswith((b"#", b"sep="))]
    return _is_named_as_run(path) and len(names) <= 1 and not any(map(_SENTENCE.fullmatch, names))


def _xml_reader(path: Path, start: bytes) -> SearchReader:
    root = "html" if re.match(rb"(?i)\s*<(!doctype )?html", start) else root_element(path)
    if root in UNSUPPORTED_ROOTS:
        raise InputError.at(path, UNSUPPORTED_ROOTS[root])
    if root == "html" and b"mascot" in start.lower() and b"</html" not in start.lower():
        raise InputError.at(path, "is a Mascot search in a web page that is cut off within its header")
    if root not in _BY_ROOT:
        raise NoSearchResult.at(path, ROOTS.get(root, f"is XML of an unknown kind, <{root}>; expected {KNOWN_FORMATS}"))
    return _BY_ROOT[root](path)


def _text_reader(path: Path, settings: ReadSettings) -> SearchReader:
    lines = [line[:100_000] for line in first_lines(path, _LINES_SEARCHED) if line.strip()]
    if not lines:
        raise InputError.at(path, "the file is empty", 1)
    for line in lines:
        for separator in (separator for separator in SEPARATORS if separator in line):
            columns = set(map(plain_name, split_line(line, separator)))
            reader = _table_reader(path, columns)
            if reader:
                return reader
            if columns >= {"td", "scannr", "sequence"}:
                return EncyclopediaReader(path, settings)
            is_labelled = not columns.isdisjoint(LABEL_COLUMNS)
            if sum(bool(columns & names) for names in _PIN_COLUMNS) >= 3 - (is_labelled and "peptide" in columns):
                return PinReader(path, settings)
    rows = [line for line in lines if "defaultdirection" not in line.lower()]
    are_matches = [line.count("\t") >= 5 and bool(_FLANKED_PEPTIDE.search(line)) for line in rows]
    if 2 * sum(are_matches) > len(rows) and are_matches[0]:
        raise InputError.at(path, "looks like Percolator input that has lost its header line", 1)
    first = " ".join(lines[0].split())[:60]
    raise _UnknownFormat.at(path, f"the format is unknown (it begins {first!r}); expected {KNOWN_FORMATS}", 1)


def _table_reader(path: Path, columns: set[str]) -> SearchReader | None:
    for names, reader in _BY_COLUMNS.items():
        # A PIN may have any engine's columns as features. MS-GF+'s own table has a SpecID too, but no label.
        is_pin = "label" in columns if reader is MsgfReader else "specid" in columns
        if columns.issuperset(names.split()) and not is_pin:
            return reader(path)
    known = recognised(b"", columns)
    if known:
        raise known[0].at(path, known[1])
    return None


def _parquet_reader(path: Path) -> SearchReader:
    try:
        with open_input(path) as handle:
            columns = pq.read_schema(handle).names
        reader = _table_reader(path, set(map(plain_name, columns)))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError.at(path, f"the Parquet file is damaged or cut off ({error})") from error
    if reader is None:
        raise NoSearchResult.at(
            path, "is a Parquet file, but not Sage's or OpenMS's; for scored PSMs, use `percogrid proteins`"
        )
    return reader
