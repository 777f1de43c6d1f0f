"""Turn a text file, however it was saved, into blocks of whole UTF-8 lines that end in LF."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.compression import DamagedStream, read_chunks

MAX_LINE_BYTES = 16 * 2**20

_DECLARED_WESTERN = re.compile(rb"encoding=.(?:iso-8859-1|windows-1252|latin-?1)[\"']", re.IGNORECASE)
_guessed: ContextVar[set[Path] | None] = ContextVar("guessed", default=None)

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Read a byte that is not UTF-8 as Windows-1252, which covers Latin-1's letters."""
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("percogrid-western", _as_western)


@dataclass(frozen=True)
class TextBlock:
    data: bytes
    first_line: int
    unterminated: bool = False  # the file ends with this block, and had no final line end


def read_text(path: Path, block_bytes: int) -> Iterator[TextBlock]:
    """The file in blocks of about `block_bytes`. Raises InputError for binary or damaged content."""
    line = 1
    rest = b""
    try:
        for chunk in _with_lf(_as_utf8(read_chunks(path, block_bytes))):
            data = rest + chunk
            _check_is_text(path, data, line)
            end = data.rfind(b"\n") + 1
            data, rest = data[:end], data[end:]
            if data:
                yield TextBlock(_repaired(path, data), line)
                line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
    except DamagedStream as error:
        raise InputError.at(path, str(error), line) from error
    if rest.strip(b"\x1a"):  # DOS programs end a file with this byte
        yield TextBlock(_repaired(path, rest.rstrip(b"\x1a")) + b"\n", line, unterminated=True)


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number."""
    for block in read_text(path, 2**20):
        yield from enumerate(block.data.decode().split("\n")[:-1], block.first_line)


def read_utf8(path: Path, chunk_bytes: int) -> Iterator[bytes]:
    """The file as UTF-8, in chunks that need not be whole lines. Raises DamagedStream."""
    decoder = codecs.getincrementaldecoder("utf-8-sig")()
    is_declared = None
    for chunk in _as_utf8(read_chunks(path, chunk_bytes)):
        is_declared = bool(_DECLARED_WESTERN.search(chunk[:200])) if is_declared is None else is_declared
        state = decoder.getstate()
        try:
            text = decoder.decode(chunk)
        except UnicodeDecodeError:
            if not is_declared:
                _note_guess(path)
            decoder.setstate(state)
            decoder.errors = "percogrid-western"
            text = decoder.decode(chunk)
        yield text.encode()


@contextmanager
def guessed_encodings() -> Iterator[set[Path]]:
    """Gathers the files read inside that were not Unicode, and whose letters beyond ASCII are a guess."""
    paths = set[Path]()
    token = _guessed.set(paths)
    try:
        yield paths
    finally:
        _guessed.reset(token)


def _note_guess(path: Path) -> None:
    paths = _guessed.get()
    if paths is not None:
        paths.add(path)


def first_bytes(path: Path) -> bytes:
    """The top of the file, from which its format is told. Whoever reads it later reports any damage."""
    try:
        return next(read_utf8(path, 2**16), b"").replace(b"\r", b"\n")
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
    at = data.find(b"\0")
    if at >= 0:
        cause = "holds a NUL byte, so it is a binary file or was damaged while it was written"
        raise InputError.at(path, cause, first_line + data.count(b"\n", 0, at))
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        last_end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if last_end < 0:
            cause = f"the line is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB"
            raise InputError.at(path, cause, first_line + data.count(b"\n", 0, start))
        start = last_end + 1


def _repaired(path: Path, data: bytes) -> bytes:
    if data.isascii():
        return data
    try:
        text = data.decode()
    except UnicodeDecodeError:
        _note_guess(path)
        text = data.decode("utf-8", "percogrid-western")
    return text.replace("\ufeff", "").encode()


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKED_ENCODINGS:
        if start.startswith(mark):
            return encoding
    even = start[0:32:2]
    odd = start[1:32:2]
    if len(start) >= 8 and all(even) and not any(odd):
        return "utf-16-le"
    if len(start) >= 8 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _as_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(chunks, b"")
    encoding = _wide_encoding(first)
    if encoding is None:
        yield from chain([first], chunks)
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chain([first], chunks):
            yield decoder.decode(chunk).encode()
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise DamagedStream(f"the {encoding.upper()} text is damaged or cut off") from error


def _with_lf(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_cr = False
    for chunk in chunks:
        data = chunk.removeprefix(b"\n") if after_cr else chunk  # a CRLF can straddle two chunks
        after_cr = data.endswith(b"\r")
        yield data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
