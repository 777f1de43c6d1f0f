"""Protein inference alone."""

import csv
from collections import Counter

import pyarrow.parquet as pq
import pytest

import percogrid
from percogrid import InputError, ProteinSettings, UsageError
from percogrid.nodes.store import ranges
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.steps.exchange import FAN_OUT
from support import data, read_rows, write_rows

FIXED = ProteinSettings(method="fido", alpha=0.032, beta=0.001, gamma=0.5)


def test_fido_matches_percolators(tmp_path):
    tables = [data(f"../reference/yeast.{kind}.peptides.tsv") for kind in ("target", "decoy")]
    result = percogrid.infer_proteins(tables, tmp_path, settings=FIXED)
    expected = {}
    for kind in ("target", "decoy"):
        with data(f"../reference/yeast.{kind}.fido.tsv").open() as handle:
            expected |= {
                r["ProteinId"]: float(r["posterior_error_prob"]) for r in csv.DictReader(handle, delimiter="\t")
            }
    found = {name: row["pep"] for row in result.proteins().to_pylist() for name in row["proteins"]}
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("table", ["", "peptides.parquet", "psms.parquet", "peptides.tsv", "psms.tsv"])
@pytest.mark.slow
def test_our_own_tables_give_the_proteins_of_the_run(study, pooled, tmp_path, table):
    source = percogrid.run(study, tmp_path / "run", tsv=True).datasets["pooled"] if "tsv" in table else pooled
    assert percogrid.infer_proteins(source.path / table, tmp_path / "out").proteins().equals(pooled.proteins())


def test_probabilities_without_decoys_find_the_known_mixture(tmp_path):
    result = percogrid.infer_proteins(
        data("proteins/Sigma49.identification.tsv"), tmp_path, settings=ProteinSettings(decoy_free=True)
    )
    present = set(data("proteins/Sigma_49_reference.csv").read_text().split())
    best = result.proteins().sort_by("pep").to_pylist()[:30]
    assert sum(any(present.intersection(name.split("|")) for name in row["proteins"]) for row in best) >= 27
    assert result.summary["proteins"]["q_value"] == "given_peps"
    assert [finding["code"] for finding in result.findings][:2] == ["no-decoys", "unreliable-decoy-free"]
    accepted = result.summary["proteins"]["accepted_by_estimate"]
    assert accepted["given_peps"]["0.01"] == pytest.approx(50, abs=3)
    assert accepted["decoy_free"]["0.01"] > 70  # of 49 proteins


def test_proteins_with_the_same_peptides_count_as_one_or_one_by_one(tmp_path):
    table = write_rows(tmp_path / "t.csv", [["AAK", "P1", "0.99"], ["AAK", "P2", "0.99"], ["CCK", "P3", "0.5"]], ",")
    grouped = percogrid.infer_proteins(table, tmp_path / "a").proteins()
    apart = percogrid.infer_proteins(
        table, tmp_path / "b", settings=ProteinSettings(method="fido", grouping=False)
    ).proteins()
    assert grouped["proteins"].to_pylist() == [["P1", "P2"], ["P3"]]
    assert sorted(apart["proteins"].to_pylist()) == [["P1"], ["P2"], ["P3"]]


def test_the_full_grid_has_every_point(pooled, tmp_path):
    grid = percogrid.infer_proteins(pooled.path, tmp_path, settings=ProteinSettings(grid="full")).summary["fido"][
        "grid"
    ]
    assert len({(point["alpha"], point["beta"], point["gamma"]) for point in grid}) == 2448


def test_a_result_is_replaced_only_when_asked(pooled, tmp_path):
    first = percogrid.infer_proteins(pooled.path, tmp_path)
    assert percogrid.infer_proteins(pooled.path, tmp_path).summary == first.summary
    with pytest.raises(UsageError, match="--overwrite"):
        percogrid.infer_proteins(pooled.path, tmp_path, settings=FIXED)
    assert percogrid.open_result(tmp_path).summary == first.summary
    assert percogrid.infer_proteins(pooled.path, tmp_path, settings=FIXED, overwrite=True).summary["fido"]["grid"] == []
    with pytest.raises(UsageError, match="holds the result of `percogrid run`"):
        percogrid.infer_proteins(pooled.path, pooled.path, overwrite=True)


def test_a_bad_probability_is_named(tmp_path):
    rows = read_rows(data("proteins/Sigma49.identification.tsv"))
    rows[40][2] = "1.5"
    with pytest.raises(InputError, match=r"t.tsv, line 41, column 'probability': 1.5 is not a probability"):
        percogrid.infer_proteins(write_rows(tmp_path / "t.tsv", rows), tmp_path / "out")


def test_many_tables_are_bundled_so_that_the_files_opened_stay_few(pooled, tmp_path, monkeypatch, built):
    psms = pooled.psms().select(["peptide", "proteins", "is_decoy", "score", "pep"])
    tables = []
    for at in range(60):
        tables.append(tmp_path / f"table{at}.parquet")
        pq.write_table(psms.take(list(range(at, len(psms), 60))), tables[-1])
    whole = percogrid.infer_proteins(tables, tmp_path / "whole")
    opened = []
    read = ranges.read_arrow
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(10_000))
    monkeypatch.setattr(ranges, "read_arrow", lambda path, wanted: opened.append(path) or read(path, wanted))
    kinds = built(percogrid.infer_proteins, tables, tmp_path / "bundled")
    readers = Counter(path for path in opened if path.parent.parent.name == "runs")
    assert max(readers.values()) <= FAN_OUT < kinds["picked"]
    assert percogrid.open_result(tmp_path / "bundled").proteins() == whole.proteins()
