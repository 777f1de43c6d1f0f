"""The farm's own state: its nodes, its disk, the health check and the metrics."""

from typing import Any

from fastapi import APIRouter
from fastapi.responses import JSONResponse, PlainTextResponse, Response

from percogrid.engine.errors import StorageError
from percogrid.engine.version import VERSION
from percogrid.scheduler.service.projects import EVERYTHING
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.web.access import Visible

Gauges = dict[str, tuple[str, dict[str, int]]]  # by name: what it is, and its values by their labels


def monitoring_routes(queue: JobQueue, alert_after: float) -> APIRouter:
    """The routes for monitoring. The farm counts as failing once work has waited `alert_after` seconds for a worker."""
    routes = APIRouter(tags=["monitoring"])

    def lack_of_workers() -> str | None:
        """What is wrong with the supply of workers. It quotes no batch job's log, since anyone may ask."""
        seconds = queue.seconds_without_worker
        batch = queue.pool.batch_jobs()
        if seconds and batch and batch["is_failing"]:
            return f"jobs wait, and {batch['failures']} batch jobs in a row have failed"
        return f"jobs have waited {seconds:.0f} s for a worker" if seconds > alert_after else None

    @routes.get("/api/nodes")
    def list_nodes(visible: Visible) -> list[dict[str, Any]]:
        """Every worker with its load, and every node that is out with its `problem`."""
        return [*visible.workers(), *visible.nodes_out()]

    @routes.get("/api/disk")
    def show_disk(visible: Visible) -> dict[str, Any]:
        """The size of the workspace's disk, what is free, and what results, cached work and uploads take."""
        return visible.disk()

    @routes.head("/health", include_in_schema=False)
    @routes.get("/health")
    def health() -> Response:
        """The health check, which needs no token.

        Its status is 503 if the disk is full, the job database does not answer, or jobs have long had no worker.
        """
        problem = queue.disk_space.look() or queue.disk_space.problem
        try:
            queue.database.counts(EVERYTHING)
        except StorageError:
            problem = problem or "the job database does not answer"
        problem = problem or lack_of_workers()
        if problem:
            return JSONResponse({"status": "failing", "detail": problem}, 503)
        return JSONResponse({"status": "ok"})

    @routes.get("/metrics", response_class=PlainTextResponse)
    def metrics(visible: Visible) -> str:
        """Gauges for Prometheus. A token with projects gets their jobs and bytes, and nothing of the farm's load."""
        workers = visible.workers()
        disk = visible.disk()
        sizes = {key.removesuffix("_bytes"): n for key, n in disk.items() if key.endswith("_bytes") and n is not None}
        gauges: Gauges = {
            "info": ("The version.", _labelled("version", {VERSION: 1})),
            "jobs": ("Jobs by state.", _labelled("state", visible.counts())),
            "workers": ("Workers that have joined.", {"": len(workers)}),
            "nodes_out": ("Nodes that have lost their storage.", {"": len(visible.nodes_out())}),
            "disk_bytes": ("The workspace's disk, and what the workspace holds.", _labelled("use", sizes)),
            "disk_full": ("1 while jobs wait for room.", {"": int(bool(disk["problem"]))}),
        }
        if visible.projects is None:
            gauges |= _load(queue, workers)
        lines = []
        for name, (text, values) in gauges.items():
            lines.append(f"# HELP percogrid_{name} {text}\n")
            lines.append(f"# TYPE percogrid_{name} gauge\n")
            lines += [f"percogrid_{name}{labels} {value}\n" for labels, value in values.items()]
        return "".join(lines)

    return routes


def _labelled(label: str, values: dict[str, int]) -> dict[str, int]:
    return {f'{{{label}="{name}"}}': value for name, value in values.items()}


def _load(queue: JobQueue, workers: list[dict[str, Any]]) -> Gauges:
    batch = queue.pool.batch_jobs()
    states = {"queued": batch["queued"], "running": batch["running"]} if batch else {}
    return {
        "tasks": ("Tasks that workers have been given.", {"": sum(worker["tasks"] for worker in workers)}),
        "worker_memory_bytes": ("Memory in use by all workers.", {"": sum(worker["memory"] for worker in workers)}),
        "seconds_without_worker": ("While jobs have waited for one.", {"": round(queue.seconds_without_worker)}),
        "batch_jobs": ("Batch jobs by state.", _labelled("state", states)),
        "batch_failures": ("Batch jobs that have failed in a row.", {"": batch["failures"] if batch else 0}),
    }
