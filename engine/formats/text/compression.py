"""Read a file's bytes, unpacked if its content shows that it is compressed."""

from __future__ import annotations

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError

MAX_UNPACKED_BYTES = 2**40
# Real search results shrink 3 to 20 times. Small files are let through whatever their ratio.
MAX_UNPACKED_RATIO = 200
_RATIO_APPLIES_FROM = 64 * 2**20

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")


class DamagedStream(Exception):
    """Reading stopped part-way. The caller knows the line, and so words the error."""


def read_chunks(path: Path, chunk_bytes: int) -> Iterator[bytes]:
    """The unpacked content of a file, in chunks of about `chunk_bytes`."""
    with ExitStack() as stack:
        raw = stack.enter_context(open_input(path))
        unpacked = 0
        try:
            stream = stack.enter_context(_unpacking(path, raw))
            while True:
                pieces = []
                wanted = chunk_bytes
                try:
                    # Small reads, so that the lines before a fault arrive and can be counted.
                    while wanted > 0 and (piece := stream.read(wanted if stream is raw else min(wanted, 2**16))):
                        pieces.append(piece)
                        wanted -= len(piece)
                except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
                    yield b"".join(pieces)
                    raise
                if not pieces:
                    return
                unpacked += chunk_bytes - wanted
                _check_size(path, unpacked, raw.tell())
                yield b"".join(pieces)
        except EOFError as error:
            raise DamagedStream("the compressed file is cut off; copy or compress it again") from error
        except (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise DamagedStream(f"the file is damaged or cut off ({error})") from error


def _check_size(path: Path, unpacked: int, packed: int) -> None:
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError.at(path, "holds more than the limit of 1 TiB; split it into several runs")
    if unpacked > max(_RATIO_APPLIES_FROM, MAX_UNPACKED_RATIO * packed):
        raise InputError.at(
            path,
            f"unpacks to more than {MAX_UNPACKED_RATIO} times its size, the limit for compressed input; "
            "if it really is a search result, decompress it first",
        )


def _unpacking(path: Path, raw: IO[bytes]) -> IO[bytes]:
    magic = raw.read(6)
    raw.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.GzipFile(fileobj=raw))
    if magic.startswith(b"BZh") and magic[4:] in (b"1A", b"\x17r"):
        return bz2.BZ2File(raw)
    if magic == b"\xfd7zXZ\x00":
        return lzma.LZMAFile(raw)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return cast(IO[bytes], pa.CompressedInputStream(raw, "zstd"))
    if magic.startswith(b"PK\x03\x04"):
        return _only_member(path, zipfile.ZipFile(raw))
    return raw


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
