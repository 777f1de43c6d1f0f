"""A place in memory for the stages of a small dataset, whose steps all run in one process.

Its files have paths like any others, so a task is the same code either way. `files.py` looks here first.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from percogrid.nodes.store.stages import Record, Stage, key_of

_ROOT = ":memory:"
_places: dict[str, dict[Path, Any]] = {}


@contextmanager
def place_in_memory() -> Iterator[Path]:
    """A folder that is never on disk. What it holds is freed at the end."""
    _places[name := uuid.uuid4().hex] = {}
    try:
        yield Path(_ROOT, name)
    finally:
        del _places[name]


def held_files(path: Path) -> dict[Path, Any] | None:
    """The contents of the place that a path lies in, by their paths; None if it is on disk."""
    parts = path.parts
    return _places[parts[1]] if parts[0] == _ROOT else None


@dataclass(frozen=True)
class HeldStage(Stage):
    """A stage in memory, as are those that depend on it."""

    def __truediv__(self, name: str) -> Path:
        return self.folder / name

    def next(self, kind: str, *depends_on: object) -> Stage:
        return HeldStage(self.store, self.folder.with_name(f"{kind}-{key_of(self.key, *depends_on)}"))

    def finished(self) -> Any:
        return _places[self.folder.parent.name].get(self.folder)

    def build(self, write: Callable[[Path], Record]) -> Record:
        if self.finished() is None:
            _places[self.folder.parent.name][self.folder] = json.loads(json.dumps(write(self.folder)))
        record: Record = self.finished()
        return record
