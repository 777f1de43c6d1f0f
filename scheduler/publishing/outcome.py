"""How the work on a dataset ended."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Outcome:
    """A finished result, or why there is none."""

    dataset: str
    failed_runs: dict[str, str] = field(default_factory=dict)
    error: str | None = None  # why there is no result
    draft: Path | None = None  # where the result waits, unless it is in its place already
    cached: list[Path] = field(default_factory=list)  # the stages that a later job may want
    any_read: bool = False
    is_refused: bool = False  # the error lies in what the job was given
