"""Run a percogrid command on workers, and print as JSON its steps, with each task's time and the bytes written."""

import json
import sys
import time
from dataclasses import replace
from functools import partial

import psutil

from percogrid.cli import main
from percogrid.scheduler.runners.cluster import ClusterRunner

steps = []
run = ClusterRunner.run


def watched(call):
    start = time.perf_counter()
    written = psutil.Process().io_counters().write_chars
    result = call()
    return result, time.perf_counter() - start, psutil.Process().io_counters().write_chars - written


def packs_of(runner, tasks):
    """The Dask tasks that these tasks travel in, also in the release that the benchmarks compare with."""
    if hasattr(runner, "_packed"):
        return runner._packed(tasks)
    from percogrid.scheduler.runners.packs import packed

    return packed(tasks, runner.slots)


def recorded(runner, tasks, on_done):
    start = time.time()
    ends = []

    def note():
        ends.append(time.time())
        on_done()

    watched_tasks = [replace(task, call=partial(watched, task.call)) for task in tasks]
    results, seconds, written = zip(*run(runner, watched_tasks, note), strict=True)
    steps.append(
        {
            "kind": tasks[-1].kind,
            "start": start,
            "end": time.time(),
            "crowded": sorted(ends)[-2] - start if len(ends) > 1 else 0,  # with at least two tasks due
            "seconds": seconds,
            "written": sum(written),
            "are_packed": tasks[-1].size is not None,
            "dask_tasks": len(packs_of(runner, tasks)),
        }
    )
    return list(results)


if __name__ == "__main__":
    ClusterRunner.run = recorded
    began = psutil.Process().create_time()
    try:
        main()
    finally:
        print(json.dumps({"start": began, "end": time.time(), "steps": steps}), file=sys.stderr)
