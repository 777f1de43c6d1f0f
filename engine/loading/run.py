"""The files of one run."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Run:
    """One search of one spectrum file."""

    name: str
    target: Path
    decoy: Path | None = None  # a separate decoy search
    spectra: Path | None = None
    is_named: bool = field(default=True, compare=False)  # by the user; else a folder or a glob led to it

    @property
    def searches(self) -> list[Path]:
        return [self.target, self.decoy] if self.decoy else [self.target]

    @property
    def paths(self) -> list[Path]:
        return [*self.searches, self.spectra] if self.spectra else self.searches
