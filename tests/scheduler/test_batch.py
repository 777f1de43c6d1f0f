import csv

import pytest

import percogrid
from percogrid import Settings, UsageError
from support import assert_same_tables, read_rows, write_rows


def layout(*inputs, **options):
    plan = percogrid.plan(inputs, "unused", **options)
    return {dataset.name: [run.name for run in dataset.runs] for dataset in plan.datasets}


def test_folders_globs_and_repeats(runs):
    folder, names = runs[0].parent, [path.stem for path in runs]
    (folder / "notes.txt").write_text("not a run")
    assert layout(folder) == {"runs": names}
    assert layout(f"{folder}/*[12].pin", runs[0], folder / ".." / "runs" / runs[1].name) == {"pooled": names[:2]}
    assert layout(folder, each=True) == {name: [name] for name in names}


@pytest.mark.parametrize(
    "content",
    [
        b"dataset\ttarget\nA\truns/sim0001.pin\nA\truns/sim0002.pin\nb c\truns/*3.pin\n",
        '\ufeffTarget;Dataset;N\r\nruns\\sim0002.pin;A;é\r\n"runs/sim0001.pin"; A \r\n;;\r\nruns/*3.pin;b c'.encode(),
        "My batch\n\ndataset,target,decoy\nb c,runs/sim0003.pin,\n# later\nA,runs/sim000[12].pin,".encode("utf-16"),
    ],
)
def test_a_manifest_as_spreadsheets_save_it(runs, tmp_path, content):
    (tmp_path / "batch.csv").write_bytes(content)
    assert layout(manifest=tmp_path / "batch.csv") == {"A": ["sim0001", "sim0002"], "b c": ["sim0003"]}


def test_every_problem_is_listed_before_work_starts(runs, tmp_path):
    runs[3].write_text("")
    rows = [("dataset", "target"), ("A", "gone.pin"), ("../up", runs[0]), ("", runs[1]), ("B", runs[2]), ("B", runs[2])]
    manifest = write_rows(tmp_path / "batch.tsv", [map(str, row) for row in [*rows, ("b", runs[3])]])
    with pytest.raises(UsageError) as refusal:
        percogrid.run(output=tmp_path / "out", manifest=manifest)
    for problem in [
        r"line 2, column 'target': .*gone.pin: does not exist",
        "line 3, column 'dataset': .* cannot name a folder",
        "line 4, column 'dataset': the dataset has no name",
        "line 6, column 'target': .* already, on line 5",
        "line 7, column 'dataset': .* letter case",
        "sim0004.pin, line 1: the file is empty",
    ]:
        refusal.match(problem)
    assert not (tmp_path / "out").exists()


def test_a_fused_dataset_equals_the_run_alone(study, single, tmp_path):
    result = percogrid.run(study, tmp_path, each=True)
    assert list(result.datasets) == [path.stem for path in study]
    assert_same_tables(single, result.datasets["sim0001"])


def test_the_overview_has_every_dataset_and_run_and_flags_an_outlier(runs, tmp_path):
    write_rows(runs[2], read_rows(runs[2])[:401])
    (broken := runs[0].with_name("broken.pin")).write_text("")
    percogrid.run([*runs, broken], tmp_path / "out", settings=Settings(proteins=None))
    with (tmp_path / "out" / "overview.tsv").open() as handle:
        rows = {row["run"]: row for row in csv.DictReader(handle, delimiter="\t")}
    assert [(name, row["status"]) for name, row in rows.items() if row["status"] != "done"] == [
        ("", "incomplete"),
        ("broken", "failed"),
    ]
    assert [name for name, row in rows.items() if "few spectra" in row["outlier"]] == ["sim0003"]
    assert int(rows[""]["psms_q01"]) == sum(int(rows[path.stem]["psms_q01"]) for path in runs)
