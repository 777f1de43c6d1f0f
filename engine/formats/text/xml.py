"""XML files for pyteomics: unpacked, as UTF-8, and with no entities of their own."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from xml.parsers import expat

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.compression import DamagedStream
from percogrid.engine.formats.text.lines import MAX_LINE_BYTES, read_utf8

_CHUNK_BYTES = 2**16


def _chunks(path: Path) -> Iterator[bytes]:
    """The declaration is dropped, because the text is UTF-8 now whatever it says.

    A long tag is held back until it is whole, since a parser would start on it anew with each chunk.
    """
    held = list[bytes]()
    size = 0
    try:
        for number, chunk in enumerate(read_utf8(path, _CHUNK_BYTES)):
            held.append(chunk if number else re.sub(rb"^(\s*)<\?xml\s[^>]*>", rb"\1", chunk))
            size += len(chunk)
            if size > MAX_LINE_BYTES:
                raise InputError.at(path, f"one tag or text is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB")
            if b"<" in held[-1] and (number or b">" in held[-1]):
                yield b"".join(held)
                held = []
                size = 0
    except DamagedStream as error:
        raise InputError.at(path, str(error)) from error
    yield b"".join(held)


class _RootFound(Exception):
    pass


def root_element(path: Path) -> str:
    """The root's name. Entities can be declared only in a DOCTYPE before it, and that is refused."""
    parser = expat.ParserCreate("utf-8")

    def refuse(*_: object) -> None:
        cause = "has a DOCTYPE, which no search engine writes and which can declare entities; remove it"
        raise InputError.at(path, cause, parser.CurrentLineNumber)

    def stop(name: str, _: object) -> None:
        raise _RootFound(name.rpartition(":")[2])

    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = stop
    try:
        for chunk in _chunks(path):
            parser.Parse(chunk)
        parser.Parse(b"", True)
    except _RootFound as found:
        return str(found)
    except expat.ExpatError as error:
        raise InputError.at(
            path, f"the XML is malformed or cut off: {expat.ErrorString(error.code)}", error.lineno
        ) from error
    raise InputError.at(path, "the XML is empty")


class _Stream(io.RawIOBase):
    """Seeks by reading again from the top, which is the only place that pyteomics goes back to."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rewind()

    def _rewind(self) -> None:
        self._chunks = _chunks(self._path)
        self._held = b""
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._rewind()
        while self._position < offset and self.read(min(offset - self._position, _CHUNK_BYTES)):
            pass
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._held = self._held or next(filter(None, self._chunks), b"")
        count = min(len(buffer), len(self._held))
        buffer[:count] = self._held[:count]
        self._held = self._held[count:]
        self._position += count
        return count


class OfflineVocabulary:
    """Stands in for the PSI-MS vocabulary, which pyteomics would download only to learn value types."""

    def __getitem__(self, term: str) -> SimpleNamespace:
        return SimpleNamespace(name=term, relationship=())


@contextmanager
def xml_stream(path: Path) -> Iterator[io.RawIOBase]:
    """The file, for one pass. Parsing errors inside get its name and line."""
    from lxml import etree
    from pyteomics.auxiliary import PyteomicsError

    root_element(path)
    warnings.filterwarnings("ignore", module=r"pyteomics|psims")
    try:
        with _Stream(path) as stream:
            yield stream
    except etree.XMLSyntaxError as error:
        cause = re.sub(r", line \d+, column \d+.*", "", str(error.msg), flags=re.DOTALL)
        raise InputError.at(path, f"the XML is malformed or cut off: {cause}", error.lineno) from error
    except PyteomicsError as error:
        raise ValueError(error.message.splitlines()[0]) from error


def listed(value: Any) -> list[Any]:
    """pyteomics gives an element that may repeat as a list, as one item, or not at all."""
    return value if isinstance(value, list) else [] if value is None else [value]


def as_record(reader: Any, element: Any) -> dict[str, Any]:
    """An element as a reader of pyteomics gives it. Its own iterators do not tell in which section that lies."""
    record: dict[str, Any] = reader._get_info_smart(element)
    return record


def elements(path: Path, *names: str, huge_tree: bool = False) -> Iterator[Any]:
    """The lxml elements of these names, each once it is whole. It is freed when the next is asked for."""
    from lxml import etree

    with xml_stream(path) as stream:
        tags = [f"{{*}}{name}" for name in names]
        options = {"resolve_entities": False, "remove_comments": True, "huge_tree": huge_tree}
        for _, element in etree.iterparse(stream, tag=tags, **options):
            yield element
            element.clear()
            while element.getprevious() is not None:
                del element.getparent()[0]
