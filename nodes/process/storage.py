"""Whether this machine still has the storage that the server has."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import write_refusal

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
        """Whether this machine has the fault too. If the server has it, no node is to blame."""
        shared.look_up([self.path])  # it may have been deleted from a third machine
        return bool(storage_fault((), [self.path]) if self.refusal else storage_fault([self.path]))


def storage_fault(to_see: Iterable[str], to_write: Iterable[str] = ()) -> StorageFault | None:
    """The first of these paths that this machine cannot see, or cannot write to."""
    for path in to_see:
        if not _can_see(path):
            return StorageFault(path)
    for folder in to_write:
        shared.look_up([folder])
        refusal = write_refusal(Path(folder))
        if refusal:
            return StorageFault(folder, refusal)
    return None


def _can_see(path: str) -> bool:
    # Path.exists would raise on a stale mount.
    if os.path.exists(path):  # noqa: PTH110
        return True
    shared.look_up([path])
    return os.path.exists(path)  # noqa: PTH110


def one_path_per_device(paths: Iterable[Path]) -> list[str]:
    """One of the paths for each file system that they lie on. A lost mount leaves its folder, but not these."""
    by_device = {}
    for path in paths:
        try:
            by_device[path.stat().st_dev] = str(path)
        except OSError:
            continue
    return list(by_device.values())


class TimedStorageCheck:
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
