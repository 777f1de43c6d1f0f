"""The files of one input."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Run:
    """One search. Where it is of several spectrum files, reading makes a run of each."""

    name: str
    target: Path
    decoy: Path | None = None  # a separate decoy search
    spectra: Path | None = None
    is_named: bool = field(default=True, compare=False)  # by the user; else a folder or a glob led to it
    spectra_choices: tuple[Path, ...] = ()  # without `spectra`: the files among which its rows name theirs
    search: int | None = None  # which to read, of a file that holds several; by default all
    quantify: str | None = None  # where a manifest says that its intensities are: a path, `inputs` or `spectra`

    @property
    def searches(self) -> list[Path]:
        return [self.target, self.decoy] if self.decoy else [self.target]

    @property
    def paths(self) -> list[Path]:
        return [*self.searches, self.spectra] if self.spectra else self.searches
