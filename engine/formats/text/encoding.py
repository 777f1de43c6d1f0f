"""Turn a file's bytes into UTF-8. charset-normalizer tells the encoding."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from percogrid.engine.formats.text.compression import DamagedStream, read_chunks

# What users save: UTF-16 with its byte order mark, UTF-8 with or without one, and Windows-1252. The first that fits
# is taken. The library's own ranking is made for prose, and in tables it often prefers "Ã©" to UTF-8's "é".
_ENCODINGS = ["utf_16", "utf_8", "cp1252"]
_MAX_ADDED_CHUNKS = 16
# UTF-8's Latin and Greek letters and its signs. In Windows-1252 they would be such as "Ã¼", which nobody types.
_UTF_8_CHARACTER = re.compile(rb"[\xc2\xc3\xce\xcf][\x80-\xbf]|\xe2[\x80-\xbf]{2}|\xef\xbb\xbf")


def read_utf8(path: Path, chunk_bytes: int, errors: str = "strict") -> Iterator[bytes]:
    """The file as UTF-8, in chunks that need not be whole lines. Raises DamagedStream.

    ASCII passes as it is, so the encoding is told at the first other character, however late that comes.
    """
    chunks = read_chunks(path, chunk_bytes + chunk_bytes % 2)  # whole units of UTF-16
    for chunk in chunks:
        if chunk.isascii():
            yield chunk
        else:
            yield from _decoded(chunk, chunks, errors)


def _decoded(sample: bytes, rest: Iterator[bytes], errors: str) -> Iterator[bytes]:
    """The sample and the rest as UTF-8, in the encoding that the sample shows."""
    from charset_normalizer import from_bytes

    # A sample that ends within a character would not look like UTF-8.
    for _ in range(_MAX_ADDED_CHUNKS):
        if not sample[-1:].isascii():
            sample += next(rest, b"")
    fitting = from_bytes(sample, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    encoding = min((match.encoding for match in fitting), key=_ENCODINGS.index, default="utf_8")
    chunks = chain([sample], rest)
    is_checked = encoding == "cp1252" and errors == "strict"
    try:
        for text in codecs.iterdecode(map(_without_utf_8, chunks) if is_checked else chunks, encoding, errors):
            yield text.replace("\ufeff", "").encode()  # files that were joined have a byte order mark each
    except UnicodeDecodeError as error:
        yield error.object[: error.start].decode(error.encoding).encode()  # so that the caller counts these lines
        raise DamagedStream(
            "the file is binary or damaged, or its text is not all UTF-8, all UTF-16 or all Windows-1252; "
            "save it as UTF-8"
        ) from error


def _without_utf_8(chunk: bytes) -> bytes:
    """A chunk of Windows-1252. Nearly any bytes pass for that, so a part in UTF-8 would be garbled in silence."""
    found = _UTF_8_CHARACTER.search(chunk)
    if found:
        raise UnicodeDecodeError("cp1252", chunk, found.start(), found.end(), "is UTF-8")
    return chunk
