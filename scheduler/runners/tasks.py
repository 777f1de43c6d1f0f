"""Tasks, their failures, and the interface of everything that runs them."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from percogrid.engine.errors import ClusterError, PercogridError, StorageError

Result = TypeVar("Result", covariant=True)


@dataclass(frozen=True)
class Task(Generic[Result]):
    """A call that a runner makes, perhaps on another machine."""

    kind: str  # the Dask dashboard groups tasks by this
    subject: str  # and tells them apart by this
    call: Callable[[], Result]
    run: str | None = None  # the run to blame if the task fails
    size: int | None = None  # bytes of input, where small tasks are worth packing together


@dataclass(frozen=True)
class Failure:
    """What a task that has failed gives in place of its result."""

    message: str
    trace: str = ""  # only for what should not have happened
    killed_worker: bool = False


class Cancelled(PercogridError):
    """The job was told to stop."""


class Runner(Protocol):
    is_in_process: bool  # its tasks share the caller's memory

    @property
    def slots(self) -> int:
        """How many tasks run at once."""

    def run(self, tasks: Sequence[Task[Any]], on_done: Callable[[], None]) -> list[Any]:
        """Each task's result or Failure. Safe to call from several threads."""

    def cancel(self) -> None:
        """Start no more tasks; `run` raises Cancelled."""


def attempt(call: Callable[[], Any]) -> Any:
    """The call's result, or a Failure. What would fail every task alike is raised."""
    try:
        return call()
    except (StorageError, ClusterError, Cancelled):
        raise
    except PercogridError as error:
        return Failure(str(error))
    except MemoryError:
        return Failure("there was not enough memory. Give --memory-limit, so that smaller blocks are used")
    except Exception as error:
        message = f"unexpected {type(error).__name__}: {error}. Please report this, with the output of --debug"
        return Failure(message, traceback.format_exc())


class InlineRunner:
    """Runs the steps of a small dataset inside one Dask task."""

    slots = 1
    is_in_process = True

    def run(self, tasks: Sequence[Task[Any]], on_done: Callable[[], None]) -> list[Any]:
        results = []
        for task in tasks:
            results.append(attempt(task.call))
            on_done()
        return results

    def cancel(self) -> None:
        """Do nothing, since the Dask task around this runner is what gets cancelled."""
