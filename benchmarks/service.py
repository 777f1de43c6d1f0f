"""The server under load."""

from __future__ import annotations

import json
import os
import random
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import cycle
from pathlib import Path

import httpx
import numpy as np
import psutil
from harness import PERCOGRID, Bench

import percogrid
from percogrid.scheduler.publishing.cache import files_under

_TOKEN = "benchmark"
_JOBS = 500
_CLIENTS = 10
_SOAK_JOBS = 2000
_IN_FLIGHT = 12
_JOBS_KEPT = 50
_NODES = 2


@contextmanager
def _serving(workspace: Path, *options: object) -> Iterator[tuple[httpx.Client, psutil.Process]]:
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
                yield http, psutil.Process(server.pid)
        finally:
            server.terminate()


def _done_once(http: httpx.Client, jobs: int) -> int:
    """The jobs that the log shows as submitted, started and done, each once."""
    actions = Counter[tuple[int, str]]()
    offset = 0
    while lines := http.get(f"/api/actions?limit=1000&offset={offset}").json():
        actions.update((line["job"], line["action"]) for line in lines if line["kind"] == "job")
        offset += len(lines)
    return sum(all(actions[job, step] == 1 for step in ("submitted", "started", "done")) for job in range(1, jobs + 1))


def timed(http: httpx.Client, path: str, body: object = None) -> float:
    """The milliseconds that a request takes."""
    start = time.perf_counter()
    http.request("POST" if body else "GET", path, json=body).raise_for_status()
    return 1000 * (time.perf_counter() - start)


