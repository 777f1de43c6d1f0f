"""Run one of the server's chores in a thread, beside its routes."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def in_background(name: str, work: Callable[[], None], *stop_events: threading.Event) -> Iterator[None]:
    """Run `work` in a thread. On leaving, set the events in their order and wait for it to return."""
    thread = threading.Thread(target=work, name=f"percogrid-{name}", daemon=True)
    thread.start()
    try:
        yield
    finally:
        for event in stop_events:
            event.set()
        thread.join()
