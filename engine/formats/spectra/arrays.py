"""Unpack mzML's binary arrays, in each compression of the PSI-MS vocabulary that stands by itself."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.formats.spectra.numpress import DECODERS

Array = NDArray[Any]
Decoder = Callable[[bytes, np.dtype[Any]], Array]

_MAX_BYTES = 2**30  # of one array, once unpacked
_HEADER = 16  # of a dictionary: where its indices begin and how many values it has, in eight bytes each


def _within_limit(data: bytes) -> bytes:
    if len(data) > _MAX_BYTES:
        raise ValueError("an array of peaks unpacks to more than the limit of 1 GiB")
    return data


def _zlib(data: bytes) -> bytes:
    stream = zlib.decompressobj()
    unpacked = _within_limit(stream.decompress(data, _MAX_BYTES + 1))
    if not stream.eof:
        raise zlib.error("the data is cut off")
    return unpacked


def _zstd(data: bytes) -> bytes:
    stream = pa.CompressedInputStream(pa.BufferReader(data), "zstd")
    unpacked = bytearray()
    while len(unpacked) <= _MAX_BYTES and (piece := stream.read(2**18)):
        unpacked += piece
    return _within_limit(bytes(unpacked))


def _unshuffled(data: bytes, kind: np.dtype[Any]) -> Array:
    """Undo byte shuffling, in which the first bytes of all values stand together, then the second, and so on."""
    return np.frombuffer(np.frombuffer(data, np.uint8).reshape(kind.itemsize, -1).T.tobytes(), kind)


def _from_dictionary(data: bytes, kind: np.dtype[Any]) -> Array:
    """Decode a dictionary: the distinct values, then an index for each value in as few bytes as will do."""
    start, count = np.frombuffer(data[:_HEADER], "<u8").tolist() if data else (0, 0)
    if not count:
        return np.zeros(0, kind)
    index = np.dtype(np.min_scalar_type(count)).newbyteorder("<")
    return np.asarray(_unshuffled(data[_HEADER:start], kind)[_unshuffled(data[start:], index)])


def _predicted(method: str) -> Decoder:
    def decode(data: bytes, kind: np.dtype[Any]) -> Array:
        from psims.mzml import binary_encoding

        return np.asarray(getattr(binary_encoding, f"{method}_predict")(np.frombuffer(_zlib(data), kind)))

    return decode


def _numpress(decode: Callable[[bytes], Array], unpack: Callable[[bytes], bytes]) -> Decoder:
    return lambda data, _: decode(unpack(data))


_AFTER_NUMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "": bytes,
    " followed by zlib compression": _zlib,
    " followed by zstd compression": _zstd,
}
# By the names of the vocabulary's terms. Truncation only sets a number's last bits to 0, so there is nothing to undo.
COMPRESSIONS: dict[str, Decoder] = {
    "no compression": np.frombuffer,
    "zlib compression": lambda data, kind: np.frombuffer(_zlib(data), kind),
    "truncation and zlib compression": lambda data, kind: np.frombuffer(_zlib(data), kind),
    "truncation, delta prediction and zlib compression": _predicted("delta"),
    "truncation, linear prediction and zlib compression": _predicted("linear"),
    "zstd compression": lambda data, kind: np.frombuffer(_zstd(data), kind),
    "byte-shuffled zstd compression": lambda data, kind: _unshuffled(_zstd(data), kind),
    "dictionary-encoded zstd compression": lambda data, kind: _from_dictionary(_zstd(data), kind),
    **{
        name + then: _numpress(decode, unpack)
        for name, decode in DECODERS.items()
        for then, unpack in _AFTER_NUMPRESS.items()
    },
}


def compression_among(terms: set[str]) -> str:
    """The compression that an array's terms name. Older files name Numpress and zlib as two."""
    named = {term for term in terms if term.endswith(("compression", "encoding"))} - {"no compression"}
    name = " followed by ".join(sorted(named, key=lambda term: (term not in DECODERS, term))) or "no compression"
    if name not in COMPRESSIONS:
        raise ValueError(f"its peaks are stored by {name!r}, which percogrid does not know; convert it with msconvert")
    return name


def decoded(data: bytes, compression: str, kind: Any) -> Array:
    try:
        return COMPRESSIONS[compression](data, np.dtype(kind or np.float64))
    except (zlib.error, OSError, ValueError, IndexError) as error:
        raise ValueError(f"its peaks cannot be unpacked by {compression} ({error})") from error
