"""Where a job's inputs may lie. A server reads only under its data roots."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Confinement:
    roots: tuple[Path, ...] | None = None  # None allows any place
    private: Path | None = None  # closed even inside a root, but for the roots inside it
    sealed: tuple[Path, ...] = ()  # projects' folders: customers write there, so no link may lead out of them
    name: str = "the server's data root"

    def allows(self, path: Path) -> bool:
        """Links are followed."""
        if self.roots is None:
            return True
        real = Path(os.path.realpath(path))
        if real != Path(os.path.realpath(real)):  # a loop of links had stopped it half-way
            return False
        if self._leaves_sealed(path, real):
            return False
        is_private = bool(self.private and real.is_relative_to(self.private))
        return any(
            real.is_relative_to(r) and (not is_private or r.is_relative_to(self.private or "")) for r in self.roots
        )

    def _leaves_sealed(self, path: Path, real: Path) -> bool:
        def is_inside(place: str | Path) -> bool:
            return any(Path(place).is_relative_to(folder) for folder in self.sealed)

        # By real paths, since a data root may be known under a link's name too.
        return bool(self.sealed) and not is_inside(real) and any(map(is_inside, map(os.path.realpath, path.parents)))

    def admits(self, path: Path, problems: list[str]) -> bool:
        """The message is the same whether or not the path exists."""
        is_allowed = "\0" not in str(path) and self.allows(path)
        if not is_allowed:
            problems.append(f"{path}: lies outside {self.name}")
        return is_allowed


ANYWHERE = Confinement()
