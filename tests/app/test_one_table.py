"""A run is one spectrum file, also where one table holds a whole study."""

import gzip
import json
import shutil
from dataclasses import replace

import pytest

import percogrid
from percogrid import Settings
from percogrid.engine.naming.files import plain_name
from percogrid.nodes.store.budget import Budget
from support import assert_same_tables, case, data, read_rows, write_rows

CLASSIC = Settings(preset="classic", proteins=None)


def lines_of(path):
    return [line.split("\t") for line in gzip.decompress(path.read_bytes()).decode().splitlines()]


def with_file(rows, name):
    return [[*row[:3], name, *row[3:]] for row in rows]


@pytest.fixture
def named(study):
    """The header, and the rows of each run with a column that names its spectrum file."""
    runs = {path.stem: read_rows(path) for path in study}
    return with_file(runs["sim0001"][:1], "FileName"), {
        n: with_file(r[1:], f"D:\\raw\\{n}.mzML") for n, r in runs.items()
    }


def one(paths, output, **options):
    [result] = percogrid.run(paths, output, **options).datasets.values()
    return result


@pytest.mark.parametrize("part_bytes", [2**26, 2**17])
def test_one_table_gives_the_result_of_its_files(named, tmp_path, monkeypatch, part_bytes):
    header, runs = named
    apart = one([write_rows(tmp_path / f"{name}.pin", header + rows) for name, rows in runs.items()], tmp_path / "a")
    mixed = [row for rows in zip(*runs.values(), strict=True) for row in rows]
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(part_bytes))
    joined = one(write_rows(tmp_path / "study.pin", header + mixed), tmp_path / "b", each=True)
    assert joined.path.name == "study" and joined.runs == apart.runs
    assert_same_tables(apart, joined)
    for key in ("counts", "rows", "quality", "derived_features"):
        assert [run[key] for run in joined.summary["runs"]] == [run[key] for run in apart.summary["runs"]]


def test_a_failed_injection_in_a_table_of_sage_stands_out(tmp_path):
    header, *rows = lines_of(case("eight_files.sage.tsv.gz"))
    names = [plain_name(row[header.index("filename")]) for row in rows]
    paths = [
        write_rows(tmp_path / f"{name}.sage.tsv", [header, *(r for r, n in zip(rows, names, strict=True) if n == name)])
        for name in sorted(set(names))
    ]
    joined, apart = one(case("eight_files.sage.tsv.gz"), tmp_path / "a"), one(paths, tmp_path / "b")
    assert joined.runs == [f"sample{number}" for number in range(1, 9)]
    assert joined.summary["counts"] == apart.summary["counts"]
    assert [run["name"] for run in joined.summary["runs"] if run["outlier"]] == ["sample8"]
    assert joined.peptide_matrix().column_names[-8:] == joined.runs


@pytest.mark.parametrize("model_per", ["dataset", "run"])
def test_a_file_with_a_few_targets_or_decoys_alone_is_a_run_too(named, tmp_path, model_per):
    header, runs = named
    rows = [*header, *runs["sim0001"], *runs["sim0002"][:6:2], runs["sim0003"][1]]
    result = one(write_rows(tmp_path / "x.pin", rows), tmp_path / "out", settings=Settings(model_per=model_per))
    assert {run["name"]: run["rows"]["kept"] for run in result.summary["runs"]} == {
        "sim0001": 1500,
        "sim0002": 3,
        "sim0003": 1,
    }


def test_spectrum_files_of_one_name_get_names_of_their_own(study, tmp_path):
    header, *rows = zip(*((own[0], own[1:]) for own in map(read_rows, study)), strict=True)
    header, files = with_file(header[:1], "FileName"), ["1/a.raw", "2/a.raw", "a.mzML", "../b:c.d/"]
    runs = [with_file(own, name) for own, name in zip(rows[0], files, strict=True)]
    paths = [
        write_rows(tmp_path / "x.pin", header + runs[0] + runs[1]),
        write_rows(tmp_path / "y.pin", header + runs[2] + runs[3]),
    ]
    result = one(paths, tmp_path / "out", settings=Settings(model_per="run", proteins=None))
    assert sorted(result.runs) == ["b_c", "x_a", "x_a_2", "y_a"]
    assert sorted(path.stem for path in (result.path / "models").iterdir()) == sorted(result.runs)


def test_a_run_that_two_tables_hold_is_counted_once(named, tmp_path):
    header, runs = named
    first = write_rows(tmp_path / "x.pin", header + runs["sim0001"] + runs["sim0002"])
    second = write_rows(tmp_path / "y.pin", header + runs["sim0002"] + runs["sim0003"])
    settings = Settings(proteins=None)
    result = one([first, second], tmp_path / "a", settings=settings)
    assert (
        len(result.psms()) == 4500
        and "its run y_sim0002 holds the same spectra as the run x_sim0002" in result.warnings[0]
    )
    assert len(one([first, second], tmp_path / "b", settings=replace(settings, allow_same_spectra=True)).psms()) == 6000


def test_a_file_name_for_each_spectrum_makes_no_runs(rows, tmp_path):
    table = [*with_file(rows[:1], "FileName"), *(with_file([row], f"a.{row[2]}.dta")[0] for row in rows[1:])]
    assert one(write_rows(tmp_path / "x.pin", table), tmp_path / "out").runs == ["x"]


def test_inspect_lists_the_runs_and_counts_the_whole_table(named, tmp_path):
    header, runs = named
    [found] = percogrid.inspect(write_rows(tmp_path / "x.pin", header + runs["sim0001"] + runs["sim0002"]))
    assert (found["runs"], found["psms"], found["spectra"]) == (["sim0001", "sim0002"], 6000, 3000)


@pytest.mark.slow
def test_a_folder_of_spectra_gives_each_run_of_a_table_its_file(tmp_path):
    (folder := tmp_path / "spectra").mkdir()
    table, alone = [], {}
    for name in ("hcd_slices", "tmt_f13"):
        header, *rows = lines_of(data(f"spectra/{name}.pin.gz"))
        table += with_file(rows, f"/raw/{name.upper()}.raw")
        spectra = shutil.copy(data(f"spectra/{name}.mgf.gz"), folder)
        alone[name.upper()] = one(data(f"spectra/{name}.pin.gz"), tmp_path / name, spectra=spectra, settings=CLASSIC)
    path = write_rows(tmp_path / "x.pin", [*with_file([header], "FileName"), *table, *with_file(rows[:9], "lost.raw")])
    job = percogrid.run(path, tmp_path / "out", spectra=folder, settings=replace(CLASSIC, model_per="run"))
    summary = job.datasets["x"].summary
    assert [found["run"] for found in summary["findings"] if found["code"] == "run-without-spectra"] == ["lost"]
    for run in (run for run in summary["runs"] if run["name"] != "lost"):
        expected = alone.pop(run["name"]).summary
        assert run["inputs"][-1]["sha256"] == expected["runs"][0]["inputs"][-1]["sha256"]
        models = job.datasets["x"].path / "models" / f"{run['name']}.json", tmp_path / run["name"].lower()
        ours, theirs = (json.loads(path.read_text()) for path in (models[0], next(models[1].glob("*/model.json"))))
        assert ours["features"] == theirs["features"]
        assert ours["scaling"]["means"] == pytest.approx(theirs["scaling"]["means"], rel=0.01)
        assert run["counts"]["psms_within_run"]["0.05"] == pytest.approx(expected["counts"]["psms"]["0.05"], rel=0.15)
    assert not alone
