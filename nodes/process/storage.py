"""Whether this machine still has the storage that the server has."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

from percogrid.nodes.store.disk import write_refusal
from percogrid.nodes.store.fresh import fresh

_HUNG_SECONDS = 60


@dataclass(frozen=True)
class StorageFault:
    """A path that a machine cannot see or, if there is a `refusal`, cannot write to."""

    path: str
    refusal: str | None = None

    def __str__(self) -> str:
        if self.refusal:
            return f"cannot write to {self.path}: {self.refusal}"
        return f"cannot see {self.path}; every worker needs the same storage under the same path"

    def holds_here(self) -> bool:
        """If it holds on the server too, no node is to blame."""
        fresh(Path(self.path))  # it may have been deleted from a third machine
        return bool(storage_fault((), [self.path]) if self.refusal else storage_fault([self.path]))


def storage_fault(to_see: Iterable[str], to_write: Iterable[str] = ()) -> StorageFault | None:
    for path in to_see:
        # Path.exists would raise on a stale mount.
        if not (os.path.exists(path) or os.path.exists(fresh(Path(path)))):  # noqa: PTH110
            return StorageFault(path)
    for folder in to_write:
        refusal = write_refusal(fresh(Path(folder)))
        if refusal:
            return StorageFault(folder, refusal)
    return None


def witnesses(paths: Iterable[Path]) -> list[str]:
    """One of the paths for each file system that they lie on. A lost mount leaves its folder, but not these."""
    by_device = {}
    for path in paths:
        try:
            by_device[path.stat().st_dev] = str(path)
        except OSError:
            continue
    return list(by_device.values())


class PatientCheck:
    """Checks storage in a thread of its own, because a call on a dead mount may never return."""

    def __init__(self) -> None:
        self._pending: asyncio.Future[object] | None = None

    async def problem(self, check: Callable[[], object]) -> str | None:
        if self._pending is None or self._pending.done():
            answer: Future[object] = Future()
            threading.Thread(target=lambda: answer.set_result(check()), daemon=True).start()
            self._pending = asyncio.wrap_future(answer)
        pending = self._pending
        await asyncio.wait([pending], timeout=_HUNG_SECONDS)
        if not pending.done():
            return f"has had no answer from its storage for {_HUNG_SECONDS} s"
        return str(pending.result()) if pending.result() else None
