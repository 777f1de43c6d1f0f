"""Say where in a file its reader met something that the format does not allow."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from percogrid.engine.errors import InputError


class FaultLocator:
    """The place that a reader has reached, for errors about a file that is not as its format demands."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path = path
        self._kind = kind
        self.line: int | None = None
        self.record: str | None = None

    @contextmanager
    def faults(self) -> Iterator[None]:
        """Turn what a parser raises inside into an InputError that names the file and the place."""
        try:
            yield
        except ImportError as error:
            raise InputError.at(self.path, f"reading it needs the Python package {error.name}; install that") from error
        except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
            where = f"at or after {self.record}, " if self.record else ""
            raise InputError.at(self.path, f"{where}the {self._kind} {_cause(error)}", self.line) from error


def _cause(error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"lacks {error}, which percogrid needs"
    if isinstance(error, IndexError):
        return "lacks a field, or points to a place that does not exist"
    if isinstance(error, ValueError | ArithmeticError):
        number = re.match(r"(?:could not convert string to float|invalid literal for int.*?): (.*)", str(error))
        return f"has {number[1][:60]} where a number should be" if number else f"cannot be used: {str(error)[:200]}"
    return (
        f"is built in a way that percogrid does not know ({str(error)[:200]}). "
        "If it is as the search engine wrote it, please report this"
    )
