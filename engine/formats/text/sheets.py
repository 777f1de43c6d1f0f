"""The rows of a small table that a person keeps in a spreadsheet. A line that may be a row is read, or it is named."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.text.header import Header, split_line
from percogrid.engine.formats.text.lines import read_lines
from percogrid.engine.naming.columns import plain_name

# What a spreadsheet shows for a formula that failed: #N/A, #REF!, #DIV/0!, #NAME?, and their like in other languages.
FORMULA_ERROR = re.compile(r"#(?:N/[AD]|NV|[^\W_][\w/]*[!?])", re.IGNORECASE)

_QUOTE_ADVICE = 'Remove the quote, or write a cell that holds one as "5"" plate"'
_LINES_NAMED = 20


@dataclass(frozen=True)
class Sheet:
    """What stands below a header."""

    rows: list[tuple[int, list[str]]]  # each row's line, and a field for each column
    findings: list[Finding]


def read_sheet(header: Header, required: Sequence[str], problems: list[str]) -> Sheet:
    """Read the rows under a header, without empty ones, comments and repeats of the header.

    `required` are the roles that every row fills.
    """
    width = len(header.names)
    needed = [header.columns[role] for role in required]
    names = [plain_name(name) for name in header.names]
    rows = []
    doubtful = []
    for line, text, fields in _records(header, max(*needed, 1)):
        cells = (fields + [""] * width)[:width]
        if not any(fields) or [plain_name(cell) for cell in cells] == names:
            continue
        if fields[0].startswith("#"):
            fills_row = all(cells[at] for at in needed) and any(cells[1:])
            if not fills_row or _is_sentence(text.replace('"', ""), header.separator):
                continue
            if text.lstrip(" ").startswith("#") and not FORMULA_ERROR.fullmatch(fields[0]):
                doubtful.append(line)
                continue
        if any(fields[width:]):
            cause = f"{len(fields)} fields where {width} are expected; quote a name that holds a separator"
            problems.append(str(InputError.at(header.path, cause, line)))
        else:
            rows.append((line, cells))
    return Sheet(rows, [_rows_as_comments(header, doubtful)] if doubtful else [])


def tidied(cell: str) -> str:
    """A description in one spelling of its accents and spaces, so that what looks equal is equal."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _is_sentence(comment: str, separator: str) -> bool:
    """Whether a comment is such as `# by Ann, 2024`, whose commas are no separators."""
    return bool(re.match(r"\s*#+ +[^\W\d]", comment)) and comment.count(separator) == comment.count(f"{separator} ")


def _rows_as_comments(header: Header, lines: list[int]) -> Finding:
    named = ", ".join(f"line {line}" for line in lines[:_LINES_NAMED])
    if len(lines) > _LINES_NAMED:
        named += f" and {len(lines) - _LINES_NAMED:,} more"
    return warning(
        "rows-as-comments",
        f"{header.path.name}: what begins with # is left out as a comment, though it has the cells of a row: {named}.",
        'If such a line is a row, put its first cell in quotes, as in "#13".',
    )


def _records(header: Header, least_separators: int) -> Iterator[tuple[int, str, list[str]]]:
    """Each record's first line, by number and as text, and its fields. A quoted cell may run over several lines."""
    lines = read_lines(header.path)
    separator = header.separator
    heading = next(text for number, text in lines if number == header.line)
    is_padded = f"{separator} " in heading

    def continued(first: int, text: str) -> Iterator[str]:
        yield text
        yield from (f"\n{more}" for _, more in lines)
        raise InputError.at(header.path, f"a quote is opened and never closed. {_QUOTE_ADVICE}", first)

    for number, text in lines:
        if text.lstrip(" ").startswith("#"):  # a quote in a comment opens nothing
            yield number, text, split_line(text, separator)
            continue
        fields = next(csv.reader(continued(number, text), delimiter=separator, skipinitialspace=True))
        has_prose_commas = separator != "\t" and not is_padded and f"{separator} " not in text.partition('"')[0]
        for cell in fields:
            separators = cell.count(separator) - (cell.count(f"{separator} ") if has_prose_commas else 0)
            if "\n" in cell and separators >= least_separators:
                last = number + sum(field.count("\n") for field in fields)
                cause = f"a quote makes one cell of all up to line {last}, which looks like further rows"
                raise InputError.at(header.path, f"{cause}. {_QUOTE_ADVICE}", number)
            if cell.strip(" ") == separator:
                cause = "two lone quotes make one cell of the separator between them"
                raise InputError.at(header.path, f"{cause}. If they mean “as above”, write the values out", number)
        yield number, text, [field.replace("\n", " ").strip() for field in fields]