def load(bench: Bench) -> None:
    """500 jobs of 1,000 spectra from 10 clients at once, on two workers, while two more clients read pages."""
    runs = percogrid.simulate(bench.fresh("small"), percogrid.Simulation(runs=_CLIENTS, spectra=1000, proteins=300))
    reads = list[float]()
    is_over = threading.Event()
    with _serving(bench.fresh("workspace"), "--data-root", runs[0].parent, "--workers", 2) as (http, _):

        def submit(run: Path) -> list[float]:
            return [
                timed(http, "/api/jobs", {"inputs": [str(run)], "owner": run.stem}) for _ in range(_JOBS // _CLIENTS)
            ]

        def read() -> None:
            for path in cycle(["/", "/api/jobs", "/jobs/1", "/api/jobs/1", "/log", "/api/nodes", "/metrics"]):
                if is_over.wait(0.2):
                    return
                reads.append(timed(http, path))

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
            for reader in readers:
                reader.result()
        seconds = time.perf_counter() - start
        once = _done_once(http, _JOBS)
    bench.report("jobs done exactly once", once, least=_JOBS)
    bench.report("all jobs, s", seconds)
    bench.report("95th percentile of submissions, ms", np.quantile(submits, 0.95))
    bench.report("95th percentile of pages and reads, ms", np.quantile(reads, 0.95))
    bench.report("95th percentile of all requests, ms", np.quantile(submits + reads, 0.95), most=300)


@contextmanager
def serving_large(bench: Bench) -> Iterator[httpx.Client]:
    """A fresh server whose job 1 is the dataset that `scale` leaves behind."""
    if not (bench.work / "large" / "pooled").exists():
        bench.run(*bench.replicas(370), "--allow-same-spectra", output="large")
    workspace = bench.fresh("workspace")
    workspace.joinpath("results").mkdir(parents=True)
    (workspace / "results" / "1").symlink_to(bench.work / "large")
    with _serving(workspace) as (http, _):
        yield http


def paging(bench: Bench) -> None:
    """Pages of the 20-million-PSM dataset that `scale` leaves behind. The first is asked of a fresh server."""
    with serving_large(bench) as http:
        page = "/jobs/1/datasets/pooled/psms"
        bench.report("first page, ms", timed(http, page), most=1000)
        bench.report("page 400, ms", timed(http, f"{page}?offset=10000"), most=1000)
        bench.report("sorted by peptide, ms", timed(http, f"{page}?sort=peptide"))


def _kill(node: psutil.Popen) -> None:
    for process in [node, *node.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    node.wait()


@contextmanager
def _unreliable_nodes(workspace: Path, scratch: Path) -> Iterator[list[float]]:
    """Nodes that are killed after 5 to 40 s, and started again within 5 s. Yields the times of the kills."""
    command = [*PERCOGRID, "node", "--workspace", str(workspace), "--workers", "1"]
    kills = list[float]()
    is_over = threading.Event()
    scratch.mkdir()

    def live_and_die(seed: int) -> None:
        chance = random.Random(seed)
        while not is_over.wait(chance.uniform(0, 5)):
            node = psutil.Popen(command, stderr=subprocess.DEVNULL, env={**os.environ, "TMPDIR": str(scratch)})
            if not is_over.wait(chance.uniform(5, 40)):
                kills.append(time.perf_counter())
            _kill(node)

    with ThreadPoolExecutor(_NODES) as pool:
        lives = [pool.submit(live_and_die, seed) for seed in range(_NODES)]
        try:
            yield kills
        finally:
            is_over.set()
        for life in lives:
            life.result()


def soak(bench: Bench) -> None:
    """2,000 jobs of 500 spectra, while two nodes are killed and started at random, and all but 50 jobs are deleted."""
    runs = percogrid.simulate(bench.fresh("tiny"), percogrid.Simulation(runs=10, spectra=500, proteins=100))
    settings = percogrid.Settings(splits=1, iterations=2)  # every step runs, but the server is what is measured
    alone = percogrid.run(runs, bench.fresh("alone"), each=True, settings=settings).datasets
    workspace = bench.fresh("workspace")
    start = time.perf_counter()
    with (
        _serving(workspace, "--data-root", runs[0].parent, "--keep-work-size", "5MB") as (http, server),
        _unreliable_nodes(workspace, bench.fresh("nodes")) as kills,
    ):

        def submit(job: int) -> None:
            if job <= _SOAK_JOBS:
                request = {"inputs": [str(runs[job % len(runs)])], "settings": asdict(settings)}
                http.post("/api/jobs", json=request).raise_for_status()

        for job in range(1, _IN_FLIGHT + 1):
            submit(job)
        right = 0
        samples = []
        for job in range(1, _SOAK_JOBS + 1):
            while (found := http.get(f"/api/jobs/{job}").json())["state"] in ("queued", "running"):
                time.sleep(0.1)
            submit(job + _IN_FLIGHT)
            if found["state"] == "done":
                expected = alone[runs[job % len(runs)].stem].psms()
                right += percogrid.open_result(found["output"]).psms().equals(expected)
            if job > _JOBS_KEPT:
                http.delete(f"/api/jobs/{job - _JOBS_KEPT}").raise_for_status()
            if job % 10 == 0:
                for page in ("/", "/metrics", f"/jobs/{job}"):
                    http.get(page).raise_for_status()
                on_disk = {status.st_ino: status.st_size for _, status in files_under(workspace)}
                samples.append((server.memory_info().rss / 2**20, server.num_fds(), sum(on_disk.values()) / 2**20))
        once = _done_once(http, _SOAK_JOBS)
    bench.report("jobs done exactly once", once, least=_SOAK_JOBS)
    bench.report("jobs whose PSMs equal those of a local run", right, least=_SOAK_JOBS)
    bench.report("nodes killed", len(kills))
    bench.report("all jobs, s", time.perf_counter() - start)
    # Medians over a tenth of the jobs: the one that ends at a quarter of the way, and the last.
    tenth = len(samples) // 10
    quarter = len(samples) // 4
    early = np.median(samples[quarter - tenth : quarter], axis=0)
    late = np.median(samples[-tenth:], axis=0)
    for what, before, after in zip(("server's memory, MiB", "open files", "workspace, MiB"), early, late, strict=True):
        bench.report(f"{what}, after a quarter of the jobs", before)
        bench.report(f"{what}, at the end", after, most=round(1.05 * before, 1))


BENCHMARKS = (load, soak, paging)
