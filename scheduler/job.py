"""Run a checked job: its datasets side by side, each published as soon as it is done."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import TypeVar

from percogrid.engine.errors import InputError
from percogrid.engine.study.samples import KnownRun
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.pipeline import rescore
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
from percogrid.scheduler.steps.read import read_runs
from percogrid.scheduler.steps.recipe import Recipe

Done = TypeVar("Done")

# A dataset with less input than this is fused into one task.
_FUSED_AMONG_MANY = 128 * 2**20  # bytes, where there are datasets enough to keep every slot busy
_FUSED_WHEN_SHARED = 8 * 2**20  # bytes, on a cluster that other jobs keep busy
_OPEN_WHEN_SHARED = 256  # datasets in progress at once
_MAX_OPEN_DATASETS = 1024
_NOT_REPLACED = "some of its runs failed, and an incomplete result does not replace a complete one"


def run_job(
    plan: Plan,
    execution: Executor,
    on_progress: OnProgress | None = None,
    on_outcome: Callable[[Outcome], None] | None = None,
    relay: OnProgress | None = None,
) -> list[Outcome]:
    """Run a job, and give each dataset's outcome. Raises InputError if the inputs allow no result at all.

    A server gives `relay`, which travels with a dataset that is one task and reports its steps from the worker.
    Other jobs then keep the workers busy too, and workers come and go.
    """
    output = Output(plan.output)
    outcomes = []
    with output.claimed_for_job(partial(_conflicts, plan)):
        with execution.started(output.lock_file) as (runner, budget):
            job = _RunningJob(plan, output, runner, budget, on_progress=on_progress, relay=relay)
            with closing(job.outcomes()) as finishing:
                for outcome in finishing:
                    outcomes.append(outcome)
                    if on_outcome:
                        on_outcome(outcome)
        outcomes.sort(key=lambda outcome: outcome.dataset)
        if not any(outcome.any_read for outcome in outcomes):
            raise refusal([error for outcome in outcomes for error in outcome.failed_runs.values()], InputError)
        if all(outcome.is_refused for outcome in outcomes):
            raise refusal([str(outcome.error) for outcome in outcomes], InputError)
        write_overview(output, outcomes)
    return outcomes


def _conflicts(plan: Plan) -> list[str]:
    job = plan.job
    found = [conflict(plan.output, dataset, job.settings, plan.model, job.overwrite) for dataset in plan.datasets]
    return [problem for problem in found if problem]


@dataclass(frozen=True)
class _RunningJob:
    """A job that holds its output folder and has its workers."""

    plan: Plan
    output: Output
    runner: Runner
    budget: Budget
    on_progress: OnProgress | None
    relay: OnProgress | None

    @property
    def recipe(self) -> Recipe:
        plan = self.plan
        return Recipe(
            settings=plan.job.settings,
            truth=plan.truth,
            gene_map=plan.job.files.get("gene_map"),
            tsv=plan.job.tsv,
            saved_model=plan.model,
            search_models=plan.search_models,
        )

    def outcomes(self) -> Generator[Outcome, None, None]:
        """Each dataset's outcome, as it finishes."""
        total = len(self.plan.datasets)
        report = self.on_progress or (lambda _: None)
        report(Progress(None, "Datasets", 0, total))
        # The threads only wait for tasks. A few more than there are slots keep every slot busy.
        threads = 2 * self.runner.slots + 1
        if self.relay is not None:
            threads = max(threads, _OPEN_WHEN_SHARED)
        with ThreadPoolExecutor(min(threads, _MAX_OPEN_DATASETS), "percogrid-dataset") as pool:
            try:
                futures = [pool.submit(self._finish, dataset) for dataset in self._with_unused_samples(pool)]
                for done, outcome in enumerate(_as_finished(futures), 1):
                    report(Progress(outcome.dataset, "Failed" if outcome.error else "Done", 1, 1))
                    report(Progress(None, "Datasets", done, total))
                    yield outcome
            except BaseException:
                self.runner.cancel()
                pool.shutdown(cancel_futures=True)
                raise

    def _steps(self, dataset: Dataset) -> Steps:
        return Steps(dataset.name, self.output.store, self.budget, self.runner, self.on_progress)

    def _with_unused_samples(self, pool: ThreadPoolExecutor) -> list[Dataset]:
        """The datasets, with a finding on the rows of the sample table that mean no run."""
        datasets = list(self.plan.datasets)
        if not left_over(datasets):
            return datasets
        # Such rows may still mean runs that only reading will name.
        futures = [pool.submit(self._runs_as_read, dataset) for dataset in datasets]
        unused = left_over(datasets, [run for runs in _as_finished(futures) for run in runs])
        return [replace(dataset, findings=(*dataset.findings, *unused)) for dataset in datasets]

    def _runs_as_read(self, dataset: Dataset) -> list[KnownRun]:
        """The names of a dataset's runs, of which some are known only from its files' rows. The reading is cached."""
        known = []
        for run in read_runs(self._steps(dataset), dataset, self.recipe).runs:
            spectrum_files = (run.contents["spectrum_file"], run.contents["understanding"]["spectrum_file"] or "")
            known.append(KnownRun(dataset.name, run.name, spectrum_files))
        return known

    def _finish(self, dataset: Dataset) -> Outcome:
        """Take a dataset through the pipeline, and move its result into place."""
        steps = self._steps(dataset)
        outcome = self._as_one_task(steps, dataset) if self._is_small(dataset) else None
        outcome = outcome or rescore(steps, dataset, self.recipe)
        overwrite = self.plan.job.overwrite
        if outcome.draft:
            if overwrite and would_lose_runs(outcome.draft, self.output.folder / dataset.name):
                return replace(outcome, draft=None, error=_NOT_REPLACED)
            self.output.publish(dataset.name, outcome.draft, overwrite)
        if not outcome.error:
            self.output.cache_only(dataset.name, outcome.cached)
        return outcome

    def _is_small(self, dataset: Dataset) -> bool:
        size = sum(map(unpacked_bytes, dataset.runs))
        if len(self.plan.datasets) >= max(2, self.runner.slots):
            return size < _FUSED_AMONG_MANY
        return self.relay is not None and size < _FUSED_WHEN_SHARED

    def _as_one_task(self, steps: Steps, dataset: Dataset) -> Outcome | None:
        """Run a whole small dataset as one task. If that kills its worker, going step by step will show why."""
        inline = replace(steps, runner=InlineRunner(), on_progress=self.relay, cached=[])
        task = Task("dataset", dataset.name, partial(rescore, inline, dataset, self.recipe))
        [result] = steps.attempt("Working", [task])
        return None if isinstance(result, Failure) else result


def _as_finished(futures: list[Future[Done]]) -> Iterator[Done]:
    """The results as they come, awaited in short spells: Ctrl-C does not end an endless wait on every system."""
    finished: SimpleQueue[Future[Done]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        done = None
        while done is None:
            with suppress(Empty):
                done = finished.get(timeout=0.1)
        yield done.result()
