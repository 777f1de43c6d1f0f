"""Run a checked job: its datasets side by side, each published as soon as it is done."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import TypeVar

from percogrid.engine.errors import InputError
from percogrid.engine.study.samples import KnownRun
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.pipeline import Recipe, process, runs_as_read
from percogrid.scheduler.planning.conflicts import conflict
from percogrid.scheduler.planning.datasets import Dataset
from percogrid.scheduler.planning.plan import Plan, refusal, unpacked_bytes
from percogrid.scheduler.planning.samples import left_over
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.publishing.output import Output, would_lose_runs
from percogrid.scheduler.publishing.overview import write_overview
from percogrid.scheduler.runners.execution import Executor
from percogrid.scheduler.runners.tasks import Failure, InlineRunner, Runner, Task
from percogrid.scheduler.steps.dispatch import OnProgress, Progress, Steps

log = logging.getLogger("percogrid")

Done = TypeVar("Done")

_FUSED_UP_TO = 128 * 2**20  # bytes of input
_NOT_REPLACED = "some of its runs failed, and an incomplete result does not replace a complete one"
_TINY = 8 * 2**20  # on a shared cluster such a dataset is one task, even alone
_OPEN_WHEN_SHARED = 256
_MAX_OPEN_DATASETS = 1024


def run_job(
    plan: Plan,
    execution: Executor,
    on_progress: OnProgress | None = None,
    on_outcome: Callable[[Outcome], None] | None = None,
    relay: OnProgress | None = None,
) -> list[Outcome]:
    """Each dataset's outcome. Raises InputError if no input at all could be read.

    A server gives `relay`, which travels with a dataset that is one task and reports its steps from the worker.
    Other jobs then keep the workers busy too, and workers come and go.
    """
    output = Output(plan.output)
    job = plan.job
    with output.claimed():
        # Another job may have finished here since the plan was made.
        conflicts = [
            conflict(plan.output, dataset, job.settings, plan.model, job.overwrite) for dataset in plan.datasets
        ]
        if any(conflicts):
            raise refusal(list(filter(None, conflicts)))
        with execution.started(output.lock_file) as (runner, budget):
            outcomes = []
            with closing(_outcomes(plan, output, runner, budget, on_progress, relay)) as finishing:
                for outcome in finishing:
                    outcomes.append(outcome)
                    if on_outcome:
                        on_outcome(outcome)
        outcomes.sort(key=lambda outcome: outcome.dataset)
        if not any(outcome.any_read for outcome in outcomes):
            raise refusal([error for outcome in outcomes for error in outcome.failed_runs.values()], InputError)
        write_overview(output, outcomes)
        output.drop_unused_runs()
    return outcomes


def _outcomes(
    plan: Plan, output: Output, runner: Runner, budget: Budget, on_progress: OnProgress | None, relay: OnProgress | None
) -> Generator[Outcome, None, None]:
    recipe = Recipe(plan.job.settings, plan.model, plan.truth, plan.job.tsv, plan.search_models)
    total = len(plan.datasets)
    report = on_progress or (lambda _: None)
    is_shared = relay is not None

    def coordinate(dataset: Dataset) -> Outcome:
        steps = Steps(dataset.name, output.store, budget, runner, on_progress)
        outcome = None
        if sum(map(unpacked_bytes, dataset.runs)) < (
            _FUSED_UP_TO if total >= max(2, runner.slots) else _TINY * is_shared
        ):
            outcome = _fused(steps, dataset, recipe, relay)
        outcome = outcome or process(steps, dataset, recipe)
        if outcome.draft and plan.job.overwrite and would_lose_runs(outcome.draft, output.folder / dataset.name):
            return replace(outcome, draft=None, error=_NOT_REPLACED)
        if outcome.draft and (aside := output.publish(dataset.name, outcome.draft, plan.job.overwrite)):
            log.info("%s: what the folder held before is kept in %s", dataset.name, aside)
        if not outcome.error:
            output.keep_only(dataset.name, outcome.kept)
        return outcome

    def read_names(dataset: Dataset) -> list[KnownRun]:
        return runs_as_read(Steps(dataset.name, output.store, budget, runner, on_progress), dataset, recipe)

    report(Progress(None, "Datasets", 0, total))
    # The threads only wait for tasks. A few more than there are slots keep every slot busy.
    with ThreadPoolExecutor(
        min(max(2 * runner.slots + 1, _OPEN_WHEN_SHARED * is_shared), _MAX_OPEN_DATASETS), "percogrid-dataset"
    ) as pool:
        try:
            datasets = plan.datasets
            if left_over(datasets):  # rows of the sample table may still mean runs that only reading will name
                read = _as_finished([pool.submit(read_names, dataset) for dataset in datasets])
                unused = left_over(datasets, [run for runs in read for run in runs])
                datasets = [replace(dataset, findings=(*dataset.findings, *unused)) for dataset in datasets]
            for done, outcome in enumerate(_as_finished([pool.submit(coordinate, d) for d in datasets]), 1):
                report(Progress(outcome.dataset, "Failed" if outcome.error else "Done", 1, 1))
                report(Progress(None, "Datasets", done, total))
                yield outcome
        except BaseException:
            runner.cancel()
            pool.shutdown(cancel_futures=True)
            raise


def _as_finished(futures: list[Future[Done]]) -> Iterator[Done]:
    """Waits in short spells, because Ctrl-C does not end an endless wait on every system."""
    finished: SimpleQueue[Future[Done]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        done = None
        while done is None:
            with suppress(Empty):
                done = finished.get(timeout=0.1)
        yield done.result()


def _fused(steps: Steps, dataset: Dataset, recipe: Recipe, relay: OnProgress | None) -> Outcome | None:
    """A whole small dataset as one task. If that kills its worker, going step by step will show why."""
    inline = replace(steps, runner=InlineRunner(), on_progress=relay, kept=[])
    [result] = steps.attempt("Working", [Task("dataset", dataset.name, partial(process, inline, dataset, recipe))])
    return None if isinstance(result, Failure) else result
