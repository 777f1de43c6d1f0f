"""The command line."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys

import click

from percogrid.cli import (
    checks,
    clean,
    export,
    files,
    inspect,
    jobs,
    mascot,
    percolator,
    proteins,
    run,
    service,
    simulate,
    tokens,
)
from percogrid.cli.errors import debug_option
from percogrid.engine.allocator import keep_freed_memory
from percogrid.engine.version import VERSION


def _print_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        from percogrid.engine import kernels

        click.echo(f"percogrid, version {VERSION}")
        if not kernels.library:
            click.echo(
                "The compiled kernels are missing, so jobs are slower. Install again with a C compiler.", err=True
            )
        context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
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


for _command in (
    run.run,
    proteins.proteins,
    simulate.simulate,
    checks.check,
    checks.qvality,
    inspect.inspect,
    files.convert,
    files.database,
    export.export,
    percolator.percolator,
    mascot.mascot,
    service.serve,
    service.node,
    service.certificates,
    service.backup,
    tokens.token,
    clean.clean,
    jobs.submit,
    jobs.status,
    jobs.cancel,
    jobs.retry,
    jobs.delete,
):
    percogrid.add_command(_command)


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
    keep_freed_memory()
    sys.setswitchinterval(0.0002)  # a thread that is back from NumPy would otherwise wait 5 ms for the interpreter
    atexit.register(gc.freeze)  # the last search for cycles takes as long as writing a report
    percogrid(prog_name="percogrid")
