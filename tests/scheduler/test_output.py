"""Reuse of finished work, and the promise that no result is lost unasked."""

import shutil

import pytest

import percogrid
from percogrid import ProteinSettings, Settings, UsageError
from support import assert_same_tables, read_rows, write_rows


def stages(output):
    """When each stage was built."""
    return {path.parent: path.stat().st_mtime_ns for path in output.rglob("stage.json")}


def rebuilt(output, job):
    before = stages(output)
    job()
    new = [folder for folder, time in stages(output).items() if before.get(folder) != time]
    return sorted("run" if folder.parent.name == "runs" else folder.name.rpartition("-")[0] for folder in new)


def test_the_same_job_again_builds_and_touches_nothing(runs, tmp_path):
    output = tmp_path / "out"
    report = percogrid.run(runs, output).datasets["pooled"].report
    written = report.stat().st_mtime_ns
    runs[0].touch()
    assert rebuilt(output, lambda: percogrid.run(runs[::-1], output)) == []
    assert report.stat().st_mtime_ns == written


def test_added_or_changed_runs_alone_are_parsed_and_the_old_result_is_kept(runs, pooled, tmp_path):
    output = tmp_path / "out"
    percogrid.run(runs[:3], output)
    assert rebuilt(output, lambda: percogrid.run(runs, output)).count("run") == 1
    assert_same_tables(pooled, percogrid.open_result(output))
    assert len(percogrid.open_result(output / ".superseded" / "pooled.1").summary["runs"]) == 3
    write_rows(runs[0], read_rows(runs[0])[:-2])
    assert rebuilt(output, lambda: percogrid.run(runs, output)).count("run") == 1
    assert percogrid.open_result(output).summary["psms_read"] == 11_998
    assert len(list((output / ".percogrid" / "runs").iterdir())) == 4


def test_new_protein_settings_do_not_retrain(runs, tmp_path):
    output, settings = tmp_path / "out", Settings(proteins=ProteinSettings(alpha=0.1, beta=0.01, gamma=0.5))
    percogrid.run(runs, output)
    assert rebuilt(output, lambda: percogrid.run(runs, output, settings=settings, overwrite=True)) == ["proteins"]
    assert percogrid.open_result(output).summary["fido"]["grid"] == []
    assert not (output / ".superseded").exists()


def test_a_damaged_table_or_a_lost_work_folder_is_made_good(runs, pooled, tmp_path):
    result = percogrid.run(runs, tmp_path / "out").datasets["pooled"]
    (result.path / "peptides.parquet").write_bytes(b"damaged")
    assert_same_tables(pooled, percogrid.run(runs, tmp_path / "out").datasets["pooled"])
    shutil.rmtree(tmp_path / "out" / ".percogrid")
    assert_same_tables(pooled, result)
    assert_same_tables(pooled, percogrid.run(runs, tmp_path / "out").datasets["pooled"])


def test_other_settings_or_fewer_runs_need_overwrite_which_spares_the_users_files(runs, tmp_path):
    output = tmp_path / "out"
    first = percogrid.run(runs, output).datasets["pooled"]
    (first.path / "notes.txt").write_text("mine")
    with pytest.raises(UsageError, match=r"other settings \(seed\)"):
        percogrid.run(runs, output, settings=Settings(seed=2))
    with pytest.raises(UsageError, match=r"lacks \(sim0004\)"):
        percogrid.run(runs[:3], output)
    assert percogrid.open_result(output).summary == first.summary
    assert len(percogrid.run(runs[:3], output, overwrite=True).datasets["pooled"].summary["runs"]) == 3
    assert [path.name for path in (output / ".superseded").rglob("*.*") if path.is_file()] == ["notes.txt"]


def test_a_folder_that_is_no_result_is_never_replaced(runs, tmp_path):
    write_rows(tmp_path / "out" / "pooled" / "thesis.txt", [["mine"]])
    with pytest.raises(UsageError, match="not a whole percogrid result"):
        percogrid.run(runs, tmp_path / "out", overwrite=True)
    with pytest.raises(UsageError, match="holds the input"):
        percogrid.run(runs[0].parent, tmp_path, overwrite=True)
    with pytest.raises(UsageError, match="is not a folder"):
        percogrid.run(runs, runs[0])
