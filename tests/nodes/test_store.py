import errno
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from percogrid import InputError, StorageError
from percogrid.engine.hashing import combine
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.files import read_parquet, read_part, write_parquet, write_part
from percogrid.nodes.store.inputs import Inputs, note_hash
from percogrid.nodes.store.shuffle import Shuffle
from percogrid.nodes.store.stages import Store


def test_a_stage_is_built_once_and_again_if_damaged(tmp_path):
    stage = Store(tmp_path).stage("dataset", "kind", 1)
    built = []

    def write(folder):
        built.append((folder / "data").write_text("content"))
        return {"count": len(built)}

    assert stage.build(write) == stage.build(write) == {"count": 1}
    (stage / "data").write_text("CONTENT")
    assert stage.build(write) == {"count": 2}
    assert (stage / "data").read_text() == "content"


def test_a_stage_that_fails_leaves_nothing(tmp_path):
    stage = Store(tmp_path).stage("dataset", "kind")

    def write(folder):
        (folder / "half").write_text("half")
        raise OSError(errno.ENOSPC, "full")

    with pytest.raises(StorageError, match="No space left"):
        stage.build(write)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


def test_a_late_task_does_not_bring_a_deleted_output_folder_back(tmp_path):
    store = Store(tmp_path / "out")
    stage = store.stage("dataset", "kind")
    store.output.mkdir()
    draft = store.new_scratch()
    shutil.rmtree(store.output)
    with pytest.raises(StorageError):
        stage.fill(lambda folder: (folder / "data").touch())
    with pytest.raises(FileNotFoundError):
        stage._adopt(draft)
    with pytest.raises(FileNotFoundError):
        note_hash(store, tmp_path / "run.pin", [1], "00")
    assert list(tmp_path.iterdir()) == []


def test_an_input_that_changes_while_it_is_read_is_refused(tmp_path):
    path = tmp_path / "run.pin"
    path.write_text("first")
    with pytest.raises(InputError, match="changed while it was being read"), Inputs([path]).unchanged():
        path.write_text("first and second")


def test_a_shuffle_keeps_keys_together_in_bounded_parts(tmp_path):
    shuffle = Shuffle(tmp_path, "key", 16_000)
    for start in range(0, 10_000, 500):
        rows = np.arange(start, start + 500)
        shuffle.add(pa.table({"key": combine(rows % 3001), "row": rows}))
    parts = list(shuffle.parts())
    assert sorted(row for part in parts for row in part["row"].to_pylist()) == list(range(10_000))
    assert sum(len(set(part["key"].to_pylist())) for part in parts) == 3001
    assert max(part.nbytes for part in parts) < 20_000
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_shuffle_opens_files_in_line_with_its_size_and_copes_with_one_huge_key(tmp_path, monkeypatch):
    opened = []
    open_file = Path.open
    monkeypatch.setattr(Path, "open", lambda path, *more: opened.append(path) or open_file(path, *more))

    def files_opened(count):
        opened.clear()
        shuffle = Shuffle(tmp_path, "key", 16_000)
        for rows in np.arange(count).reshape(-1, 500):
            shuffle.add(pa.table({"key": combine(np.where(rows < 3000, 0, rows)), "row": rows}))
        parts = list(shuffle.parts())
        assert np.array_equal(np.sort(np.concatenate([part["row"] for part in parts])), np.arange(count))
        assert sum(len(part["key"].unique()) for part in parts) == count - 2999
        assert [len(part) for part in parts if part.nbytes > 16_000] == [3000]
        assert list(tmp_path.iterdir()) == []
        return len(opened)

    assert files_opened(300_000) < 3.5 * files_opened(100_000)


def test_block_sizes_follow_the_memory_limit():
    sizes = [Budget.within(limit * 2**20, 1).part_bytes for limit in (250, 500, 2000)]
    assert sizes[0] < sizes[1] < sizes[2] == Budget.within(None, 1).part_bytes


def test_rows_that_were_read_back_are_written_as_the_same_bytes(tmp_path):
    write_parquet(pa.table({"proteins": [["a", "b"], ["c"]]}), tmp_path / "held")
    write_parquet(read_parquet(tmp_path / "held"), tmp_path / "read")
    assert (tmp_path / "held").read_bytes() == (tmp_path / "read").read_bytes()


@pytest.mark.parametrize("rows", [0, 1, 1000])
def test_any_columns_of_a_part_come_back_as_they_were_written(tmp_path, rows):
    numbers = np.arange(1000)
    columns = {
        "text": [f"P{number}" if number % 3 else None for number in numbers],
        "key": combine(numbers),
        "lists": [["a"] * (number % 3) for number in numbers],
        "mass": numbers / 7,
        "flag": (numbers % 2).astype(np.float32),
    }
    table = pa.table(columns)[:rows]
    write_part(table, tmp_path / "part")
    assert read_part(tmp_path / "part").select(list(columns)).equals(table)
    for names in (["flag", "mass", "text"], ["key"], ["lists"]):
        assert read_part(tmp_path / "part", [*names, "absent"]).equals(table.select(names))
    assert len(read_part(tmp_path / "part", [])) == rows
