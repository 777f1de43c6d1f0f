"""The farm's own state: its nodes, its disk, the health check and the metrics."""

from typing import Any

from fastapi import APIRouter
from fastapi.responses import JSONResponse, PlainTextResponse, Response

from percogrid.engine.errors import StorageError
from percogrid.engine.version import VERSION
from percogrid.scheduler.service.queue import JobQueue


def monitoring_routes(queue: JobQueue, patience: float) -> APIRouter:
    """`patience` is how many seconds work may wait for a worker before the farm counts as failing."""
    routes = APIRouter(tags=["monitoring"])

    def lack_of_workers() -> str | None:
        """Without the batch jobs' own words, since anyone may ask."""
        seconds, batch = queue.seconds_without_worker, queue.pool.batch_jobs()
        if seconds and batch and batch["is_failing"]:
            return f"jobs wait, and {batch['failures']} batch jobs in a row have failed"
        return f"jobs have waited {seconds:.0f} s for a worker" if seconds > patience else None

    @routes.get("/api/nodes")
    def list_nodes() -> list[dict[str, Any]]:
        """Every worker with its load, and every node that is out with its `problem`."""
        return [*queue.pool.workers(), *queue.pool.nodes_out()]

    @routes.get("/api/disk")
    def show_disk() -> dict[str, Any]:
        """The size of the workspace's disk, what is free, and what results, kept work and uploads take."""
        return queue.disk()

    @routes.head("/health", include_in_schema=False)
    @routes.get("/health")
    def health() -> Response:
        """Needs no token. Status 503 if there is no room, no answer from the job database, or long no worker."""
        problem = queue.room.look() or queue.room.problem
        try:
            queue.database.counts()
        except StorageError:
            problem = problem or "the job database does not answer"
        problem = problem or lack_of_workers()
        return (
            JSONResponse({"status": "failing", "detail": problem}, 503) if problem else JSONResponse({"status": "ok"})
        )

    @routes.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> str:
        """For Prometheus."""
        workers, disk = queue.pool.workers(), queue.disk()
        uses = {f'{{use="{key.removesuffix("_bytes")}"}}': n for key, n in disk.items() if key.endswith("_bytes")}
        batch = queue.pool.batch_jobs()
        states = {'{state="queued"}': batch["queued"], '{state="running"}': batch["running"]} if batch else {}
        gauges = {
            "info": ("The version.", {f'{{version="{VERSION}"}}': 1}),
            "jobs": ("Jobs by state.", {f'{{state="{state}"}}': n for state, n in queue.database.counts().items()}),
            "workers": ("Workers that have joined.", {"": len(workers)}),
            "tasks": ("Tasks that workers have been given.", {"": sum(worker["tasks"] for worker in workers)}),
            "worker_memory_bytes": ("Memory in use by all workers.", {"": sum(worker["memory"] for worker in workers)}),
            "seconds_without_worker": ("While jobs have waited for one.", {"": round(queue.seconds_without_worker)}),
            "batch_jobs": ("Batch jobs by state.", states),
            "batch_failures": ("Batch jobs that have failed in a row.", {"": batch["failures"] if batch else 0}),
            "nodes_out": ("Nodes that have lost their storage.", {"": len(queue.pool.nodes_out())}),
            "disk_bytes": ("The workspace's disk, and what the workspace holds.", uses),
            "disk_full": ("1 while jobs wait for room.", {"": int(bool(disk["problem"]))}),
        }
        return "".join(
            f"# HELP percogrid_{name} {text}\n# TYPE percogrid_{name} gauge\n"
            + "".join(f"percogrid_{name}{labels} {value}\n" for labels, value in values.items())
            for name, (text, values) in gauges.items()
        )

    return routes
