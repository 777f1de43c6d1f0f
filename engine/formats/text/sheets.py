"""The rows of a small table that a person keeps in a spreadsheet."""

from __future__ import annotations

import csv
import unicodedata
from collections.abc import Iterator

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.header import Header
from percogrid.engine.formats.text.lines import read_lines


def sheet_rows(header: Header, problems: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each row's line, and a field for each column. Empty rows, comments and repeats of the header are passed over."""
    width = len(header.names)
    for line, fields in _records(header):
        if not any(fields) or fields[:width] == header.names:
            continue
        if any(fields[width:]):
            cause = f"{len(fields)} fields where {width} are expected; quote a name that holds a separator"
            problems.append(str(InputError.at(header.path, cause, line)))
        else:
            yield line, (fields + [""] * width)[:width]


def tidied(cell: str) -> str:
    """A description in one spelling of its accents and spaces, so that what looks equal is equal."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _records(header: Header) -> Iterator[tuple[int, list[str]]]:
    """A quoted cell may run over several lines."""
    lines = ((number, text) for number, text in read_lines(header.path) if number > header.line)

    def continued(first: int, text: str) -> Iterator[str]:
        yield text
        yield from (f" {more}" for _, more in lines)
        raise InputError.at(header.path, "a quote is opened and never closed", first)

    for number, text in lines:
        if not text.lstrip(' "').startswith("#"):
            fields = next(csv.reader(continued(number, text), delimiter=header.separator, skipinitialspace=True))
            yield number, [field.strip() for field in fields]
