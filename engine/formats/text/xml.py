"""XML files for lxml and pyteomics: unpacked, and with no entities of their own. lxml decodes the bytes."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.compression import DamagedStream, read_chunks
from percogrid.engine.formats.text.lines import MAX_LINE_BYTES, first_bytes

_CHUNK_BYTES = 2**16


def _chunks(path: Path) -> Iterator[bytes]:
    """The file's unpacked bytes. Raises InputError for a tag or a text beyond the limit."""
    since_last_tag = 0
    try:
        for chunk in read_chunks(path, _CHUNK_BYTES):
            since_last_tag += len(chunk)
            if since_last_tag > MAX_LINE_BYTES:
                raise InputError.at(path, f"one tag or text is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB")
            if b"<" in chunk:
                since_last_tag = 0
            yield chunk
    except DamagedStream as error:
        raise InputError.at(path, str(error)) from error


@contextmanager
def _naming_the_line(path: Path) -> Iterator[None]:
    """Turn lxml's errors into ones that name the file and the line."""
    from lxml import etree

    try:
        yield
    except etree.XMLSyntaxError as error:
        detail = re.sub(r", line \d+, column \d+.*", "", str(error.msg), flags=re.DOTALL).strip()
        if "encoding" in detail.lower():
            cause = f"the XML is not in the encoding that it declares ({detail}); save it as UTF-8, and declare that"
        else:
            cause = f"the XML is malformed or cut off: {detail}"
        raise InputError.at(path, cause, error.lineno) from error


class _RootFound(Exception):
    pass


class _UpToRoot:
    """A target for lxml's parser, which stops it at a DOCTYPE or at the root element."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def doctype(self, *_: object) -> None:
        before, found, _rest = first_bytes(self._path).partition(b"<!DOCTYPE")
        line = before.count(b"\n") + 1 if found else None
        cause = "has a DOCTYPE, which no search engine writes and which can declare entities; remove it"
        raise InputError.at(self._path, cause, line)

    def start(self, tag: str, _attributes: object) -> None:
        raise _RootFound(tag.rpartition("}")[2])

    def close(self) -> None:
        """lxml calls this when it stops."""


def root_element(path: Path) -> str:
    """The root's name. Entities can be declared only in a DOCTYPE before it, and that is refused."""
    from lxml import etree

    parser = etree.XMLParser(target=_UpToRoot(path), resolve_entities=False, no_network=True, huge_tree=True)
    try:
        with _naming_the_line(path):
            for chunk in _chunks(path):
                parser.feed(chunk)
    except _RootFound as found:
        return str(found)
    # Not `parser.close()`, which would take the beginning of a name for the root.
    raise InputError.at(path, "the XML is malformed or cut off before its first element")


class _Stream(io.RawIOBase):
    """The unpacked file. It seeks by reading again from the top, the only place that pyteomics goes back to."""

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
    """A stand-in for the PSI-MS vocabulary, which pyteomics would download only to learn value types."""

    def __getitem__(self, term: str) -> SimpleNamespace:
        return SimpleNamespace(name=term, relationship=())


@contextmanager
def xml_stream(path: Path) -> Iterator[io.RawIOBase]:
    """The file, for one pass. Parsing errors inside get its name and line."""
    from pyteomics.auxiliary import PyteomicsError

    root_element(path)
    warnings.filterwarnings("ignore", module=r"pyteomics|psims")
    try:
        with _naming_the_line(path), _Stream(path) as stream:
            yield stream
    except PyteomicsError as error:
        raise ValueError(error.message.splitlines()[0]) from error


def listed(value: Any) -> list[Any]:
    """A list of an element that may repeat. pyteomics gives it as a list, as one item, or not at all."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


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
