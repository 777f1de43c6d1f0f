"""How much data a task holds at once. No result depends on it."""

from __future__ import annotations

from dataclasses import dataclass

LEAST_MEMORY = 250 * 10**6

_MIB = 2**20
_INTERPRETER = 160 * _MIB  # Python with NumPy, Arrow and Dask loaded
_COPIES = 12  # a task's peak, as a multiple of the table that it works on
_LARGEST_PART = 64 * _MIB  # larger parts are no faster


@dataclass(frozen=True)
class Budget:
    part_bytes: int = _LARGEST_PART  # of a table in memory

    @classmethod
    def within(cls, process_bytes: int | None, threads: int) -> Budget:
        """Rounded down to a power of two, so that similar limits share cached work."""
        if not process_bytes:
            return cls()
        room = max((process_bytes - _INTERPRETER) // (threads * _COPIES), 2 * _MIB)
        return cls(min(1 << room.bit_length() - 1, _LARGEST_PART))

    @property
    def block_bytes(self) -> int:
        """Of text parsed at once; more would fall out of the processor's cache."""
        return min(self.part_bytes // 2, 4 * _MIB)
