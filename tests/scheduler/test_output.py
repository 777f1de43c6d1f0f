"""Reuse of finished work, and the promise that no result is lost unasked."""

import gzip
import os
import re
import shutil

import pytest

import percogrid
from percogrid import ProteinSettings, Settings, StorageError, UsageError
from percogrid.scheduler.publishing import resume
from percogrid.scheduler.publishing.output import Output
from support import ROOT, assert_same_tables, data, percogrid_command, read_rows, write_rows


def test_the_same_job_again_builds_and_touches_nothing(runs, tmp_path, built):
    output = tmp_path / "out"
    report = percogrid.run(runs, output).datasets["pooled"].report
    written = report.stat().st_mtime_ns
    runs[0].touch()
    assert built(percogrid.run, runs[::-1], output) == {}
    assert report.stat().st_mtime_ns == written


@pytest.mark.slow
def test_added_or_changed_runs_alone_are_parsed_and_the_old_result_is_kept(runs, pooled, tmp_path, built):
    output = tmp_path / "out"
    percogrid.run(runs[:3], output)
    assert built(percogrid.run, runs, output).items() >= {"run": 1, "derived": 1}.items()
    assert_same_tables(pooled, percogrid.open_result(output))
    assert len(percogrid.open_result(output / ".superseded" / "pooled.1").summary["runs"]) == 3
    write_rows(runs[0], read_rows(runs[0])[:-2])
    assert built(percogrid.run, runs, output).items() >= {"run": 1, "derived": 1}.items()
    assert percogrid.open_result(output).summary["psms_read"] == 11_998
    assert len(list((output / ".percogrid" / "runs").iterdir())) == 4


def test_new_protein_settings_do_not_retrain(runs, tmp_path, built):
    output = tmp_path / "out"
    settings = Settings(proteins=ProteinSettings(alpha=0.1, beta=0.01, gamma=0.5))
    percogrid.run(runs, output)
    kinds = built(percogrid.run, runs, output, settings=settings, overwrite=True)
    assert kinds["proteins"] == 1
    assert kinds.keys().isdisjoint({"run", "predicted", "examples", "derived", "sample", "fold", "model", "leaks"})
    assert percogrid.open_result(output).summary["fido"]["grid"] == []
    assert not (output / ".superseded").exists()


def test_the_cache_is_smaller_than_the_input(tmp_path):
    path = data("pin/phospho_rep1.pin.gz")
    percogrid.run(path, tmp_path)
    kept = sum(file.stat().st_size for file in (tmp_path / ".percogrid").rglob("*") if file.is_file())
    assert 0 < kept < len(gzip.decompress(path.read_bytes()))


@pytest.mark.parametrize("change", ["tsv", "fasta", "present", "report", "cached features"])
@pytest.mark.slow
def test_whatever_bears_on_a_result_makes_it_anew(runs, tmp_path, built, change):
    output = tmp_path / "out"
    fasta = tmp_path / "db.fasta"
    present = tmp_path / "present.txt"
    names = sorted({name for row in read_rows(runs[0])[1:] for name in row[-1:] if "decoy" not in name.lower()})
    fasta.write_text("".join(f">{name} first\nMAAAAAAAKPEPTIDER\n" for name in names))
    present.write_text("\n".join(names))
    options = {"fasta": fasta, "present": present, "overwrite": True}
    report = percogrid.run(runs[0], output, **options).datasets["sim0001"].report
    if change == "fasta":
        fasta.write_text(fasta.read_text().replace("first", "other"))
    elif change in ("present", "cached features"):
        present.write_text("\n".join(names[1:]))
    elif change == "report":
        report.write_bytes(report.read_bytes().swapcase())
    if change == "cached features":
        next(output.glob(".percogrid/datasets/*/derived-*/part-*")).write_bytes(b"damaged")
    kinds = built(percogrid.run, runs[0], output, **options, tsv=change == "tsv")
    assert (kinds["checksums"], kinds["derived"]) == (1, change == "cached features")
    assert report.read_bytes().startswith(b"<!")


@pytest.mark.slow
def test_a_damaged_table_or_a_lost_work_folder_is_made_good(runs, pooled, tmp_path):
    result = percogrid.run(runs, tmp_path / "out").datasets["pooled"]
    (result.path / "peptides.parquet").write_bytes(b"damaged")
    assert_same_tables(pooled, percogrid.run(runs, tmp_path / "out").datasets["pooled"])
    shutil.rmtree(tmp_path / "out" / ".percogrid")
    assert_same_tables(pooled, result)
    assert_same_tables(pooled, percogrid.run(runs, tmp_path / "out").datasets["pooled"])


def test_damage_is_found_in_any_share_of_a_results_files(runs, tmp_path, monkeypatch, built):
    monkeypatch.setattr(resume, "_RUNS_PER_CHECK", 2)
    settings = Settings(preset="classic", proteins=None)
    result = percogrid.run(runs, tmp_path / "out", settings=settings).datasets["pooled"]
    assert built(percogrid.run, runs, tmp_path / "out", settings=settings) == {}
    for name in result.summary["files"][:2]:
        whole = (result.path / name).read_bytes()
        (result.path / name).unlink()
        percogrid.run(runs, tmp_path / "out", settings=settings)
        assert (result.path / name).read_bytes() == whole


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


