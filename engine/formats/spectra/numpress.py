"""Decoders for MS-Numpress, the lossy compression of mzML's arrays (Teleman et al. 2014).

pynumpress does the same, but its Linux wheels need glibc 2.34. Older farms, such as RHEL 8, would need a compiler.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from percogrid.engine.arrays import Floats, Ints

_CUT_OFF = "its Numpress data is cut off"


def decode_slof(data: bytes) -> Floats:
    """Decode short logged floats: two bytes for the scaled logarithm of each value."""
    return np.asarray(np.expm1(np.frombuffer(data, "<u2", offset=8) / _scale(data)))


def decode_pic(data: bytes) -> Floats:
    """Decode positive integers."""
    return _integers(data).astype(np.uint32).astype(np.float64)


def decode_linear(data: bytes) -> Floats:
    """Decode linear prediction: two scaled values, then how far each lies from the line through the last two."""
    first = np.frombuffer(data[8:16], "<u4").astype(np.int64)
    steps = np.cumsum(np.concatenate([np.diff(first), _integers(data[16:])]))
    return np.asarray(np.cumsum(np.concatenate([first[:1], steps])) / _scale(data))


def _scale(data: bytes) -> float:
    if len(data) < 8:
        raise ValueError(_CUT_OFF)
    return float(np.frombuffer(data, ">f8", 1)[0]) or 1.0


def _integers(data: bytes) -> Ints:
    """Unpack integers.

    Each is a half-byte that counts its leading half-bytes of 0 (or 8 plus those of 15), then the rest.
    """
    packed = np.frombuffer(data, np.uint8)
    halves = np.stack([packed >> 4, packed & 15], axis=1).ravel().astype(np.int64)
    counts = 8 - np.where(halves <= 8, halves, halves - 8)
    sizes = (counts + 1).tolist()
    starts = []
    at = 0
    while at < len(sizes) and not (at == len(sizes) - 1 and halves[at] == 0):  # a last 0 only fills its byte
        starts.append(at)
        at += sizes[at]
    if at > len(sizes):
        raise ValueError(_CUT_OFF)
    heads = np.array(starts, np.int64)
    places = np.arange(8)
    given = halves.take(heads[:, None] + 1 + places, mode="clip")
    digits = np.where(places < counts[heads, None], given, 15 * (halves[heads, None] > 8))
    return np.asarray((digits << 4 * places).sum(axis=1).astype(np.uint32).view(np.int32).astype(np.int64))


# By the names of the vocabulary's terms.
DECODERS: dict[str, Callable[[bytes], Floats]] = {
    "MS-Numpress linear prediction compression": decode_linear,
    "MS-Numpress positive integer compression": decode_pic,
    "MS-Numpress short logged float compression": decode_slof,
}
