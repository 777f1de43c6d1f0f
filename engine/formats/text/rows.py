"""Read the rows of a delimited table in blocks, when one column may run on over extra fields.

Arrow's CSV parser wants the same number of fields on every line. So NumPy first finds every
separator, joins the extra fields by a control character, and blanks the lines that are not rows. No step loops
over rows in Python, except for quoted fields.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from percogrid.engine import kernels
from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, contiguous, ranges, strings_of
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.text.header import Header, split_line
from percogrid.engine.formats.text.lines import MAX_LINE_BYTES, TextBlock, read_text
from percogrid.engine.formats.text.numbers import MISSING_AS_WRITTEN, parse_numbers
from percogrid.engine.naming.proteins import FIELD_END
from percogrid.engine.naming.splicing import copied_spans, trimmed

_TAB = ord("\t")
_LF = ord("\n")
_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(frozen=True)
class Layout:
    """Which columns to read, by position."""

    texts: Sequence[int]
    numbers: Sequence[int]
    run_on: int  # takes a line's extra fields
    aside: tuple[int, str] | None = None  # lines with this word in this column are not rows
    optional: int = 0  # so many of the last columns may be left off a line
    spans_lines: bool = False  # a quoted field may hold line breaks, which are read as spaces


@dataclass
class Rows:
    """One block of a table. A column is looked up by its role."""

    header: Header
    lines: Ints  # each row's line in the file
    asides: list[tuple[int, list[str]]]  # line and fields
    findings: list[Finding]
    columns: dict[int, pa.Array] = field(default_factory=dict)

    def __getitem__(self, role: str) -> pa.Array:
        return self.columns[self.header.columns[role]]

    def error(self, column: int, row: int, cause: str) -> InputError:
        return InputError.at(self.header.path, cause, int(self.lines[row]), self.header.names[column])

    def require(self, role: str, is_valid: Flags, complaint: str) -> None:
        """Refuse the first row that is not valid, quoting its value."""
        if not is_valid.all():
            row = int(is_valid.argmin())
            value = self[role][row].as_py()
            shown = "an empty value" if value in (None, "") else repr(value)[:60]
            raise self.error(self.header.columns[role], row, f"{shown} {complaint}")


def read_rows(header: Header, layout: Layout, block_bytes: int) -> Iterator[Rows]:
    """The rows under a header: texts trimmed, numbers as doubles that are null where missing."""
    blocks = read_text(header.path, block_bytes)
    for block in _with_closed_quotes(blocks) if layout.spans_lines else blocks:
        text = _unfolded(block, header) if layout.spans_lines and b'"' in block.data else _tab_separated(block, header)
        padded = _padded(text, len(header.names), layout.optional)
        rows = None if block.unterminated else _plain_rows(padded, block.first_line, header, layout)
        rows = rows or _any_rows(_Lines(padded, block.first_line), header, layout, block.unterminated)
        if len(rows.lines):
            rows.columns |= {at: trimmed(rows.columns[at]) for at in layout.texts}
            if FIELD_END.encode() in text:  # a quoted tab parts proteins, and is a space in any other field
                others = set(layout.texts) - {layout.run_on}
                rows.columns |= {at: pc.replace_substring(rows.columns[at], FIELD_END, " ") for at in others}
        yield rows


def _any_rows(lines: _Lines, header: Header, layout: Layout, unterminated: bool) -> Rows:
    """The rows of a block, whatever else it holds."""
    rows = _select_rows(lines, header, layout, unterminated)
    if len(rows.lines):
        lines.join_extra_fields(len(header.names), layout.run_on)
        _parse(lines.data, rows, layout)
    return rows


def _plain_rows(text: bytes, first_line: int, header: Header, layout: Layout) -> Rows | None:
    """The rows of a block in one walk over its bytes, or None unless each line under the header is plainly a row."""
    width = len(header.names)
    odd_starts = _odd_starts(header, layout)
    texts = set(layout.texts) - set(layout.numbers)
    if not (kernels.library and layout.numbers and texts.issuperset(column for column, _ in odd_starts)):
        return None
    above = max(header.line + 1 - first_line, 0)
    start = 0
    for _ in range(above):
        start = text.find(b"\n", start) + 1 or len(text)
    data = np.frombuffer(text, np.uint8)[start:]
    count = int(np.count_nonzero(data == _LF))
    fields = _plain_fields(data, count, width, layout) if count else None
    if not fields or any(len(_beginning_with(data, fields.spans[at][0], word)) for at, word in odd_starts):
        return None
    last_line = text[text.rfind(b"\n", 0, -1) + 1 : -1].decode()
    if _is_total([value.strip() for value in last_line.split("\t")]):
        return None
    columns = fields.columns(data)
    if width - 1 in texts:  # whose bytes are a copy, and hold the tabs of any extra fields
        last = np.frombuffer(columns[width - 1].buffers()[2], np.uint8)
        tabs = np.flatnonzero(last == _TAB)
        if len(tabs) and layout.run_on != width - 1:
            return None
        last[tabs] = ord(FIELD_END)
    return Rows(header, first_line + above + np.arange(count), asides=[], findings=[], columns=columns)


def _odd_starts(header: Header, layout: Layout) -> list[tuple[int, str]]:
    """The columns and beginnings that may show a line to be no row."""
    header_starts = [f"{header.names[0]}{end}" for end in "\t "] if header.names[0] else []
    starts = [(0, word) for word in ("#", " ", *header_starts)]
    return [*starts, layout.aside] if layout.aside else starts


def _beginning_with(data: NDArray[np.uint8], places: Ints, word: str) -> Ints:
    """Which of the places begin a word, in any letter case."""
    first, *others = word.encode()
    found = np.flatnonzero(data.take(places, mode="clip") | 0x20 == first | 0x20)
    for offset, letter in enumerate(others, 1):
        if len(found):
            found = found.compress(data.take(places[found] + offset, mode="clip") | 0x20 == letter | 0x20)
    return found


def _tab_separated(block: TextBlock, header: Header) -> bytes:
    """The block with tabs as its separators, and without quotes."""
    data = block.data
    separator = header.separator
    if b'"' not in data:
        return data if separator == "\t" else data.replace(separator.encode(), b"\t")
    lines = (split_line(line, separator) for line in data.decode().split("\n"))
    return "\n".join("\t".join(value.replace("\t", FIELD_END) for value in line) for line in lines).encode()


def _with_closed_quotes(blocks: Iterable[TextBlock]) -> Iterator[TextBlock]:
    """The blocks, each joined to the next if it ends inside a quoted field."""
    held = None
    for block in blocks:
        held = TextBlock(held.data + block.data, held.first_line, block.unterminated) if held else block
        if held.data.count(b'"') % 2 == 0 or len(held.data) > 2 * max(len(block.data), MAX_LINE_BYTES):
            yield held
            held = None
    if held:
        yield held


def _unfolded(block: TextBlock, header: Header) -> bytes:
    """Each row on one line. Empty lines follow a row that had several, so that the others keep their numbers."""
    reader = csv.reader((f"{line} " for line in block.data.decode().split("\n")[:-1]), delimiter=header.separator)
    rows = []
    lines_read = 0
    for fields in reader:
        line = "\t".join(value.strip().replace("\t", FIELD_END) for value in fields)
        rows.append(line + "\n" * (reader.line_num - lines_read))
        lines_read = reader.line_num
    return "".join(rows).encode()


def _padded(text: bytes, width: int, optional: int) -> bytes:
    """The lines, with the last columns added where up to `optional` of them are left off."""
    if not optional:
        return text
    lines = ((line, width - 1 - line.count(b"\t")) for line in text.split(b"\n"))
    return b"\n".join(line + b"\t" * lacking if lacking <= optional else line for line, lacking in lines)


class _Lines:
    """A block's bytes, to be edited in place, with the position of every field."""

    def __init__(self, text: bytes, first_line: int) -> None:
        self.data: NDArray[np.uint8] = np.frombuffer(text, np.uint8).copy()
        self.field_ends: Ints = np.flatnonzero(self.data <= _LF)
        kinds = self.data[self.field_ends]
        if kinds.min() < _TAB:  # other control characters are text
            self.field_ends = self.field_ends[kinds >= _TAB]
            kinds = kinds[kinds >= _TAB]
        last_fields = np.flatnonzero(kinds == _LF)
        self.widths = np.diff(last_fields, prepend=-1)
        self.first_fields = last_fields - self.widths + 1
        self.ends = self.field_ends[last_fields]
        self.starts = np.concatenate([[0], self.ends[:-1] + 1])
        self.numbers = first_line + np.arange(len(last_fields))

    def fields(self, line: int) -> list[str]:
        text = self.data[self.starts[line] : self.ends[line]].tobytes().decode()
        return [value.strip() for value in text.split("\t")]

    def starting_with(self, column: int, word: str) -> Ints:
        """The lines on which a column begins with a word, in any letter case."""
        lines = np.flatnonzero(self.widths > column)
        at = self.field_ends[self.first_fields[lines] + column - 1] + 1 if column else self.starts[lines]
        return lines[_beginning_with(self.data, at, word)]

    def drop(self, lines: Ints) -> None:
        """Blank these lines, so that the parser skips them."""
        self.data[ranges(self.starts[lines], self.ends[lines] - self.starts[lines])] = _LF
        self.widths[lines] = 0

    def join_extra_fields(self, width: int, run_on: int) -> None:
        """Give every line `width` fields, by joining its extra ones to the column `run_on`."""
        lines = np.flatnonzero(self.widths > width)
        extra = self.widths[lines] - width
        if run_on < width - 1:
            # Empty fields at the end of a line are padding; they do not move the later columns.
            padded = np.arange(len(lines))
            at = self.ends[lines] - 1
            while len(padded):
                is_padding = (extra[padded] > 0) & (self.data[at] == _TAB)
                padded = padded[is_padding]
                at = at[is_padding]
                self.data[at] = ord(" ")
                extra[padded] -= 1
                at = at - 1
        self.data[self.field_ends[ranges(self.first_fields[lines] + run_on, extra)]] = ord(FIELD_END)


