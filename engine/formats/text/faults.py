"""Say where in a file its reader met something that the format does not allow."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from percogrid.engine.errors import InputError


class FaultLocator:
    """Keeps the place that a reader has reached, to say where a file is not as its format demands."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self._kind = path, kind
        self.line: int | None = None
        self.record: str | None = None

    @contextmanager
    def faults(self) -> Iterator[None]:
        try:
            yield
        except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            cause = "a field is missing" if isinstance(error, IndexError) else cause[:200]
            where = f"at or after {self.record}, " if self.record else ""
            raise InputError.at(
                self.path, f"{where}the {self._kind} is damaged or cut off: {cause}", self.line
            ) from error
