"""Progress on standard error: bars on a terminal, plain log lines anywhere else."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from percogrid.cli.errors import is_debug

if TYPE_CHECKING:
    from percogrid.api import Progress

log = logging.getLogger("percogrid")

_SECONDS_BETWEEN_LINES = 10
_MAX_BARS = 9


class _ToStandardError(logging.Handler):
    """A handler that looks the stream up each time, because the bars redirect it while they are shown."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        sys.stderr.write(f"{time.strftime('%H:%M:%S')} {prefix}{record.getMessage()}\n")


@contextmanager
def logging_to_terminal(quiet: bool = False) -> Iterator[None]:
    """Show percogrid's log on standard error, and silence its libraries' unless debugging."""
    handler = _ToStandardError()
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if is_debug() else logging.WARNING if quiet else logging.INFO)
    if not is_debug():
        for name in ("tornado", "asyncio", "bokeh"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def progress_display(quiet: bool) -> Iterator[Callable[[Progress], None]]:
    """Show progress meanwhile. It gives the function to pass as `on_progress`."""
    with logging_to_terminal(quiet):
        if sys.stderr.isatty() and not quiet:
            with _bars() as show:
                yield show
        else:
            yield _log_lines()


def _log_lines() -> Callable[[Progress], None]:
    last_lines: dict[str | None, float] = {}

    def show(progress: Progress) -> None:
        is_news = progress.done == 0 or progress.step in ("Done", "Failed")
        if progress.step == "Working" or (progress.dataset is None and progress.total == 1):
            return
        last = last_lines.setdefault(progress.dataset, time.monotonic())
        if is_news or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last_lines[progress.dataset] = time.monotonic()
            count = f" ({progress.done} of {progress.total})" if progress.total > 1 else ""
            log.info("%s%s%s", f"{progress.dataset}: " if progress.dataset else "", progress.step, count)

    return show


@contextmanager
def _bars() -> Iterator[Callable[[Progress], None]]:
    import rich.console
    import rich.progress as bars

    columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.MofNCompleteColumn()
    console = rich.console.Console(stderr=True)
    display = bars.Progress(bars.SpinnerColumn(), *columns, bars.TimeElapsedColumn(), console=console, transient=True)
    shown: dict[str | None, bars.TaskID] = {}
    lock = threading.Lock()

    def show(progress: Progress) -> None:
        with lock:
            if progress.step in ("Done", "Failed"):
                if progress.dataset in shown:
                    display.remove_task(shown.pop(progress.dataset))
                return
            if progress.dataset not in shown:
                if len(shown) >= _MAX_BARS or (progress.dataset is None and progress.total == 1):
                    return
                shown[progress.dataset] = display.add_task("")
            text = f"{progress.dataset}: {progress.step}" if progress.dataset else progress.step
            display.update(shown[progress.dataset], description=text, completed=progress.done, total=progress.total)

    with display:
        yield show
