"""Tell a table of intensities by its content, and the run of a file by its name."""

from __future__ import annotations

import re
from itertools import islice
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.formats.intensities.flashlfq import open_flashlfq
from percogrid.engine.formats.intensities.fragpipe import open_fragpipe
from percogrid.engine.formats.intensities.masic import open_masic
from percogrid.engine.formats.intensities.maxquant import open_maxquant
from percogrid.engine.formats.intensities.plain import PEPTIDE, SCAN, open_plain
from percogrid.engine.formats.intensities.records import IntensityReader, NoIntensities
from percogrid.engine.formats.intensities.sage import open_sage
from percogrid.engine.formats.intensities.table import ParquetTable, Table
from percogrid.engine.formats.text.compression import DamagedStream, is_parquet, read_chunks
from percogrid.engine.formats.text.header import find_header
from percogrid.engine.formats.text.lines import first_bytes
from percogrid.engine.naming import columns, files

_EXPECTED = (
    "Sage's tmt.tsv or lfq.tsv, MaxQuant's evidence.txt or msms.txt, FragPipe's combined_ion.tsv, MASIC's "
    "_ReporterIons.txt, FlashLFQ's QuantifiedPeptides.tsv, a table with the columns run, peptide, charge and "
    "intensity, or one with the column scan and a column for each channel, such as 127N"
)
_OPENERS = (open_sage, open_maxquant, open_fragpipe, open_masic, open_flashlfq, open_plain)
_KEY_COLUMNS = (*PEPTIDE, *SCAN, "fullsequence")  # every table that is read has one of these

_FILE_TYPE = re.compile(r"(?<=.)\.(?:csv|tab|parquet)$", re.IGNORECASE)
_APPENDED = re.compile(r"(?<=.)[-_. ](?:reporter[-_ ]?ions|reporters?|sicstats|intensities)$", re.IGNORECASE)


def open_intensities(path: Path) -> IntensityReader:
    """The reader of a table of intensities. Only the top of the file is read.

    Raises NoIntensities for a file of another kind, and InputError for such a table that cannot be used.
    """
    table = ParquetTable(path) if is_parquet(path) else _text_table(path)
    for opener in _OPENERS:
        reader = opener(table)
        if reader:
            return reader
    if table.find(*SCAN) and table.find(*PEPTIDE):
        raise table.refusal(f"lists matches, but has no column of intensities that is known; expected {_EXPECTED}")
    raise table.refusal(f"is not a table of intensities; expected {_EXPECTED}")


def run_of_file(path: Path) -> str:
    """The run that a file is named after: `liver 1` for `liver 1_ReporterIons.txt.gz`."""
    name = _FILE_TYPE.sub("", files.plain_name(path.name))
    return files.plain_name(_APPENDED.sub("", name))  # the name may hold the spectrum file's type too


def _text_table(path: Path) -> Table:
    try:
        # Only a column that is used must have a name of its own, which its reader checks.
        header = find_header(path, {"key": _KEY_COLUMNS}, ["key"], _EXPECTED, may_repeat=".*")
    except InputError as error:
        if _may_be_damaged_table(path):
            raise
        is_workbook = "spreadsheet workbook" in str(error)
        cause = "is a workbook; save it as text" if is_workbook else "is not a table of intensities"
        raise NoIntensities.at(path, f"{cause}; expected {_EXPECTED}") from error
    return Table(header)


def _may_be_damaged_table(path: Path) -> bool:
    """Whether a file that cannot be read has the header of a table, or is cut off so early that it may have had one."""
    try:
        list(islice(read_chunks(path, 2**16), 2))
        first_line = first_bytes(path).partition(b"\n")[0].decode(errors="replace")
    except DamagedStream:
        return True
    except InputError:  # an archive or a workbook
        return False
    names = re.split(r"[\t,;|]", first_line)
    return any(columns.plain_name(name).strip('"') in _KEY_COLUMNS for name in names)
