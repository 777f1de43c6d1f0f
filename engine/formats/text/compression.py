"""Read a file's bytes, unpacked if its content shows that it is compressed."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from io import BufferedReader
from pathlib import Path
from typing import IO

from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError

MAX_UNPACKED_BYTES = 2**40
# Real search results shrink 3 to 20 times. Small files are let through whatever their ratio.
MAX_UNPACKED_RATIO = 200
_RATIO_APPLIES_FROM = 64 * 2**20

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")

_ZIP_START = b"PK\x03\x04"
# A compressed file is read in small pieces, so that the lines before a fault arrive and can be counted.
_PIECE_BYTES = 2**16


class DamagedStream(Exception):
    """A fault that stopped the reading part-way. The caller knows the line, and so words the error."""


def read_chunks(path: Path, chunk_bytes: int) -> Iterator[bytes]:
    """The unpacked content of a file, in chunks of `chunk_bytes`. Raises DamagedStream."""
    with ExitStack() as stack:
        opened = stack.enter_context(open_input(path))
        # The same open file without its name: given a name, xopen believes the ending instead of the content.
        packed = stack.enter_context(open(opened.fileno(), "rb", closefd=False))
        pieces = list[bytes]()
        unpacked_bytes = 0
        try:
            stream = stack.enter_context(_unpacking(path, packed))
            piece_bytes = chunk_bytes if stream is packed else _PIECE_BYTES
            while piece := stream.read(min(piece_bytes, chunk_bytes - unpacked_bytes % chunk_bytes)):
                pieces.append(piece)
                unpacked_bytes += len(piece)
                _check_size(path, unpacked_bytes, packed.tell())
                if unpacked_bytes % chunk_bytes == 0:
                    yield b"".join(pieces)
                    pieces = []
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each codec has a class of its own, and xopen's codecs differ by platform
            yield b"".join(pieces)
            if isinstance(error, EOFError):
                raise DamagedStream("the compressed file is cut off; copy or compress it again") from error
            raise DamagedStream(f"the file is damaged or cut off ({error})") from error
        if pieces:
            yield b"".join(pieces)


def _check_size(path: Path, unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise InputError.at(path, "holds more than the limit of 1 TiB; split it into several runs")
    if unpacked_bytes > max(_RATIO_APPLIES_FROM, MAX_UNPACKED_RATIO * packed_bytes):
        raise InputError.at(
            path,
            f"unpacks to more than {MAX_UNPACKED_RATIO} times its size, the limit for compressed input; "
            "if it really is a search result, decompress it first",
        )


def _unpacking(path: Path, packed: BufferedReader) -> IO[bytes]:
    from xopen import xopen

    if packed.peek().startswith(_ZIP_START):  # an archive of files, which xopen does not read
        return _only_member(path, zipfile.ZipFile(packed))
    return xopen(packed, "rb", threads=0)  # with threads, it would start programs such as pigz


def _only_member(path: Path, archive: zipfile.ZipFile) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError.at(path, "is a spreadsheet workbook; save it as tab-separated text or CSV")
    if len(names) != 1:
        raise InputError.at(path, f"is a zip archive of {len(names)} files; unpack it first")
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError) as error:
        raise InputError.at(path, "is an encrypted or unusual zip archive; unpack it first") from error


def raw_start(path: Path) -> bytes:
    """The first bytes as they are on disk, which tell a binary format."""
    try:
        with open_input(path) as handle:
            return handle.read(64)
    except OSError as error:
        raise InputError.at(path, f"cannot be opened: {error.strerror}") from error


def is_parquet(path: Path) -> bool:
    return raw_start(path).startswith(b"PAR1")
