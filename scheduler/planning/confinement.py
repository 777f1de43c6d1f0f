"""Where a job's inputs may lie. A server reads only under its data roots."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Confinement:
    roots: tuple[Path, ...] | None = None  # None allows any place
    private: Path | None = None  # closed even inside a root, but for the roots inside it

    def allows(self, path: Path) -> bool:
        """Links are followed."""
        if self.roots is None:
            return True
        real = Path(os.path.realpath(path))
        if real != Path(os.path.realpath(real)):  # a loop of links had stopped it half-way
            return False
        is_private = bool(self.private and real.is_relative_to(self.private))
        return any(
            real.is_relative_to(r) and (not is_private or r.is_relative_to(self.private or "")) for r in self.roots
        )

    def admits(self, path: Path, problems: list[str]) -> bool:
        """The message is the same whether or not the path exists."""
        is_allowed = "\0" not in str(path) and self.allows(path)
        if not is_allowed:
            problems.append(f"{path}: lies outside the server's data root")
        return is_allowed


ANYWHERE = Confinement()
