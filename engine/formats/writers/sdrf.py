"""Write SDRF-Proteomics 1.1, by the template `ms-proteomics` of github.com/bigbio/proteomics-sample-metadata."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import pyarrow as pa

from percogrid.engine.chemistry.reporters import ITRAQ, KITS
from percogrid.engine.formats.writers.searches import Declared
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.naming.search_terms import known_enzyme
from percogrid.engine.summary import Tolerance
from percogrid.engine.verdict import VERDICT_COLUMN, Verdict

Cells = list[tuple[str, str]]  # by the column's name, which may repeat

SOURCE = "source name"
ORGANISM = "characteristics[organism]"
ORGANISM_PART = "characteristics[organism part]"
BIOLOGICAL_REPLICATE = "characteristics[biological replicate]"
ASSAY = "assay name"
TECHNOLOGY = "technology type"
ACQUISITION = "comment[proteomics data acquisition method]"
INSTRUMENT = "comment[instrument]"
LABEL = "comment[label]"
FRACTION = "comment[fraction identifier]"
TECHNICAL_REPLICATE = "comment[technical replicate]"
ENZYME = "comment[cleavage agent details]"
MODIFICATIONS = "comment[modification parameters]"
PRECURSOR_TOLERANCE = "comment[precursor mass tolerance]"
FRAGMENT_TOLERANCE = "comment[fragment mass tolerance]"
DATA_FILE = "comment[data file]"
VERDICT = f"comment[{VERDICT_COLUMN}]"

COLUMNS = (
    *(SOURCE, ORGANISM, ORGANISM_PART, "characteristics[cell type]", "characteristics[disease]", BIOLOGICAL_REPLICATE),
    *(ASSAY, TECHNOLOGY, ACQUISITION, INSTRUMENT, LABEL, FRACTION, TECHNICAL_REPLICATE, ENZYME, MODIFICATIONS),
    *(PRECURSOR_TOLERANCE, FRAGMENT_TOLERANCE, DATA_FILE),
)
NOT_AVAILABLE = "not available"
LABEL_FREE = "label free sample"
MASS_SPECTROMETRY = "proteomic profiling by mass spectrometry"
# The template refuses `not available` in these, so what is not known there is `unknown`.
NEVER_UNAVAILABLE = (ORGANISM, ACQUISITION, INSTRUMENT, LABEL, ENZYME)
UNKNOWN = "unknown"

_SECTIONS = (SOURCE, "characteristics[", "material type", ASSAY, TECHNOLOGY, "comment[", "factor value[")
_FOLLOWING = {0: 1, 3: 5, 4: 5}  # where a column goes that follows one of the sections which have only one
_LEADING_HASH = re.compile(rb"(?m)^#[^\t]*")


def enzyme_value(name: str) -> str:
    known = known_enzyme(name)
    return f"NT={known.name};AC={known.accession}" if known else f"NT={name.replace(';', ',')}"


def modification_value(declared: Declared) -> str:
    mod = declared.mod
    parts = {
        "NT": mod.term.name if mod.term else mod.label.replace(";", ","),
        "AC": mod.term and mod.term.accession,
        "MT": "fixed" if declared.is_fixed else "variable",
        "TA": declared.residue,
        "PP": declared.terminus and re.sub(r"^(?=[NC]-)", "Any ", declared.terminus),
        "MM": None if mod.term else f"{mod.mass:.5f}",
    }
    return ";".join(f"{key}={text}" for key, text in parts.items() if text)


def tolerance_value(tolerance: Tolerance | None) -> str:
    """SDRF has one number, so a window that is wider on one side has no value."""
    if tolerance is None or tolerance["minus"] != tolerance["plus"]:
        return ""
    return f"{tolerance['plus']:f}".rstrip("0").rstrip(".") + f" {tolerance['unit']}"


def label_value(channel: str, plex: Collection[str]) -> str:
    """A channel's label. A kit that has only one reporter of a mass names it without N or C."""
    if channel in ITRAQ:
        return f"ITRAQ{channel}"
    is_alone = set(plex) == set(KITS[6]) or (channel == "131N" and set(plex) <= set(KITS[10]))
    return f"TMT{channel.rstrip('NC') if is_alone else channel}"


def sdrf_lines(rows: Sequence[Cells], verdict: Verdict) -> Iterator[bytes]:
    """The table in pieces. A cell that a row lacks or leaves empty is not available."""
    marked = [[*row, (VERDICT, verdict.label)] if verdict.label else row for row in rows]
    numbered = [dict(_numbered(row)) for row in marked]
    columns = _in_order([*(column for row in numbered for column in row), *((name, 1) for name in COLUMNS)])
    cells = []
    for name, repeat in columns:
        missing = UNKNOWN if name in NEVER_UNAVAILABLE else NOT_AVAILABLE
        if repeat > 1:  # this row has fewer of them than another
            missing = "not applicable" if name in (ORGANISM, ENZYME, MODIFICATIONS) else missing
        cells.append(pa.array([row.get((name, repeat)) or missing for row in numbered], pa.string()))
    table = pa.table(cells, names=[name for name, _ in columns])
    for piece in tsv_lines(table.schema, [table], verdict=None):
        yield _LEADING_HASH.sub(rb'"\g<0>"', piece)  # unquoted, the row would be a comment


def _numbered(row: Cells) -> Iterator[tuple[tuple[str, int], str]]:
    seen = Counter[str]()
    for name, text in row:
        seen[name] += 1
        yield (name, seen[name]), text


def _in_order(columns: Sequence[tuple[str, int]]) -> list[tuple[str, int]]:
    """Each column once, in SDRF's sections. One such as `term source ref` stays behind the column that it is about."""
    sections: dict[tuple[str, int], int] = {}
    section = 1
    for column in columns:
        named = _section(column[0])
        section = sections.setdefault(column, _FOLLOWING.get(section, section) if named is None else named)
    # A repeat that only later rows have joins the others of its name.
    places = {column: place for place, column in enumerate(sections)}
    for name, repeat in sections:
        if name in COLUMNS:
            places[name, repeat] = places[name, 1]
    return sorted(sections, key=lambda column: (sections[column], places[column], column[1]))


def _section(name: str) -> int | None:
    return next((section for section, start in enumerate(_SECTIONS) if name.startswith(start)), None)
