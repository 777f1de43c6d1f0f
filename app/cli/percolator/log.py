"""What the stand-in says on standard error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import click

from percogrid.engine.findings import Finding
from percogrid.engine.study.wording import warning_lines
from percogrid.engine.version import VERSION

# Callers take the version from between "Percolator version" and the line's last comma.
BANNER = f"Percolator version 3.08.0, as stood in for by percogrid {VERSION}"


@dataclass(frozen=True)
class Log:
    is_quiet: bool

    def say(self, line: str) -> None:
        if not self.is_quiet:
            click.echo(line, err=True)

    def note(self, text: str) -> None:
        self.say(f"Note: {text}")

    def warn(self, text: str) -> None:
        """Print a warning even when quiet, since Percolator's files have no place to say it."""
        click.echo(f"Warning: {text}", err=True)

    def findings(self, findings: Sequence[Finding]) -> None:
        for line in warning_lines({"": findings}):
            click.echo(line, err=True)
