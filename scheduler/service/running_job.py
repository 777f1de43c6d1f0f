"""One job from its start to its end, through the same code as `percogrid run`."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from percogrid.engine.errors import PercogridError, StorageError
from percogrid.engine.study.outliers import Figures, run_figures, standing_out
from percogrid.engine.study.wording import other_warnings
from percogrid.nodes.process.storage import witnesses
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.job import run_job
from percogrid.scheduler.planning.plan import Plan, unpacked_bytes
from percogrid.scheduler.publishing.outcome import Outcome
from percogrid.scheduler.runners.tasks import Cancelled, Runner
from percogrid.scheduler.service.database import JobDatabase, Record
from percogrid.scheduler.service.holdings import files_read, holdings_of, with_hashes
from percogrid.scheduler.service.lineage import Lineage
from percogrid.scheduler.service.pool import Pool
from percogrid.scheduler.service.progress import JobProgress
from percogrid.scheduler.service.requests import plan_of
from percogrid.scheduler.service.workspace import Workspace

log = logging.getLogger("percogrid")

_SIZE_CLASSES = 100  # more than the bits of any size, so that priority always outranks size


@contextmanager
def _logged_warnings() -> Iterator[list[str]]:
    """Those that this thread logs, which `run` would show on the terminal."""
    warnings, thread = list[str](), threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                warnings.append(record.getMessage())

    log.addHandler(collector := Collector(logging.WARNING))
    try:
        yield warnings
    finally:
        log.removeHandler(collector)


class RunningJob:
    """It is also the job's executor."""

    def __init__(self, job: Record, workspace: Workspace, database: JobDatabase, pool: Pool) -> None:
        self.job, self._workspace, self._database, self._pool = job, workspace, database, pool
        self.progress, self.ended, self._stopped = JobProgress(), threading.Event(), threading.Event()
        self._runner: Runner | None = None
        self._inputs: list[str] = []
        self._hashes: dict[str, str] = {}  # of the files that were read
        self._has_doubts = False
        self._single_runs: dict[str, list[Figures]] = {}  # of datasets that have one, and are judged beside each other

    def run(self) -> str | None:
        """Why the job failed, if it did. Raises Cancelled, or StorageError."""
        number = self.job["id"]
        try:
            with _logged_warnings() as warnings:
                plan = self._run(warnings)
        except (Cancelled, StorageError):
            raise
        except Exception as failure:
            log.debug("Job %d failed", number, exc_info=True)
            return str(failure) if isinstance(failure, PercogridError) else f"unexpected {failure!r}"
        if flags := {name: own for name, own in standing_out(self._single_runs).items() if own}:
            self._database.note_outliers(number, flags)
        runs = self._database.runs(number)
        if errors := [run["error"] for run in runs if run["error"]]:
            return f"{len(errors)} of {len(runs)} run(s) failed. The first: {errors[0]}"
        if plan.job.settings.strict and self._has_doubts:
            return "The job is strict, so it fails when error rates cannot be trusted. Its results are written."
        return None

    def _run(self, warnings: list[str]) -> Plan:
        number, request = self.job["id"], self.job["request"]
        lineage = Lineage(self.job, self._workspace, self._database)
        plan = plan_of(request, self._workspace, self._workspace.results(number), lineage.review)
        holdings = holdings_of(plan, lineage.known_files)
        warnings += lineage.left_out()
        self._database.note_findings(number, holdings, warnings)
        lineage.pass_work_on(plan, holdings)
        self.progress.expect({one.name: sum(map(unpacked_bytes, one.runs)) for one in plan.datasets})
        files = [path for one in plan.datasets for run in one.runs for path in (*run.paths, *run.spectra_choices[:1])]
        self._inputs = witnesses([*files, *(one.fasta for one in plan.datasets if one.fasta)])
        with self._pool.relayed(self.progress.note) as relay:
            run_job(plan, self, self.progress.note, partial(self._record, plan), relay)
        warnings += lineage.changed(self._hashes)
        self._database.note_findings(number, with_hashes(holdings, self._hashes), warnings)
        return plan

    @contextmanager
    def started(self, shared_file: Path) -> Iterator[tuple[Runner, Budget]]:
        while not (self._pool.can_take_work or self._stopped.wait(0.2)):
            pass
        priority = self.job["priority"] * _SIZE_CLASSES - self.job["bytes"].bit_length()
        self._runner, budget = self._pool.runner(shared_file, priority, self._inputs)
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
        stored = None if done.error else read_summary(plan.output / done.dataset)
        summary: Record = dict(stored or {})
        self._hashes |= {file["path"]: file["sha256"] for file in files_read(stored)} if stored else {}
        record = {
            "name": done.dataset,
            "error": done.error,
            "complete": summary.get("complete", False),
            "counts": {level: accepted["0.01"] for level, accepted in summary.get("counts", {}).items()},
            "counts_q05": {level: accepted["0.05"] for level, accepted in summary.get("counts", {}).items()},
            "outliers": {run["name"]: run["outlier"] for run in summary.get("runs", []) if run["outlier"]},
            "trusted": summary.get("trusted"),
            "doubts": summary.get("doubts", []),
            "warnings": other_warnings(summary.get("findings", [])),
        }
        if len(figures := run_figures(summary)) == 1:
            self._single_runs[done.dataset] = figures
        self._has_doubts |= record["trusted"] is False
        runs = next(dataset.runs for dataset in plan.datasets if dataset.name == done.dataset)
        errors = {run.name: done.failed_runs.get(run.name) or done.error for run in runs}
        if summary:  # whose runs are the spectrum files, where the plan knew only the tables that hold them
            used = {file["path"] for run in summary["runs"] for file in run["inputs"]}
            errors = {run.name: errors[run.name] for run in runs if str(run.target) not in used}
            errors |= {run["name"]: None for run in summary["runs"]} | done.failed_runs
        self._database.record_dataset(self.job["id"], record, errors)
