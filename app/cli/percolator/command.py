"""The command itself, which loads little so that its help comes at once."""

from __future__ import annotations

import html
import os
import sys
from pathlib import Path
from typing import Any, get_args

import click

from percogrid.cli.errors import guarded
from percogrid.cli.options import stand_in_strict_option
from percogrid.cli.percolator.flags import as_click_arguments, percolator_flags
from percogrid.cli.percolator.log import BANNER
from percogrid.engine.settings import Preset


class _PercolatorCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, as_click_arguments(args))

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write(f"{BANNER}\n\n")
        super().format_help(ctx, formatter)


def _show_help(context: click.Context, option: click.Parameter, is_given: bool) -> None:
    if not is_given:
        return
    text = BANNER if option.name == "version" else context.get_help()
    if option.name == "html":
        text = f"<html><body><pre>{html.escape(text)}</pre></body></html>"
    click.echo(text)
    if not _are_streams_merged():  # Percolator's help is on standard error, and there callers look for its version
        click.echo(BANNER, err=True)
    context.exit()


def _are_streams_merged() -> bool:
    """Whether standard output and standard error go to the same place."""
    try:
        streams = sys.stdout.fileno(), sys.stderr.fileno()
        if sys.platform == "win32":  # where pipes have no numbers, so that any two would be the same
            import ctypes
            import msvcrt

            handles = (ctypes.c_void_p(msvcrt.get_osfhandle(stream)) for stream in streams)
            return all(map(os.isatty, streams)) or bool(ctypes.windll.kernelbase.CompareObjectHandles(*handles))
        return os.path.sameopenfile(*streams)
    except OSError:
        return False


_SHOWS_HELP: dict[str, Any] = {"is_flag": True, "is_eager": True, "expose_value": False, "callback": _show_help}


@click.command(
    cls=_PercolatorCommand, add_help_option=False, short_help="Stand in for Percolator, with its flags and files."
)
@click.argument("inputs", nargs=-1, type=click.Path(path_type=Path, allow_dash=True), metavar="PIN...")
@percolator_flags
@click.option(
    "--preset",
    type=click.Choice(get_args(Preset)),
    default="classic",
    show_default=True,
    envvar="PERCOGRID_PRESET",
    show_envvar=True,
)
@click.option(
    "--leak-guard/--no-leak-guard",
    default=True,
    envvar="PERCOGRID_LEAK_GUARD",
    show_envvar=True,
    help="Leave out features that give the label away.",
)
@stand_in_strict_option
@click.option("--version", help="Show the version line and exit.", **_SHOWS_HELP)
@click.option("-html", "--html", "html", hidden=True, **_SHOWS_HELP)
@click.option("-h", "--help", help="Show this message and exit.", **_SHOWS_HELP)
@guarded
def percolator(inputs: tuple[Path, ...], **options: Any) -> None:
    """Rescore with Percolator's flags, and write its output files. The input - is standard input.

    As Percolator does, this replaces the output files that are named.
    """
    from percogrid.cli.percolator.job import stand_in

    stand_in(inputs, options)
