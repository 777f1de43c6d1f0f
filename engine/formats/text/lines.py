"""Turn a text file, however it was saved, into blocks of whole UTF-8 lines that end in LF."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.compression import DamagedStream
from percogrid.engine.formats.text.encoding import read_utf8

MAX_LINE_BYTES = 16 * 2**20


@dataclass(frozen=True)
class TextBlock:
    """Whole lines of a file, and the number of the first."""

    data: bytes
    first_line: int
    unterminated: bool = False  # the file ends with this block, and had no final line end


def read_text(path: Path, block_bytes: int) -> Iterator[TextBlock]:
    """The file in blocks of about `block_bytes`. Raises InputError for binary or damaged content."""
    line = 1
    rest = b""
    try:
        for chunk in _with_lf(read_utf8(path, block_bytes)):
            data = rest + chunk
            _check_is_text(path, data, line)
            end = data.rfind(b"\n") + 1
            rest = data[end:]
            data = data[:end]
            if data:
                yield TextBlock(data, line)
                line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
    except DamagedStream as error:
        raise InputError.at(path, str(error), line) from error
    if rest.strip(b"\x1a"):  # DOS programs end a file with this byte
        yield TextBlock(rest.rstrip(b"\x1a") + b"\n", line, unterminated=True)


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number."""
    for block in read_text(path, 2**20):
        yield from enumerate(block.data.decode().split("\n")[:-1], block.first_line)


def first_bytes(path: Path) -> bytes:
    """The top of the file, from which its format is told. Whoever reads it later reports any damage."""
    try:
        return next(_with_lf(read_utf8(path, 2**16, errors="replace")), b"")
    except DamagedStream:
        return b""


def starts_as_xml(path: Path) -> bool:
    return first_bytes(path).lstrip().startswith(b"<")


def first_lines(path: Path, count: int) -> list[str]:
    """Up to `count` lines from the top of the file, blank ones included."""
    lines: list[str] = []
    for block in read_text(path, 2**16):
        lines += block.data.decode().split("\n")[:-1]
        if len(lines) >= count:
            break
    return lines[:count]


def _check_is_text(path: Path, data: bytes, first_line: int) -> None:
    """Refuse a NUL byte, and a line beyond the limit."""
    at = data.find(b"\0")
    if at >= 0:
        cause = (
            "holds a NUL byte, so it is a binary file, was damaged while it was written, "
            "or is UTF-16 without its byte order mark"
        )
        raise InputError.at(path, cause, first_line + data.count(b"\n", 0, at))
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        last_end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if last_end < 0:
            cause = f"the line is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB"
            raise InputError.at(path, cause, first_line + data.count(b"\n", 0, start))
        start = last_end + 1


def _with_lf(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The chunks with LF for each CRLF and CR."""
    after_cr = False
    for chunk in chunks:
        data = chunk.removeprefix(b"\n") if after_cr else chunk  # a CRLF can straddle two chunks
        after_cr = data.endswith(b"\r")
        yield data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
