"""Turn every way that a command can end into a message and an exit status."""

from __future__ import annotations

import os
import signal
import sys
import traceback
from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from percogrid.cli.outcome import print_outcome
from percogrid.engine.errors import InputError, PercogridError, UnsoundResultError, UsageError
from percogrid.engine.statuses import FAILED, INTERRUPTED, WRONG_USAGE

# Batch systems end a job with SIGTERM. On Windows nothing can catch that, and programs send Ctrl-Break instead.
ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
_DEBUG = "percogrid.debug"


def _note_debug(context: click.Context, _: click.Parameter, value: bool) -> None:
    context.meta[_DEBUG] = value or context.meta.get(_DEBUG, False)


debug_option = click.option(
    "--debug", is_flag=True, expose_value=False, callback=_note_debug, help="Show tracebacks and Dask's own log."
)


def is_debug() -> bool:
    return bool(click.get_current_context().meta.get(_DEBUG))


def guarded(command: Callable[..., int | None]) -> Callable[..., None]:
    """Give a command --debug, and exit with the status that it returns."""

    @debug_option
    @wraps(command)
    def wrapper(**options: Any) -> None:
        for ending in ENDINGS:
            signal.signal(ending, signal.default_int_handler)
        try:
            status = command(**options)
        except KeyboardInterrupt:
            click.echo("Stopped. Finished work is kept: run the same command again to go on.", err=True)
            os._exit(INTERRUPTED)  # without waiting for threads, whose drafts the next job clears away
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            status, message = explained(error)
            click.echo(f"Error: {message}", err=True)
            if options.get("prints_outcome"):
                print_outcome(status, error=message)
        sys.exit(status or 0)

    return wrapper


def explained(error: Exception) -> tuple[int, str]:
    """The exit status and the message."""
    if is_debug():
        traceback.print_exc()
    if isinstance(error, UnsoundResultError):
        return error.status, str(error)
    if isinstance(error, PercogridError):
        return WRONG_USAGE if isinstance(error, UsageError | InputError) else FAILED, str(error)
    return FAILED, f"unexpected {type(error).__name__}: {error}. Please report this, with the output of --debug."
