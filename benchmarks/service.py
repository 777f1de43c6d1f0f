"""The server under load."""

from __future__ import annotations

import json
import os
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import httpx
import numpy as np
from harness import PERCOGRID, Bench

import percogrid

_TOKEN = "benchmark"
_JOBS, _CLIENTS = 500, 10


@contextmanager
def _serving(workspace: Path, *options: object) -> Iterator[httpx.Client]:
    command = [*PERCOGRID, "serve", "--workspace", workspace, "--port", 0, "--dask-port", 0, *options]
    with subprocess.Popen(
        list(map(str, command)), env={**os.environ, "PERCOGRID_TOKEN": _TOKEN}, stderr=subprocess.DEVNULL
    ) as server:
        try:
            while not (workspace / "server.json").exists() and server.poll() is None:
                time.sleep(0.1)
            url = json.loads((workspace / "server.json").read_text())["url"]
            with httpx.Client(
                base_url=url, headers={"authorization": f"Bearer {_TOKEN}"}, trust_env=False, timeout=300
            ) as http:
                http.get("/health")
                yield http
        finally:
            server.terminate()


def _timed(http: httpx.Client, path: str, body: object = None) -> float:
    start = time.perf_counter()
    http.request("POST" if body else "GET", path, json=body).raise_for_status()
    return 1000 * (time.perf_counter() - start)


def load(bench: Bench) -> None:
    """500 jobs of 1,000 spectra from 10 clients at once, on two workers, while two more clients read pages."""
    runs = percogrid.simulate(bench.fresh("small"), percogrid.Simulation(runs=_CLIENTS, spectra=1000, proteins=300))
    reads, is_over = list[float](), threading.Event()
    with _serving(bench.fresh("workspace"), "--data-root", runs[0].parent, "--workers", 2) as http:

        def submit(run: Path) -> list[float]:
            return [
                _timed(http, "/api/jobs", {"inputs": [str(run)], "owner": run.stem}) for _ in range(_JOBS // _CLIENTS)
            ]

        def read() -> None:
            for path in cycle(["/", "/api/jobs", "/jobs/1", "/api/jobs/1", "/log", "/api/nodes", "/metrics"]):
                if is_over.wait(0.2):
                    return
                reads.append(_timed(http, path))

        start = time.perf_counter()
        with ThreadPoolExecutor(_CLIENTS + 2) as pool:
            submissions = [pool.submit(submit, run) for run in runs]
            while not http.get("/api/jobs?limit=1").json():
                time.sleep(0.01)
            readers = [pool.submit(read) for _ in range(2)]
            submits = [taken for future in submissions for taken in future.result()]
            while any(http.get(f"/api/jobs?limit=1&state={state}").json() for state in ("queued", "running")):
                time.sleep(1)
            is_over.set()
            [future.result() for future in readers]
        log = [
            line
            for offset in range(0, 5 * _JOBS, 1000)
            for line in http.get(f"/api/actions?limit=1000&offset={offset}").json()
        ]
    actions = Counter((line["job"], line["action"]) for line in log if line["kind"] == "job")
    once = sum(all(actions[job, step] == 1 for step in ("submitted", "started", "done")) for job in range(1, _JOBS + 1))
    bench.report("jobs done exactly once", once, least=_JOBS)
    bench.report("all jobs, s", time.perf_counter() - start)
    bench.report("95th percentile of submissions, ms", np.quantile(submits, 0.95))
    bench.report("95th percentile of pages and reads, ms", np.quantile(reads, 0.95))
    bench.report("95th percentile of all requests, ms", np.quantile(submits + reads, 0.95), most=300)


def paging(bench: Bench) -> None:
    """Pages of the 20-million-PSM dataset that `scale` leaves behind. The first is asked of a fresh server."""
    if not (bench.work / "large" / "pooled").exists():
        bench.run(*bench.replicas(370), output="large")
    (workspace := bench.fresh("workspace")).joinpath("results").mkdir(parents=True)
    (workspace / "results" / "1").symlink_to(bench.work / "large")
    with _serving(workspace) as http:
        page = "/jobs/1/datasets/pooled/psms"
        bench.report("first page, ms", _timed(http, page), most=1000)
        bench.report("page 400, ms", _timed(http, f"{page}?offset=10000"), most=1000)
        bench.report("a search for a common protein, ms", _timed(http, f"{page}?search=VIME_HUMAN"))
        bench.report("a search that finds nothing, ms", _timed(http, f"{page}?search=nothing"))
        bench.report("sorted by peptide, ms", _timed(http, f"{page}?sort=peptide"))


BENCHMARKS = (load, paging)
