"""How much data a task holds at once. No result depends on it."""

from __future__ import annotations

import re
from dataclasses import dataclass

from percogrid.engine.errors import UsageError

_MIN_MEMORY = 250 * 10**6

_MIB = 2**20
_INTERPRETER = 160 * _MIB  # Python with NumPy, Arrow and Dask loaded
_COPIES = 12  # a task's peak, as a multiple of the table that it works on
_LARGEST_PART = 64 * _MIB  # larger parts are no faster


def parse_size(size: int | str) -> int:
    """The bytes in a size such as 800MB or 2GiB."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d\d?)?|\.\d+) *(?:([kmgt])(i?))?b?", str(size).strip().lower())
    if found is None:
        raise UsageError(f"{size!r} is not a size such as 800MB or 2GiB")
    number, prefix, binary = found.groups()
    return int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


def parse_memory(size: int | str) -> int:
    """The bytes in a memory limit, which must leave room for Python itself."""
    if parse_size(size) < _MIN_MEMORY:
        raise UsageError(
            f"a memory limit of {size} is too small: Python and its libraries alone need most of "
            f"{_MIN_MEMORY // 10**6}MB. Give a size with a unit, such as 2GiB"
        )
    return parse_size(size)


@dataclass(frozen=True)
class Budget:
    """The size of the tables and blocks that a task works on."""

    part_bytes: int = _LARGEST_PART  # of a table in memory

    @classmethod
    def within(cls, process_bytes: int | None, threads: int) -> Budget:
        """The budget of one of some threads, rounded down to a power of two so that similar limits share a cache."""
        if not process_bytes:
            return cls()
        room = max((process_bytes - _INTERPRETER) // (threads * _COPIES), 2 * _MIB)
        return cls(min(1 << room.bit_length() - 1, _LARGEST_PART))

    @property
    def block_bytes(self) -> int:
        """The text that is parsed at once. More would fall out of the processor's cache."""
        return min(self.part_bytes // 2, 4 * _MIB)
