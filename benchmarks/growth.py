"""How time, memory and disk grow with a job, and what the scheduler itself costs."""

from __future__ import annotations

import json
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import replay
from harness import PERCOGRID, Bench, Measured, measure

import percogrid
from percogrid.engine.formats.searches.records import MAX_FEATURES
from percogrid.engine.loading.run import Run
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.stages import WORK_FOLDER, Store
from percogrid.nodes.tasks.read import ingest
from percogrid.scheduler.runners.tasks import Task

_LITTLE_MEMORY = ("--memory-limit", "250MB")  # so that a modest input has as many partitions as a huge one would
_WORKERS = 64
_RUNS = 5000
_STEPS = 3
_TASK_SECONDS = 0.5


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _again(bench: Bench, arguments: list[object], output: Path, first: float, most: float | None = None) -> None:
    seconds = measure(*PERCOGRID, "run", *arguments, "-o", output).seconds
    bench.report("the same command again, s", seconds)
    bench.report("share of the first time, %", 100 * seconds / first, most=most)


def _recorded(bench: Bench, count: int, python: object = sys.executable, output: str = "out") -> tuple[Measured, dict]:
    """Run so many copies as one dataset on two workers, with the default settings, and record its steps."""
    script = Path(__file__).parent / "outside" / "record_tasks.py"
    done = measure(python, script, "run", *bench.replicas(count), "--workers", 2, "-o", bench.fresh(output))
    return done, json.loads(next(line for line in done.log.splitlines() if line.startswith('{"start"')))


def _costs(bench: Bench, count: int, job: dict, who: str = "", targets: tuple[float | None, ...] = (None,) * 3) -> None:
    steps = job["steps"]
    given = sum(run.stat().st_size for run in bench.replicas(count))
    span = steps[-1]["end"] - steps[0]["start"]
    figures = {
        "Dask tasks for each run": sum(step["dask_tasks"] for step in steps) / count,
        "bytes that the workers write, over the input's": sum(step["written"] for step in steps) / given,
        "time with fewer than two tasks due, %": 100 * (1 - sum(step["crowded"] for step in steps) / span),
    }
    for (what, value), most in zip(figures.items(), targets, strict=True):
        bench.report(f"{who}{count} runs, {what}", value, most=most)
    bench.report(f"{who}{count} runs, before the first task and after the last, s", job["end"] - job["start"] - span)


def passes(bench: Bench) -> None:
    """What 96 copies cost in tasks, bytes and waiting."""
    job = _recorded(bench, 96)[1]
    for step in job["steps"]:
        seconds = step["end"] - step["start"]
        written = step["written"] / 1e6
        print(f"    {step['kind']}: {len(step['seconds'])} task(s), {seconds:.2f} s, {written:.0f} MB")
    _costs(bench, 96, job, targets=(4.5, 2, 5))
    python = bench.program("release-python")
    if python:
        _costs(bench, 96, _recorded(bench, 96, python)[1], "the release, ")


def scale(bench: Bench) -> None:
    """37 and 370 copies (20 million PSMs), and their tasks replayed on a simulated farm."""
    small, few = _recorded(bench, 37)
    large, many = _recorded(bench, 370, output="large")
    output = bench.work / "large"
    (bench.work / "recorded.json").write_text(json.dumps([few, many]))
    for count, done, job in ((37, small, few), (370, large, many)):
        bench.report(f"{count} runs, s", done.seconds)
        _costs(bench, count, job)
    bench.report("runs that were used", len(percogrid.open_result(output).runs), least=370)
    bench.report("times as long", large.seconds / small.seconds, most=10.5)
    bench.report("peak memory, MB", large.peak_mib * 2**20 / 1e6, most=506)
    given = sum(run.stat().st_size for run in bench.replicas(370))
    kept = _bytes_in(output / WORK_FOLDER)
    bench.report("input, GB", given / 1e9)
    bench.report("results, GB", (_bytes_in(output) - kept) / 1e9)
    bench.report("cached work, as a share of the input", kept / given, most=1)
    _again(bench, [*bench.replicas(370), "--workers", 2], output, large.seconds, most=5)


def farm(bench: Bench) -> None:
    """A simulation: the tasks that `scale` has recorded, on more workers, at the measured cost of the scheduler."""
    path = bench.work / "recorded.json"
    if not path.exists():
        scale(bench)
    few, many = map(replay.steps_of, json.loads(path.read_text()))
    cost = scheduler(bench)
    for runs, steps in ((370, many), (18_000, replay.grown(few, many, (37, 370), 18_000))):
        for workers in (2, 16, 160, 400, 1600):
            seconds = [replay.duration(step, workers, cost) for step in steps]
            most = 300 if (runs, workers) == (18_000, 1600) else None
            bench.report(f"{runs:,} runs on {workers:,} workers, s", sum(seconds), most=most)
        longest = sorted(zip(seconds, (step.kind for step in steps), strict=True), reverse=True)[:8]
        print("    longest there: " + ", ".join(f"{kind} {duration:.1f} s" for duration, kind in longest))


