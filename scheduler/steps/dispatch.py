"""Run one dataset's tasks step by step, report progress, and note which stages are worth caching."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar, TypeVarTuple

from percogrid.engine.errors import PercogridError
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.stages import Stage, Store
from percogrid.scheduler.runners.tasks import Failure, Runner, Task

log = logging.getLogger("percogrid")

Result = TypeVar("Result")
Other = TypeVar("Other")
Arguments = TypeVarTuple("Arguments")

_ERRORS_SHOWN = 5


@dataclass(frozen=True)
class Progress:
    """How far a step of a dataset has come. For the job as a whole, `dataset` is None."""

    dataset: str | None
    step: str
    done: int
    total: int


OnProgress = Callable[[Progress], None]


class DatasetFailed(PercogridError):
    """The job can go on without this dataset."""


class DatasetRefused(DatasetFailed):
    """The dataset's inputs contradict each other, which the user must mend."""


class RunsFailed(PercogridError):
    """The dataset can go on without these runs."""

    def __init__(self, errors: dict[str, str]) -> None:
        super().__init__("\n".join(errors.values()))
        self.errors = errors


@dataclass
class Steps:
    """Hands one dataset's tasks to a runner.

    Here a step is one list of tasks that may run at once, with a label for the progress display. A step of the
    pipeline, such as *train*, runs several of these in turn.
    """

    dataset: str
    store: Store
    budget: Budget
    runner: Runner
    on_progress: OnProgress | None = None
    cached: list[Stage] = field(default_factory=list)  # worth reusing; only these stay once the result is published

    def stage(self, kind: str, *depends_on: object) -> Stage:
        """A stage of this dataset."""
        return self.store.stage(self.dataset, kind, *depends_on)

    def task(
        self,
        call: Callable[[Stage, *Arguments], Result],
        stage: Stage,
        *arguments: *Arguments,
        run: str | None = None,
        size: int | None = None,
    ) -> Task[Result]:
        """A task that builds a stage. `run` is blamed if it fails, and `size` is its input in bytes."""
        return Task(call.__name__, run or self.dataset, partial(call, stage, *arguments), run, size)

    def attempt(self, step: str, tasks: Sequence[Task[Result]]) -> list[Result | Failure]:
        """Run a step, and give each task's result or Failure."""
        done = -1
        lock = threading.Lock()

        def on_done() -> None:
            nonlocal done
            with lock:
                done += 1
                if self.on_progress:
                    self.on_progress(Progress(self.dataset, step, done, len(tasks)))

        if not tasks:
            return []
        on_done()
        results = self.runner.run(tasks, on_done)
        for result in results:
            if isinstance(result, Failure) and result.trace:
                log.debug("%s", result.trace)
        return results

    def run(self, step: str, tasks: Sequence[Task[Result]]) -> list[Result]:
        """Run a step, and give each task's result. Raises RunsFailed if only runs are to blame."""
        results = self.attempt(step, tasks)
        failed = [(task, result) for task, result in zip(tasks, results, strict=True) if isinstance(result, Failure)]
        for task, failure in failed:
            if task.run is None:
                raise DatasetFailed(f"{step} failed: {failure.message}")
        if failed:
            raise RunsFailed({str(task.run): f"{step} failed: {failure.message}" for task, failure in failed})
        return [result for result in results if not isinstance(result, Failure)]

    def run_or_refuse(self, step: str, tasks: Sequence[Task[Result]]) -> list[Result]:
        """Run a step without which the result would be wrong. No run is left out for its sake."""
        results = self.attempt(step, tasks)
        failures = [result for result in results if isinstance(result, Failure)]
        if failures:
            errors = [failure.message for failure in failures[:_ERRORS_SHOWN]]
            if len(failures) > _ERRORS_SHOWN:
                errors.append(f"and {len(failures) - _ERRORS_SHOWN:,} more")
            is_of_input = not any(failure.trace or failure.killed_worker for failure in failures)
            raise (DatasetRefused if is_of_input else DatasetFailed)("\n".join(errors))
        return [result for result in results if not isinstance(result, Failure)]

    def run_beside(
        self, step: str, tasks: Sequence[Task[Result]], others: Sequence[Task[Other]]
    ) -> tuple[list[Result], list[Other]]:
        """Run tasks of two kinds in one step, and give the results of each kind."""
        results: list[Any] = self.run(step, [*tasks, *others])
        return results[: len(tasks)], results[len(tasks) :]

    def run_one(
        self, step: str, call: Callable[[Stage, *Arguments], Result], stage: Stage, *arguments: *Arguments
    ) -> Result:
        """Run a step of one task."""
        return self.run(step, [self.task(call, stage, *arguments)])[0]
