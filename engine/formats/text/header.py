"""Find the header of a delimited table, its separator, and its columns by name."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.lines import MAX_LINE_BYTES, first_lines
from percogrid.engine.formats.text.numbers import MISSING
from percogrid.engine.naming.columns import plain_name

SEPARATORS = ("\t", ",", ";", "|")
_LINES_SEARCHED = 200

# For each role that a column can have, the names it goes by, as `plain_name` spells them.
Roles = Mapping[str, Sequence[str]]

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


@dataclass(frozen=True)
class Header:
    """A table's line of column names, and what was learned from it."""

    path: Path
    line: int  # 0 when the table has no header line
    separator: str
    names: list[str]
    columns: dict[str, int]  # the position of each role that was found
    sample: list[list[str]]  # the first rows

    def holds_text(self, column: int) -> bool:
        """Whether the first rows have text in a column, and no number."""
        holds_any = False
        for row in self.sample:
            is_data = len(row) >= len(self.names) and "defaultdirection" not in row[0].casefold()
            if not is_data:
                continue
            value = row[column].casefold()
            if value not in MISSING:
                if re.match(r"[-+−]?([.,]?\d|inf|∞)|true$|false$", value):
                    return False
                holds_any = True
        return holds_any


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed fields of one line, which may be quoted as spreadsheets do it."""
    if '"' not in line:
        return list(map(str.strip, line.split(separator)))
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def find_header(path: Path, roles: Roles, required: Sequence[str], expected: str, may_repeat: str = "") -> Header:
    """The first line that names every required role. Titles and comments may stand above it.

    `expected` tells the user what the file should have looked like. Names of the pattern `may_repeat` may occur twice.
    """
    lines = first_lines(path, _LINES_SEARCHED)
    if not any(line.strip() for line in lines):
        raise InputError.at(path, "the file is empty", 1)
    nearest_line = 1
    nearest_missing = list(required)
    for number, line in enumerate(lines, 1):
        for separator in SEPARATORS:
            names = split_line(line, separator)
            columns = _columns_by_role(names, roles)
            missing = [role for role in required if role not in columns]
            if not missing:
                while not names[-1]:
                    names.pop()
                _check_distinct(path, number, [name for name in names if not re.fullmatch(may_repeat, name.lower())])
                sample = [split_line(row, separator) for row in lines[number:] if row.strip()]
                return Header(path, line=number, separator=separator, names=names, columns=columns, sample=sample)
            if len(missing) < len(nearest_missing):
                nearest_line = number
                nearest_missing = missing
    if len(nearest_missing) == len(required):
        is_binary = any(re.search(r"[\x01-\x08\x0e-\x19]", line) for line in lines)
        cause = "this is a binary file" if is_binary else "the format is unknown"
    else:
        cause = f"the header has no column {' or '.join(nearest_missing)}"
    raise InputError.at(path, f"{cause}; expected {expected}", nearest_line)


def _columns_by_role(names: list[str], roles: Roles) -> dict[str, int]:
    plain = [plain_name(name) for name in names]
    found = {role: [plain.index(name) for name in known if name in plain] for role, known in roles.items()}
    return {role: positions[0] for role, positions in found.items() if positions}


def _check_distinct(path: Path, line: int, names: list[str]) -> None:
    seen: set[str] = set()
    for name in filter(None, names):
        if name.casefold() in seen:
            raise InputError.at(path, "the header has two columns of this name; rename one", line, name)
        seen.add(name.casefold())
