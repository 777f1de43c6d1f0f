"""`percogrid-percolator`, for pipelines that want the path of one program."""

from __future__ import annotations

import sys

from percogrid import cli


def percolator() -> None:
    """Run `percogrid percolator`. The program's name does not matter, so a link may give it Percolator's."""
    sys.argv.insert(1, "percolator")
    cli.main()
