"""A chore that the server does beside its routes."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def in_background(name: str, work: Callable[[], None], *ending: threading.Event) -> Iterator[None]:
    """On leaving, the events are set in their order, and `work` is waited for."""
    thread = threading.Thread(target=work, name=f"percogrid-{name}", daemon=True)
    thread.start()
    try:
        yield
    finally:
        for event in ending:
            event.set()
        thread.join()