def many_small(bench: Bench) -> None:
    """2,000 simulated runs of 500 spectra as one dataset on two workers, and the same command again."""
    runs = percogrid.simulate(bench.fresh("small"), percogrid.Simulation(runs=2000, spectra=500))
    job = [*runs, "--workers", 2]
    first = bench.run(*job).seconds
    bench.report("s", first)
    _again(bench, job, bench.work / "out", first)
    python = bench.program("release-python")
    if python:
        then = measure(python, "-m", "percogrid", "run", *job, "-o", bench.fresh()).seconds
        bench.report("the release, s", then)
        bench.report("share of its time", first / then, most=0.5)


def many_tables(bench: Bench) -> None:
    """The command `proteins` on 30 and on 300 tables of 20,000 scored PSMs, with little memory."""
    bench.run(bench.data / "pin/phospho_rep1.pin.gz", "--preset", "classic", "--no-proteins", output="scored")
    scored = percogrid.open_result(bench.work / "scored").psms()
    psms = scored.select(["peptide", "proteins", "is_decoy", "score", "pep"]).take(pa.array(range(0, 40_000, 2)))
    folder = bench.fresh("tables")
    folder.mkdir()
    for number in range(300):
        tag = "".join("ADEFGHLNPQ"[int(digit)] for digit in f"{number:03}")
        tagged = psms.set_column(0, "peptide", pc.utf8_replace_slice(psms["peptide"], 2, 2, tag))
        pq.write_table(tagged, folder / f"{number:03}.parquet")
    tables = sorted(folder.iterdir())
    small = bench.run(*tables[:30], *_LITTLE_MEMORY, command="proteins")
    large = bench.run(*tables, *_LITTLE_MEMORY, command="proteins")
    _ten_times(bench, small.seconds, large.seconds)


def huge_file(bench: Bench) -> None:
    """Reading one PIN of 5 and one of 50 runs joined (2.8 million PSMs), with little memory."""
    seconds = []
    path = bench.work / "huge.pin"
    for count in (5, 50):
        with path.open("w") as joined:
            for number, run in enumerate(bench.replicas(count)):
                header, *lines = run.read_text().splitlines(keepends=True)
                if number == 0:
                    joined.write(f"FileName\t{header}")
                joined.writelines(f"{number}\t{line}" for line in lines)
        start = time.perf_counter()
        budget = Budget.within(250 * 10**6, 1)
        ingest(_empty_store(bench), Run("huge", path), percogrid.ReadSettings(), None, budget)
        seconds.append(time.perf_counter() - start)
        path.unlink()
    _ten_times(bench, *seconds)


def many_features(bench: Bench) -> None:
    """The yeast search with columns of noise, up to 208 features and up to the limit."""
    header, _direction, *lines = (bench.data / "pin/yeast_entrapment.pin").read_text().splitlines()
    names = header.split("\t")
    peptide = names.index("Peptide")
    n_given = peptide - names.index("CalcMass") - 1
    rng = np.random.default_rng(0)
    numbers = np.array([f"{value:.3f}" for value in rng.standard_normal(5000)], object)
    path = bench.work / "wide.pin"
    seconds = []
    for count in (208, MAX_FEATURES):
        added = [f"noise{number}" for number in range(count - n_given)]
        with path.open("w") as wide:
            print(*names[:peptide], *added, *names[peptide:], sep="\t", file=wide)
            for line in lines:
                cells = line.split("\t")
                cells[peptide:peptide] = rng.choice(numbers, len(added))
                print("\t".join(cells), file=wide)
        seconds.append(bench.run(path).seconds)
        bench.report(f"{count:,} features, s", seconds[-1])
        path.unlink()
    bench.report("times as long", seconds[1] / seconds[0], most=15)


def _ten_times(bench: Bench, small: float, large: float) -> None:
    bench.report("the small one, s", small)
    bench.report("ten times the size, s", large)
    bench.report("times as long", large / small, most=12)


def _empty_store(bench: Bench) -> Store:
    output = bench.fresh()
    output.mkdir()
    return Store(output)


def scheduler(bench: Bench) -> float:
    """Steps of 5,000 tasks on 64 workers. Each task carries a real run's record, and only sleeps."""
    store = _empty_store(bench)
    parsed = ingest(store, Run("one", bench.replicas(1)[0]), percogrid.ReadSettings(), None, Budget())[0].released()
    tasks = [Task("sleep", f"run{at}", partial(_sleep, parsed), f"run{at}") for at in range(_RUNS)]
    execution = percogrid.Execution(workers=_WORKERS, memory_limit="1GiB", dashboard="127.0.0.1:0")
    with execution.started(store.root) as (runner, _):
        runner.run(tasks[: 4 * _WORKERS], lambda: None)  # the workers load percogrid
        start = time.perf_counter()
        used = time.process_time()
        failed = sum(result != parsed.name for _ in range(_STEPS) for result in runner.run(tasks, lambda: None))
        seconds = time.perf_counter() - start
        used = time.process_time() - used
    bench.report("tasks that failed", failed, most=0)
    task_count = _STEPS * _RUNS
    busy_seconds = task_count * _TASK_SECONDS / _WORKERS
    bench.report("share of the time that the workers were busy, %", 100 * busy_seconds / seconds)
    bench.report("processor time of the client and the scheduler, ms a task", 1000 * used / task_count)
    bench.report("tasks a second that one core can hand out", task_count / used)
    return used / task_count


def _sleep(run: object) -> str:
    time.sleep(_TASK_SECONDS)
    return run.name


BENCHMARKS = (passes, scale, farm, many_small, many_tables, huge_file, many_features)
