"""The farm's own state: its nodes, its disk, the health check and the metrics."""

from typing import Any

from fastapi import APIRouter
from fastapi.responses import JSONResponse, PlainTextResponse, Response

from percogrid.engine.errors import StorageError
from percogrid.engine.version import VERSION
from percogrid.scheduler.service.queue import JobQueue


def monitoring_routes(queue: JobQueue) -> APIRouter:
    routes = APIRouter(tags=["monitoring"])

    @routes.get("/api/nodes")
    def list_nodes() -> list[dict[str, Any]]:
        """Every worker with its load, and every node that is out with its `problem`."""
        return [*queue.pool.workers(), *queue.pool.nodes_out()]

    @routes.get("/api/disk")
    def show_disk() -> dict[str, Any]:
        """The size of the workspace's disk, what is free, and what results, kept work and uploads take."""
        return queue.disk()

    @routes.get("/health")
    def health() -> Response:
        """Needs no token. Status 503 if the workspace has no room, or the job database does not answer."""
        problem = queue.room.look() or queue.room.problem
        try:
            queue.database.counts()
        except StorageError:
            problem = problem or "the job database does not answer"
        return (
            JSONResponse({"status": "failing", "detail": problem}, 503) if problem else JSONResponse({"status": "ok"})
        )

    @routes.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> str:
        """For Prometheus."""
        workers, disk = queue.pool.workers(), queue.disk()
        uses = {f'{{use="{key.removesuffix("_bytes")}"}}': n for key, n in disk.items() if key.endswith("_bytes")}
        gauges = {
            "info": ("The version.", {f'{{version="{VERSION}"}}': 1}),
            "jobs": ("Jobs by state.", {f'{{state="{state}"}}': n for state, n in queue.database.counts().items()}),
            "workers": ("Workers that have joined.", {"": len(workers)}),
            "tasks": ("Tasks that workers have been given.", {"": sum(worker["tasks"] for worker in workers)}),
            "worker_memory_bytes": ("Memory in use by all workers.", {"": sum(worker["memory"] for worker in workers)}),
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
