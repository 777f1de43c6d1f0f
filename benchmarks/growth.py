"""How time, memory and disk grow with a job, and what the scheduler itself costs."""

from __future__ import annotations

import json
import sys
import time
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from harness import PERCOGRID, Bench, measure

import percogrid
from percogrid.engine.loading.run import Run
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.stages import WORK_FOLDER, Store
from percogrid.nodes.tasks.ingest import ingest
from percogrid.scheduler.runners.tasks import Task

_LITTLE_MEMORY = ("--memory-limit", "250MB")  # so that a modest input has as many partitions as a huge one would
_WORKERS, _RUNS, _STEPS, _TASK_SECONDS = 64, 5000, 3, 0.5


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _again(bench: Bench, runs: list[Path], output: Path, first: float) -> None:
    seconds = measure(*PERCOGRID, "run", *runs, "-o", output).seconds
    bench.report("the same command again, s", seconds)
    bench.report("share of the first time, %", 100 * seconds / first, most=5 if len(runs) == 370 else None)


def scale(bench: Bench) -> None:
    """37 and 370 runs (20 million PSMs) as one dataset, with the default preset and proteins."""
    runs, output = bench.replicas(370), bench.work / "large"
    command = (sys.executable, Path(__file__).parent / "outside" / "time_steps.py", "run")
    small, large = (
        measure(*command, *runs[:37], "-o", bench.fresh()),
        measure(*command, *runs, "-o", bench.fresh("large")),
    )
    for count, done in ((37, small), (370, large)):
        timed = json.loads(done.log.splitlines()[-1])
        for step, tasks, seconds in timed["steps"] if done is large else ():
            bench.report(f"  {step}, {tasks} task(s), s", seconds)
        bench.report(f"{count} runs, steps of one task, s", sum(own for _, tasks, own in timed["steps"] if tasks == 1))
        bench.report(f"{count} runs, written, GB", timed["written"] / 1e9)
    bench.report("runs that were used", len(percogrid.open_result(output).runs), least=370)
    bench.report("37 runs, s", small.seconds)
    bench.report("370 runs, s", large.seconds)
    bench.report("times as long", large.seconds / small.seconds, most=11)
    bench.report("peak memory, MiB", large.peak_mib, most=2048)
    given, kept = sum(run.stat().st_size for run in runs), _bytes_in(output / WORK_FOLDER)
    bench.report("input, GB", given / 1e9)
    bench.report("results, GB", (_bytes_in(output) - kept) / 1e9)
    bench.report("kept work, as a share of the input", kept / given, most=1)
    _again(bench, runs, output, large.seconds)


def many_small(bench: Bench) -> None:
    """2,000 simulated runs of 500 spectra as one dataset, and the same command again."""
    runs = percogrid.simulate(bench.fresh("small"), percogrid.Simulation(runs=2000, spectra=500))
    first = bench.run(*runs).seconds
    bench.report("s", first)
    _again(bench, runs, bench.work / "out", first)


def many_tables(bench: Bench) -> None:
    """`proteins` on 30 and on 300 tables of 20,000 scored PSMs, with little memory."""
    bench.run(bench.data / "pin/phospho_rep1.pin.gz", "--preset", "classic", "--no-proteins", output="scored")
    psms = (
        percogrid.open_result(bench.work / "scored").psms().select(["peptide", "proteins", "is_decoy", "score", "pep"])
    )
    psms = psms.take(pa.array(range(0, 40_000, 2)))
    (folder := bench.fresh("tables")).mkdir()
    for number in range(300):
        tag = "".join("ADEFGHLNPQ"[int(digit)] for digit in f"{number:03}")
        own = psms.set_column(0, "peptide", pc.utf8_replace_slice(psms["peptide"], 2, 2, tag))
        pq.write_table(own, folder / f"{number:03}.parquet")
    tables = sorted(folder.iterdir())
    _ten_times(bench, *(bench.run(*own, *_LITTLE_MEMORY, command="proteins").seconds for own in (tables[:30], tables)))


def huge_file(bench: Bench) -> None:
    """Reading one PIN of 5 and one of 50 runs joined (2.8 million PSMs), with little memory."""
    seconds = []
    for count in (5, 50):
        with (path := bench.work / "huge.pin").open("w") as joined:
            for number, run in enumerate(bench.replicas(count)):
                header, *lines = run.read_text().splitlines(keepends=True)
                joined.writelines([f"FileName\t{header}"] * (number == 0) + [f"{number}\t{line}" for line in lines])
        start, budget = time.perf_counter(), Budget.within(250 * 10**6, 1)
        ingest(Store(bench.fresh()), Run("huge", path), percogrid.ReadSettings(), None, budget)
        seconds.append(time.perf_counter() - start)
        path.unlink()
    _ten_times(bench, *seconds)


def _ten_times(bench: Bench, small: float, large: float) -> None:
    bench.report("the small one, s", small)
    bench.report("ten times the size, s", large)
    bench.report("times as long", large / small, most=12)


def scheduler(bench: Bench) -> None:
    """Steps of 5,000 tasks on 64 workers. Each task carries a real run's record, and only sleeps."""
    store = Store(bench.fresh())
    parsed = ingest(store, Run("one", bench.replicas(1)[0]), percogrid.ReadSettings(), None, Budget())
    tasks = [Task("sleep", f"run{at}", partial(_sleep, parsed), f"run{at}") for at in range(_RUNS)]
    execution = percogrid.Execution(workers=_WORKERS, memory_limit="1GiB", dashboard="127.0.0.1:0")
    with execution.started(store.root) as (runner, _):
        runner.run(tasks[: 4 * _WORKERS], lambda: None)  # the workers load percogrid
        start, used = time.perf_counter(), time.process_time()
        failed = sum(result != parsed.name for _ in range(_STEPS) for result in runner.run(tasks, lambda: None))
        seconds, used = time.perf_counter() - start, time.process_time() - used
    bench.report("tasks that failed", failed, most=0)
    bench.report(
        "share of the time that the workers were busy, %", 100 * _STEPS * _RUNS * _TASK_SECONDS / _WORKERS / seconds
    )
    bench.report("processor time of the client and the scheduler, ms a task", 1000 * used / (_STEPS * _RUNS))
    bench.report("tasks a second that one core can hand out", _STEPS * _RUNS / used)


def _sleep(run: object) -> str:
    time.sleep(_TASK_SECONDS)
    return run.name


BENCHMARKS = (scale, many_small, many_tables, huge_file, scheduler)
