"""One job from its start to its end, through the same code as `percogrid run`."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from percogrid.engine import statuses
from percogrid.engine.errors import PercogridError, StorageError
from percogrid.engine.findings import ranked
from percogrid.engine.study.outliers import Figures, run_figures, standing_out
from percogrid.nodes.process.storage import one_path_per_device
from percogrid.nodes.store import shared
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.job import run_job
from percogrid.scheduler.planning.plan import Plan, unpacked_bytes
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.runners.cluster import ServerJob
from percogrid.scheduler.runners.tasks import Cancelled, Runner
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.earlier_tries import lost_searches, lost_warning, set_aside_unplanned
from percogrid.scheduler.service.inventory import files_read, inventory_of, tables_in, with_hashes, with_tables
from percogrid.scheduler.service.lineage import Lineage
from percogrid.scheduler.service.outcome import JobExit, dataset_record, job_exit
from percogrid.scheduler.service.pool import Pool
from percogrid.scheduler.service.progress import JobProgress
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.requests import plan_of
from percogrid.scheduler.service.workspace import Workspace

log = logging.getLogger("percogrid")

_SIZE_CLASSES = 100  # more than the bits of any size, so that priority always outranks size


def plan_again(job: Record, workspace: Workspace, database: JobDatabase) -> tuple[Plan, Lineage]:
    """The plan of a stored job, with its files as they are now. Raises UsageError or InputError."""
    lineage = Lineage(job, workspace, database)
    return plan_of(job["request"], workspace, workspace.results(job["id"]), lineage.review), lineage


def record_published(job: Record, workspace: Workspace, database: JobDatabase) -> None:
    """Note the datasets that a job has published while it was being stopped, too late for it to note them."""
    folder = workspace.results(job["id"])
    recorded = {dataset["name"] for dataset in job["datasets"] if dataset["counts"]}
    for path in shared.entries(folder, "[!.]*"):
        summary = None if path.name in recorded else read_summary(path)
        if summary:
            errors: dict[str, str | None] = {run["name"]: None for run in summary["runs"]}
            errors |= {run["name"]: run["error"] for run in summary["missing_runs"]}
            database.record_dataset(job["id"], dataset_record(path.name, None, summary), errors)


class RunningJob:
    """A job that the queue has started. It is also the `Executor` that gives the job its runner."""

    def __init__(self, job: Record, workspace: Workspace, database: JobDatabase, pool: Pool) -> None:
        self.job = job
        self._workspace = workspace
        self._database = database
        self._pool = pool
        self.progress = JobProgress()
        self.ended = threading.Event()
        self._stopped = threading.Event()
        self._runner: Runner | None = None
        self._inputs: list[str] = []
        self._within = workspace.confinement(())
        self._hashes: dict[str, str] = {}  # of the files that were read
        self._single_runs: dict[str, list[Figures]] = {}  # of datasets that have one, and are judged beside each other

    def run(self) -> JobExit:
        """Run the job to its end. Raises Cancelled, or StorageError."""
        number = self.job["id"]
        try:
            plan = self._run()
        except Cancelled:
            self._record_published()
            raise
        except StorageError:
            raise
        except Exception as failure:
            log.debug("Job %d failed", number, exc_info=True)
            error = str(failure) if isinstance(failure, PercogridError) else f"unexpected {failure!r}"
            self._record_published()
            return JobExit(statuses.FAILED, error)
        flags = {name: runs for name, runs in standing_out(self._single_runs).items() if runs}
        if flags:
            self._database.note_outliers(number, flags)
        job = self._database.job(number, EVERYTHING)
        if job is None:  # it was deleted meanwhile
            raise Cancelled
        return job_exit(job, self._database.runs(number), plan.job.settings.strict)

    def _record_published(self) -> None:
        job = self._database.job(self.job["id"], EVERYTHING)
        if job:
            record_published(job, self._workspace, self._database)

    def _run(self) -> Plan:
        number = self.job["id"]
        plan, lineage = plan_again(self.job, self._workspace, self._database)
        inventory = inventory_of(plan, lineage.known_files)
        fail_on = plan.job.settings.fail_on
        inventory["lost"] = lost_searches(plan, self._database.inventory(number))
        named = lineage.review.lacking() if lineage.review else []
        lost = [lost_warning(search) for search in inventory["lost"] if search not in named]
        findings = ranked([*lineage.left_out(), *lost], fail_on)
        self._database.note_findings(number, inventory, findings)
        self._database.replan(number, [(dataset.name, run.name) for dataset in plan.datasets for run in dataset.runs])
        places = set_aside_unplanned(plan)
        if places:
            self._database.note_set_aside(number, places)
        lineage.pass_work_on(plan, inventory)
        self.progress.expect({dataset.name: sum(map(unpacked_bytes, dataset.runs)) for dataset in plan.datasets})
        runs = [run for dataset in plan.datasets for run in dataset.runs]
        files = [path for run in runs for path in (*run.paths, *run.spectra_choices[:1])]
        files += [dataset.fasta for dataset in plan.datasets if dataset.fasta]
        files += filter(None, [plan.job.files.get("gene_map")])
        files += map(Path, sorted(tables_in(inventory)))
        self._inputs = one_path_per_device(files)
        self._within = lineage.review.extended(plan.job.within) if lineage.review else plan.job.within
        with self._pool.relayed(self.progress.note) as relay:
            outcomes = run_job(plan, self, self.progress.note, partial(self._record, plan), relay)
        if not any(outcome.error or outcome.failed_runs for outcome in outcomes):
            inventory = with_tables(inventory, self._hashes)  # a later job does not need those that served no run
        findings = ranked([*findings, *lineage.changed(self._hashes)], fail_on)
        self._database.note_findings(number, with_hashes(inventory, self._hashes), findings)
        return plan

    @contextmanager
    def started(self, shared_file: Path) -> Iterator[tuple[Runner, Budget]]:
        while not (self._pool.can_take_work or self._stopped.wait(0.2)):
            pass
        priority = self.job["priority"] * _SIZE_CLASSES - self.job["bytes"].bit_length()
        job = ServerJob(number=self.job["id"], priority=priority, inputs=tuple(self._inputs), within=self._within)
        self._runner, budget = self._pool.runner(shared_file, job)
        if self.is_stopped:
            self._runner.cancel()
        yield self._runner, budget

    @property
    def is_stopped(self) -> bool:
        return self._stopped.is_set()

    def stop(self) -> None:
        self._stopped.set()
        if self._runner:
            self._runner.cancel()

    def _record(self, plan: Plan, done: Outcome) -> None:
        """Store a dataset that has ended, with the state of each of its runs."""
        stored = read_summary(plan.output / done.dataset)  # of an earlier try, if this one has failed
        summary = None if done.error else stored
        if summary:
            self._hashes |= {file["path"]: file["sha256"] for file in files_read(summary)}
            figures = run_figures(summary)
            if len(figures) == 1:
                self._single_runs[done.dataset] = figures
        runs = next(dataset.runs for dataset in plan.datasets if dataset.name == done.dataset)
        errors = {run.name: done.failed_runs.get(run.name) or done.error for run in runs}
        if summary:  # whose runs are the spectrum files, where the plan knew only the tables that hold them
            used = {file["path"] for run in summary["runs"] for file in run["inputs"]}
            used |= {file["path"] for file in summary["skipped_inputs"]}  # which are no runs of it
            errors = {run.name: errors[run.name] for run in runs if str(run.target) not in used}
            errors |= {run["name"]: None for run in summary["runs"]}
        errors |= done.failed_runs
        self._database.record_dataset(self.job["id"], dataset_record(done.dataset, done.error, stored), errors)