def _select_rows(lines: _Lines, header: Header, layout: Layout, unterminated: bool) -> Rows:
    """Drop the lines that are not rows, and refuse those that are too short to be one."""
    path = header.path
    width = len(header.names)
    is_row = (lines.numbers > header.line) & (lines.ends - lines.starts >= lines.widths)
    is_odd = lines.widths < width
    for column, word in _odd_starts(header, layout):
        is_odd[lines.starting_with(column, word)] = True

    asides = []
    findings = []
    names = [name.casefold() for name in header.names]
    for line in np.flatnonzero(is_row & is_odd).tolist():
        fields = lines.fields(line)
        number = int(lines.numbers[line])
        folded = [value.casefold() for value in fields]
        if layout.aside and layout.aside[1].casefold() in folded[layout.aside[0] :][:1]:
            asides.append((number, fields))
        elif folded[:width] == names:
            joined = "the header line occurs again, as if files had been joined. They count as one run."
            findings.append(warning("joined-files", joined, "Give different runs as separate files."))
        elif any(fields) and not (fields[0].startswith("#") and sum(map(bool, fields)) * 2 <= width):
            if len(fields) >= width:
                continue
            cause = "the file is cut off" if unterminated else "the line is cut off or a field is missing"
            raise InputError.at(path, f"{len(fields)} fields where {width} are expected: {cause}", number)
        is_row[line] = False

    last = np.flatnonzero(is_row)[-1:]
    if len(last) and _is_total(lines.fields(last[0])):
        totals = f"line {lines.numbers[last[0]]} holds the totals of the columns, and is left out."
        findings.append(warning("dropped-rows", totals))
        is_row[last] = False
    if unterminated and is_row[-1]:
        message = f"line {lines.numbers[-1]}, the last, has no line end."
        findings.append(warning("unterminated-file", message, "Check that the file is complete."))
    lines.drop(np.flatnonzero(~is_row))
    return Rows(header, lines.numbers[is_row], asides, findings)


