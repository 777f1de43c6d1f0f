"""What a job costs for each run, in counts. A feature that adds a pass over the data fails here."""

from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import percogrid
from percogrid import Settings
from percogrid.nodes.store import files, ranges
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.stages import Stage, Store
from percogrid.scheduler.runners.tasks import InlineRunner
from percogrid.scheduler.runners.threads import EmbeddedRunner
from percogrid.scheduler.steps import exchange
from percogrid.scheduler.steps.dispatch import Steps


@pytest.fixture
def costs(monkeypatch):
    """Runs a job, and counts its tasks, the files of the store that they open, and the bytes that they leave."""
    counts = Counter()
    run = EmbeddedRunner.run
    adopt = Stage._adopt
    mapped = pa.memory_map
    parquet = pq.ParquetFile

    def opened(call):
        def noted(source, *arguments, **options):
            if isinstance(source, str | Path):
                counts.update(
                    opened=1, parts_opened=Path(source).parent.parent.name == "runs" and "part" in Path(source).name
                )
            return call(source, *arguments, **options)

        return noted

    def adopted(stage, draft):
        counts.update({"bytes": sum(path.stat().st_size for path in draft.iterdir()), stage.key.split("-")[0]: 1})
        return adopt(stage, draft)

    monkeypatch.setattr(EmbeddedRunner, "run", lambda *given: counts.update(tasks=len(given[1])) or run(*given))
    monkeypatch.setattr(Stage, "_adopt", adopted)
    monkeypatch.setattr(pa, "memory_map", opened(mapped))
    monkeypatch.setattr(pq, "ParquetFile", opened(parquet))

    def count(*arguments, **options):
        counts.clear()
        percogrid.run(*arguments, execution=percogrid.Execution(threads=1), **options)
        return counts.copy()

    return count


@pytest.mark.slow
def test_each_further_run_costs_three_tasks_and_a_fixed_number_of_files_and_bytes(tmp_path, monkeypatch, costs):
    runs = percogrid.simulate(tmp_path / "runs", percogrid.Simulation(runs=32, spectra=1500, proteins=500))
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(2**20))
    monkeypatch.setattr(exchange, "FAN_OUT", 4)  # so that these few runs are many
    settings = Settings(train_size=5000)
    small, middle, large = (costs(runs[:n], tmp_path / str(n), settings=settings) for n in (8, 16, 32))
    for fewer, more, added in ((small, middle, 8), (middle, large, 16)):
        assert more["parts_opened"] - fewer["parts_opened"] == 2 * added  # in the second pass and in the third
        assert (more["tasks"] - fewer["tasks"]) / added <= 4.5
        assert (more["opened"] - fewer["opened"]) / added <= 40
        assert (more["bytes"] - fewer["bytes"]) / added <= 3 * runs[0].stat().st_size  # of short rows


def test_a_small_dataset_reads_no_part_again_and_caches_only_what_a_later_job_can_reuse(study, tmp_path, costs):
    counts = costs(study, tmp_path)
    stages = (path for path in Store(tmp_path).dataset_folder("pooled").iterdir() if path.is_dir())
    assert {stage.name.rpartition("-")[0] for stage in stages} == {"derived", "model", "leaks", "checksums"}
    assert counts["parts_opened"] == 0


@pytest.mark.parametrize(("count", "partitions"), [(3, 50), (50, 3), (40, 40), (90, 200)])
@pytest.mark.parametrize("pieces", [0, 5])
def test_an_exchange_gives_each_partition_its_rows_and_opens_few_files(
    tmp_path, monkeypatch, count, partitions, pieces
):
    rng = np.random.default_rng(0)
    opened = []
    read = files.read_arrow
    keys = rng.integers(2**64, size=(count, 60), dtype=np.uint64)
    keys[0, :2] = 0, 2**64 - 1
    for at, of_file in enumerate(keys):
        ranges.write_sorted(
            pa.table({"key": of_file}), tmp_path / str(at), starts=[ranges.first_key(n, pieces) for n in range(pieces)]
        )
    monkeypatch.setattr(exchange, "FAN_OUT", 4)
    monkeypatch.setattr(ranges, "read_arrow", lambda path, wanted: opened.append(path) or read(path, wanted))
    steps = Steps("a", Store(tmp_path), Budget(keys.nbytes // partitions), InlineRunner())
    found = exchange.exchange(
        steps, steps.stage("all"), [(tmp_path / str(at), 480) for at in range(count)], partitions, is_text=bool(pieces)
    )
    everything = sorted(keys.ravel().tolist())
    for at, rows in enumerate(found):
        low, high = (2**64 * edge // partitions for edge in (at, at + 1))
        assert sorted(rows.read()["key"].to_pylist()) == [key for key in everything if low <= key < high]
    assert len(found) == partitions and len(opened) <= 14 * (count + partitions)