def test_clean_deletes_superseded_results_by_age_and_spares_the_users_files(runs, tmp_path):
    output = tmp_path / "out"
    settings = Settings(preset="classic", proteins=None)
    for count in (1, 2, 3):
        result = percogrid.run(runs[:count], output, name="a", settings=settings).datasets["a"]
        if count == 2:
            (result.path / "notes.txt").write_text("mine")
    first, second = sorted((output / ".superseded").iterdir())
    os.utime(first, (0, 0))
    assert "in 2 superseded result(s)" in percogrid_command("clean", output, "--dry-run").stdout
    percogrid_command("clean", output, "--older-than", "30d")
    assert not first.exists() and len(percogrid.open_result(second).psms()) > 0
    assert "wrote or edited stay" in percogrid_command("clean", output).stdout
    assert [path.name for path in second.iterdir()] == ["notes.txt"]
    assert len(percogrid.open_result(output).psms()) == len(result.psms()) > 0


def test_the_same_result_on_another_day_replaces_nothing(runs, tmp_path, built):
    report = percogrid.run(runs[0], tmp_path / "out").datasets["sim0001"].report
    earlier, count = re.subn(rb'(id="made">)\d{4}-\d\d-\d\d', rb"\g<1>2020-01-02", report.read_bytes())
    report.write_bytes(earlier)
    shutil.rmtree(tmp_path / "out" / ".percogrid")
    percogrid.run(runs[0], tmp_path / "out")
    assert built(percogrid.run, runs[0], tmp_path / "out") == {}
    assert count == 1 and report.read_bytes() == earlier and not (tmp_path / "out" / ".superseded").exists()


def test_a_folder_that_is_no_result_is_never_replaced(runs, tmp_path):
    write_rows(tmp_path / "out" / "pooled" / "thesis.txt", [["mine"]])
    with pytest.raises(UsageError, match="not a whole percogrid result"):
        percogrid.run(runs, tmp_path / "out", overwrite=True)
    with pytest.raises(UsageError, match="holds the input"):
        percogrid.run(runs[0].parent, tmp_path, overwrite=True)
    with pytest.raises(UsageError, match="is not a folder"):
        percogrid.run(runs, runs[0])


@pytest.mark.parametrize("lost", ["*", "psms.parquet", "summary.json"])
def test_a_draft_that_is_not_all_there_neither_counts_as_published_nor_replaces_a_result(single, tmp_path, lost):
    output = Output(tmp_path)
    shutil.copytree(single.path, tmp_path / "dataset")
    draft = output.store.new_scratch()
    shutil.copytree(single.path, draft, dirs_exist_ok=True)
    for path in list(draft.glob(lost)):
        path.unlink()
    with pytest.raises(StorageError, match="not all there"):
        output.publish("dataset", draft, overwrite=True)
    assert_same_tables(single, percogrid.open_result(tmp_path / "dataset"))


@pytest.mark.parametrize("way", ["overwrite", "clean"])
def test_a_table_that_the_user_has_edited_is_never_deleted(runs, tmp_path, way):
    out = tmp_path / "out"
    percogrid.run(runs[:2], out, tsv=True)
    for path in (out / "pooled" / "proteins.tsv", out / "overview.tsv"):
        written = path.stat()
        path.write_text(path.read_text().replace("0", "7"))  # of the same size and time, as after a copy
        os.utime(path, ns=(written.st_atime_ns, written.st_mtime_ns))
    edited = {(out / name).read_text() for name in ("pooled/proteins.tsv", "overview.tsv")}
    percogrid.run(runs[:3], out, overwrite=way == "overwrite")
    assert percogrid_command("clean", out).returncode == 0
    assert {path.read_text() for path in (out / ".superseded").rglob("*") if path.is_file()} == edited


def test_an_edited_table_of_format_1_is_known_by_its_time(tmp_path):
    stored = ROOT / "tests" / "fixtures" / "release-3"
    old = shutil.copytree(stored / "workspace/results/3/sim0002", tmp_path / "liver")
    for path in old.iterdir():
        os.utime(path, (1e9, 1e9))
    (old / "peptides.parquet").write_bytes(b"saved again")
    percogrid.run(stored / "sim0001.pin.gz", tmp_path, name="liver", overwrite=True)
    assert [path.read_bytes() for path in (tmp_path / ".superseded").rglob("*.*") if path.is_file()] == [b"saved again"]


def test_an_incomplete_result_never_costs_a_complete_one(runs, tmp_path):
    out = tmp_path / "out"
    complete = percogrid.run(runs, out).datasets["pooled"].psms()
    runs[1].write_text("<html>504 Gateway Timeout</html>")
    job = percogrid.run(runs, out, overwrite=True)
    assert (job.status, list(job.failed_datasets), list(job.failed_runs)) == (1, ["pooled"], [("pooled", "sim0002")])
    assert percogrid.open_result(out / "pooled").psms().equals(complete)

    assert not percogrid.run(runs, out).datasets["pooled"].complete
    assert percogrid_command("clean", out).returncode == 0
    assert percogrid.open_result(out / ".superseded" / "pooled.1").psms().equals(complete)
