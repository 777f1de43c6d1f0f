"""The command line."""

from __future__ import annotations

import io
import os
import sys
from collections import UserDict
from importlib import import_module
from typing import Any

import click

from percogrid.cli.errors import debug_option
from percogrid.engine.version import VERSION
from percogrid.nodes.process.start_up import claim_process

# The module of `percogrid.cli` that has each command, as a function of the command's name.
_MODULES = {
    "run": "run",
    "proteins": "proteins",
    "simulate": "simulate",
    "check": "checks",
    "qvality": "checks",
    "inspect": "inspect",
    "convert": "files",
    "database": "files",
    "export": "export",
    "percolator": "percolator",
    "mascot": "mascot",
    "serve": "service",
    "node": "service",
    "certificates": "service",
    "backup": "service",
    "token": "tokens",
    "clean": "clean",
    "submit": "jobs",
    "status": "jobs",
    "cancel": "jobs",
    "retry": "jobs",
    "delete": "jobs",
}


class _Commands(UserDict[str, Any]):
    """The commands by their names. Each is loaded when it is asked for, so that a job does not wait for the others."""

    def __getitem__(self, name: str) -> Any:
        return getattr(import_module(f"percogrid.cli.{self.data[name]}"), name)


def _print_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        from percogrid.engine import kernels

        click.echo(f"percogrid, version {VERSION}")
        if not kernels.library:
            click.echo(
                "The compiled kernels are missing, so jobs are slower. Install again with a C compiler.", err=True
            )
        context.exit()


@click.group(
    commands=_Commands(_MODULES), context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and exit.",
)
@debug_option
def percogrid() -> None:
    """Rescore search results, infer proteins, and report q-values, PEPs and protein FDR.

    Exit status: 0 for a sound and complete result, 1 when some run or dataset failed, 2 for wrong usage
    or input, and 3 for a result whose error rates cannot be trusted.
    """


def _write_any_letter() -> None:
    """Let any name be printed. To a pipe or a file, Windows writes its old code page, which lacks most letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_code_page = sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ
            errors = "backslashreplace" if stream.errors == "strict" else stream.errors
            stream.reconfigure(encoding="utf-8" if is_code_page else None, errors=errors)


def main() -> None:
    _write_any_letter()
    # Tasks use one BLAS thread each. Said before NumPy loads, this also saves starting a pool of them.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "warning" if "--debug" in sys.argv else "critical")
    if sys.platform == "linux":
        # Arrow's own allocator keeps asking the kernel for fresh pages, and cannot reuse what NumPy has freed.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    claim_process()
    sys.setswitchinterval(0.0002)  # a thread that is back from NumPy would otherwise wait 5 ms for the interpreter
    percogrid(prog_name="percogrid")