def _is_total(fields: list[str]) -> bool:
    """Whether a line is a spreadsheet's row of totals: one word, sums under the numbers, and nothing else."""
    words = [value for value in fields if re.search(r"[^\W\d_eE]", value)]
    return "" in fields and len(words) == 1 and words[0].casefold().rstrip(":") in _TOTALS


def _parse(data: NDArray[np.uint8], rows: Rows, layout: Layout) -> None:
    """Fill `rows.columns`, by the fastest parser that accepts the block's numbers."""

    def read(number_type: pa.DataType) -> dict[int, pa.Array]:
        types = {str(at): pa.string() for at in layout.texts} | {str(at): number_type for at in layout.numbers}
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(data) + 1,
                column_names=[str(at) for at in range(len(rows.header.names))],
            ),
            pyarrow.csv.ParseOptions(delimiter="\t", quote_char=False),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=MISSING_AS_WRITTEN, check_utf8=False
            ),
        )
        return {int(name): contiguous(table[name]) for name in types}

    fields = _plain_fields(data, len(rows.lines), len(rows.header.names), layout)
    try:
        rows.columns = fields.columns(data) if fields else read(pa.float64())
    except pa.ArrowInvalid:
        rows.columns = read(pa.string())
        rows.columns |= parse_numbers({at: rows.columns[at] for at in layout.numbers}, rows.error)


@dataclass(frozen=True)
class _Fields:
    """What the C kernel found in a block, by column."""

    numbers: dict[int, Floats]
    spans: dict[int, tuple[Ints, Ints]]  # where each text starts and ends

    def columns(self, data: NDArray[np.uint8]) -> dict[int, pa.Array]:
        columns = {at: pa.array(values) for at, values in self.numbers.items()}
        for at, (starts, ends) in self.spans.items():
            columns[at] = strings_of(copied_spans(data, starts, ends), bounds_of(ends - starts))
        return columns


def _plain_fields(data: NDArray[np.uint8], count: int, width: int, layout: Layout) -> _Fields | None:
    """The fields as the C kernel parses them, or None if it cannot.

    It is several times faster than Arrow, but knows only plain decimal numbers.
    """
    if not kernels.library:
        return None
    numbered = sorted(set(layout.numbers))
    texts = sorted(set(layout.texts) - set(layout.numbers))
    slots = np.full((2, width), -1, np.int64)
    slots[0, numbered] = np.arange(len(numbered))
    slots[1, texts] = np.arange(len(texts))
    numbers = np.empty((len(numbered), count))
    spans = np.empty((2, len(texts), count), np.int64)
    if not kernels.library.read_fields(data, len(data), count, width, *slots, numbers, *spans):
        return None
    return _Fields(
        numbers=dict(zip(numbered, numbers, strict=True)),
        spans={at: (starts, ends) for at, starts, ends in zip(texts, *spans, strict=True)},
    )
