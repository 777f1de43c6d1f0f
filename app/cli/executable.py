"""`percogrid-percolator`, for pipelines that want the path of one program."""

from __future__ import annotations

import sys

from percogrid import cli


def percolator() -> None:
    """The name that it is called by does not matter, so a link may give it Percolator's."""
    sys.argv.insert(1, "percolator")
    cli.main()
